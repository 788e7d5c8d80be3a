"""Aggregate feedback: the learner is told an episode's total loss, and not that of each step.

Our variant of Algorithm 1 puts the total in place of the loss to go. That adds what was lost before
reaching a state, whose mean is the same for all of its actions, and so favours none of them.
"""

import jax.numpy as jnp

import dilated_jax as dj


class TotalLoss(dj.learners.Tabular):
    def estimate(self, step):
        total = step.loss.sum()
        return jnp.where(step.visited, total / (step.high + step.gamma), 0)


mdp = dj.mdps.random(horizon=3, states=3, actions=2)
learners = [TotalLoss(name="total alone"), dj.learners.Tabular(name="each step")]
results = dj.run(mdp, learners, episodes=5000)
print(dj.table(results, value=["regret", "relative_regret"]))
