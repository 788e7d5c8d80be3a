"""Greedy for few states, by the LP's dual: min over j of slack f_j + Σ_i width_i (f_i - f_j)⁺.

Written as own_j f_j + Σ_{i≠j} width_i max(f_i, f_j), it needs each maximum once for all rows.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from dilated_jax.batching.lanes import Layer, inner, larger, layer, materialize, smaller, total

Table = Float[Array, "layers X A S lanes"]
ByPair = Float[Array, "layers X A lanes"]
Values = Float[Array, "S K lanes"]  # K functions f of the next state


class Thresholds(NamedTuple):
    width: Table
    own: Table  # the slack, less the other states' widths

    @classmethod
    def arrange(cls, lower: Table, upper: Table, slack: ByPair) -> "Thresholds":
        width = materialize(upper - lower)
        return cls(width, materialize(materialize(slack - total(width, 3))[:, :, :, None] + width))

    def of_pairs(
        self, lower: Table, h: Layer, values: Float[Array, "S lanes"]
    ) -> Float[Array, "X A lanes"]:
        certain = inner(layer(lower, h), values[None, None], 2)
        return materialize(certain + self.placed(h, values[:, None])[:, :, 0])

    def under(self, lower: Table, slack: ByPair, policy: ByPair) -> "ThresholdsUnderPolicy":
        # The term lower·f is linear, so the policy can average its rows once for every f.
        return ThresholdsUnderPolicy(
            self, materialize(inner(policy[:, :, :, None], lower, 2)), policy
        )

    def placed(self, h: Layer, values: Values) -> Float[Array, "X A K lanes"]:
        """What placing the slack adds to lower·f."""
        f, states = jnp.unstack(values[:, None, None]), range(len(values))
        width, own = (jnp.unstack(layer(table, h)[:, :, :, None], axis=2) for table in self)
        duals = [lax.mul(own[j], f[j]) for j in states]
        for i, j in itertools.combinations(states, 2):
            higher = larger(f[i], f[j])
            duals[i] = lax.add(duals[i], lax.mul(width[j], higher))
            duals[j] = lax.add(duals[j], lax.mul(width[i], higher))
        return functools.reduce(smaller, duals)


class ThresholdsUnderPolicy(NamedTuple):
    rows: Thresholds
    lower: Float[Array, "layers X S lanes"]  # its mean over actions
    policy: ByPair

    def step(self, h: Layer, values: Values) -> Values:
        """Each state's mean of Greedy over its actions."""
        placed = inner(
            layer(self.policy, h)[:, :, None], materialize(self.rows.placed(h, values)), 1
        )
        return inner(layer(self.lower, h)[:, :, None], values[None], 1) + placed
