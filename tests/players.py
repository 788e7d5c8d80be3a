"""A learner of the kind that a user writes."""


class Constant:
    """Plays one policy for ever, and reports the same estimates."""

    def __init__(self, policy, estimates=None):
        self.table, self.estimates = policy, estimates

    def init(self, problem, key):
        return {"key": key, "episodes": 0}

    def policy(self, problem, state):
        return self.table

    def update(self, problem, state, trajectory, episode, key):
        return {"key": key, "episodes": state["episodes"] + 1}, self.estimates
