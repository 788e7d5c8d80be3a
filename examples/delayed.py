"""Delayed losses: what an episode cost is only known `delay` episodes later.

Our variant of Algorithm 1 weighs those losses by the policy that played them, and queues the
estimate until it is due. It sees the states at once, so its confidence set does not wait.
"""

import jax.numpy as jnp

import dilated_jax as dj


class Delayed(dj.learners.Tabular):
    delay: dj.learners.Sweepable[int] = 1

    def first_scores(self, problem):
        return super().first_scores(problem), jnp.zeros((*problem.shape, self.delay))

    def improve(self, step, scores, losses):
        sums, queue = scores
        queue = jnp.concatenate([queue, losses[..., None]], -1)
        sums, policy = super().improve(step, sums, queue[..., 0])
        return (sums, queue[..., 1:]), policy


mdp = dj.mdps.random(horizon=3, states=3, actions=2)
results = dj.run(mdp, Delayed(name="delayed", delay=[1, 200]), episodes=5000)
print(dj.table(results))
