"""Predicting each pair's loss from those seen before."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from dilated_jax.kernels.sampling import flat_index
from dilated_jax.kernels.sums import add_at
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.problem import Problem

LEAST_RATE = 0.01  # so that a prediction follows losses that change
LONGEST_MEAN = 2**18  # terms; in float32 a mean of more would not register the next
UNSEEN = -1.0


class Predictions(NamedTuple):
    """A layer has its own running mean at the pairs it has met, and the pooled one elsewhere."""

    own: Float[Array, "H S A"]  # or UNSEEN
    visits: Int[Array, "H S A"]
    pooled: Float[Array, "S A"]  # 0, unless the layers are pooled
    pooled_visits: Float[Array, "S A"]

    @classmethod
    def none(cls, problem: Problem) -> "Predictions":
        own, zeros = jnp.full(problem.shape, UNSEEN, float), jnp.zeros(problem.shape[1:])
        return cls(own, jnp.zeros(problem.shape, jnp.int32), zeros, zeros)

    def at_layer(self, h: Any) -> Float[Array, "S A"]:
        own = self.own[h]
        return jnp.where(own == UNSEEN, self.pooled, own)

    def meet(self, trajectory: Trajectory, pool: bool) -> tuple["Predictions", Float[Array, "H"]]:
        """Learn from an episode. Also give what was expected of it; a first loss is no surprise."""
        x, a, losses = trajectory
        steps = jnp.arange(len(x), dtype=x.dtype), x, a
        visits = self.visits.at[steps].add(1)
        n = visits[steps].astype(float)
        expected = jnp.where(n == 1, losses, self.own[steps])
        updated = expected + jnp.maximum(1 / n, LEAST_RATE) * (losses - expected)
        own = self.own.at[steps].set(updated, unique_indices=True)
        pooled, pooled_visits = self.pooled, self.pooled_visits
        if pool:
            pairs = flat_index(pooled, x, a)
            pooled_visits = add_at(pooled_visits, pairs, jnp.ones_like(losses))
            terms = jnp.minimum(pooled_visits[x, a], LONGEST_MEAN)
            pooled = add_at(pooled, pairs, (losses - pooled[x, a]) / terms)
        return Predictions(own, visits, pooled, pooled_visits), expected
