"""Greedy for many states: sort each f once and pour the slack in that order, all rows abreast.

The R rows are those of the pairs (a, x), padded to whole vectors. Where any few states can take a
row's whole slack, it is poured into the best few alone; how many is the layer's depth.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from dilated_jax.batching.lanes import (
    LONGEST_CHAIN,
    LanesFirst,
    Layer,
    greatest,
    inner,
    layer,
    least,
    materialize,
    smaller,
)
from dilated_jax.kernels.greedy_dual import ByPair, Table, Values
from dilated_jax.kernels.ranking import best_states
from dilated_jax.kernels.sampling import lookup

SHALLOW_DEPTHS = (3, 6)
ROW_MULTIPLE = 8

Columns = Float[Array, "S N"]  # every f of every lane


class Sorted(NamedTuple):
    width: LanesFirst  # [lanes, layers·S, R]
    slack: LanesFirst  # [lanes, layers, R]
    depths: Int[Array, "layers A*X lanes"] | None  # which of `_depths` is enough for each row
    depth: Int[Array, "layers lanes"] | None  # and for all of them

    @classmethod
    def arrange(cls, lower: Table, upper: Table, slack: ByPair) -> "Sorted":
        layers, sources, actions, states, lanes = lower.shape
        slack, width = materialize((_as_rows(slack), _as_rows(upper) - _as_rows(lower)))
        width = width.reshape(layers, slack.shape[1], states, lanes)
        depths = depth = None
        # A single vector of rows is not worth compiling the shortcuts for.
        if slack.shape[1] > ROW_MULTIPLE:
            depths = materialize(depth_of_rows(width, slack, 2)[:, : sources * actions])
            depth = depths.max(1)
        # The reshape keeps XLA from storing the transposition as a mere change of layout.
        width = width.transpose(3, 0, 2, 1).reshape(lanes, layers * states, slack.shape[1])
        return materialize(
            cls(LanesFirst(width), LanesFirst(slack.transpose(2, 0, 1)), depths, depth)
        )

    def of_pairs(
        self, lower: Table, h: Layer, values: Float[Array, "S lanes"]
    ) -> Float[Array, "X A lanes"]:
        sources, actions = lower.shape[1:3]
        poured = materialize(self.poured(h, values[:, None]).T[: actions * sources])
        certain = inner(layer(lower, h), values[None, None], 2)
        return materialize(certain + poured.reshape(actions, sources, -1).swapaxes(0, 1))

    def under(self, lower: Table, slack: ByPair, policy: ByPair) -> "SortedUnderPolicy":
        # The term lower·f is linear, so the policy can average its rows once for every f.
        certain, by_lane = materialize(
            (inner(policy[:, :, :, None], lower, 2), policy.swapaxes(1, 3))
        )
        if self.depth is None:
            return SortedUnderPolicy(self, certain, by_lane, None, None)
        shortcuts = materialize((inner(policy, slack, 2), self.depth.max(1)))
        return SortedUnderPolicy(self, certain, by_lane, *shortcuts)

    def poured(
        self, h: Layer, values: Values, depth: Int[Array, "layers"] | None = None
    ) -> Float[Array, "K*lanes R"]:
        """What placing the slack adds to lower·f. Without a `depth`, all states take part."""
        states, count, lanes = values.shape
        columns = materialize(values.reshape(states, -1))
        owner = jnp.arange(count * lanes, dtype=jnp.int32) % lanes * self.slack.array.shape[1] + h
        width, slack = (lax.collapse(table.array, 0, 2) for table in (self.width, self.slack))
        arguments = width, slack, materialize(owner), columns
        if depth is None:
            return materialize(_pour_in_turn(states, *arguments))
        cases = [functools.partial(_pour_in_turn, depth, *arguments) for depth in _depths(states)]
        return materialize(lax.switch(depth[h], cases))


class SortedUnderPolicy(NamedTuple):
    rows: Sorted
    lower: Float[Array, "layers X S lanes"]  # its mean over actions
    policy: Float[Array, "layers lanes A X"]
    slack: Float[Array, "layers X lanes"] | None  # its mean over actions
    depth: Int[Array, "layers"] | None

    def step(self, h: Layer, values: Values) -> Values:
        """Each state's mean of Greedy over its actions."""
        gain = self._poured(h, values) if self.slack is None else self._tied_or_poured(h, values)
        return inner(layer(self.lower, h)[:, :, None], values[None], 1) + materialize(gain)

    def _poured(self, h: Layer, values: Values) -> Values:
        _, lanes, actions, sources = self.policy.shape
        rows = self.rows.poured(h, values, self.depth)[:, : actions * sources]
        mean = inner(layer(self.policy, h)[None], rows.reshape(-1, lanes, actions, sources), 2)
        return materialize(mean.reshape(-1, sources)).T.reshape(sources, -1, lanes)

    def _tied_or_poured(self, h: Layer, values: Values) -> Values:
        """If enough states tie for the best value, as many do at 0, they take all the slack."""
        slack, depth = self.slack, self.depth
        assert slack is not None and depth is not None
        best = materialize(greatest(values, 0))
        ties = materialize(sum((f == best).astype(jnp.int32) for f in jnp.unstack(values)))
        enough = jnp.min(ties) >= jnp.array(_depths(len(values)))[depth[h]]
        return lax.cond(
            enough, lambda: layer(slack, h)[:, None] * best, lambda: self._poured(h, values)
        )


def _as_rows(table: Float[Array, "layers X A *n"]) -> Float[Array, "layers R n"]:
    layers, sources, actions = table.shape[:3]
    pairs = np.arange(sources * actions).reshape(sources, actions).T.ravel()
    if len(pairs) > ROW_MULTIPLE // 2:
        pairs = np.pad(pairs, (0, -len(pairs) % ROW_MULTIPLE))
    flat = table.reshape(layers, sources * actions, math.prod(table.shape[3:]))
    return lookup(flat, np.arange(layers)[:, None], pairs)


def _depths(states: int) -> list[int]:
    return [depth for depth in SHALLOW_DEPTHS if 3 * depth < 2 * states] + [states]


def depth_of_rows(width: Array, slack: Array, axis: int) -> Array:
    """Which of `_depths` is enough for each row, whose next states lie along `axis`."""
    narrowest = materialize(least(width, axis))
    too_shallow = [slack > depth * narrowest for depth in _depths(width.shape[axis])[:-1]]
    return sum(too_shallow, jnp.zeros(slack.shape, jnp.int32))


def _pour_in_turn(depth: int, width: Array, slack: Array, owner: Array, columns: Columns) -> Array:
    """One state after another, as far as the best `depth` of each column."""
    order, ranked = best_states(columns, depth)
    # Narrow indices spare the loop instructions, since XLA clamps each.
    rows = (owner[None] * len(columns) + order).astype(np.min_scalar_type(len(width)))
    rows, ranked = materialize((rows, ranked))
    left, gain = lookup(slack, owner), jnp.zeros((1, 1), slack.dtype)
    for k in range(depth):
        poured = smaller(lookup(width, rows[k]), left)
        left, gain = left - poured, gain + poured * ranked[k][:, None]
        if k % LONGEST_CHAIN == LONGEST_CHAIN - 1:
            left, gain = materialize((left, gain))
    return gain
