"""Full information: after each episode, the learner sees the loss of every state and action.

Our variant of Algorithm 1 then estimates nothing but the transitions, and needs no bonus.
"""

import dilated_jax as dj


class FullInformation(dj.learners.Tabular):
    needs = ("losses",)

    def estimate(self, step):
        return step.model.q_values(step.table, step.policy)


mdp = dj.mdps.random(horizon=3, states=3, actions=2)
learners = [
    FullInformation(eta=0.3, bonus_scale=0, name="full"),
    dj.learners.Tabular(name="bandit"),
]
results = dj.run(mdp, learners, dj.adversaries.Stochastic(), episodes=5000, dynamic=True)
print(dj.table(results, value=["regret", "dynamic_regret"]))
