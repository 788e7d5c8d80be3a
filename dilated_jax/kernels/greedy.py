"""The paper's Greedy, max p·f over a box of distributions, for many rows and many f at once.

A row is the box of one state-action pair. It starts at `lower` and has `slack` left to place, at
most `width` on each next state. Two layouts compute the same values; `arrange` picks one.

Both have `of_pairs`, for one f in each lane, and `under`, which gives a function that takes K of
them and averages over a policy.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from dilated_jax.kernels.lanes import (
    LONGEST_CHAIN,
    VECTOR,
    Layer,
    greatest,
    inner,
    layer,
    least,
    on_cpu,
    settle,
)
from dilated_jax.kernels.sampling import lookup

MOST_THRESHOLDS = 7
SHALLOW_DEPTHS = (3, 6)

Table = Float[Array, "layers X A S lanes"]
Values = Float[Array, "S K lanes"]
Step = Callable[[Layer, Values], Values]


class Thresholds(NamedTuple):
    """For few states: the dual, min over j of slack f_j + Σ_i width_i max(f_i - f_j, 0)."""

    width: Table
    slack: Float[Array, "layers X A lanes"]

    def _best(self, lower: Table, h: Layer, values: Values) -> Float[Array, "X A K lanes"]:
        _, sources, actions, _, lanes = lower.shape
        lower, width, slack = (
            layer(table, h).reshape(sources * actions, -1, lanes) for table in (lower, *self)
        )
        states = range(len(values))

        def dual(j: int) -> Array:
            above = (
                width[:, i, None] * jnp.maximum(values[i] - values[j], 0) for i in states if i != j
            )
            return sum(above, slack * values[j])

        placed = functools.reduce(jnp.minimum, map(dual, states))
        best = settle(sum((lower[:, i, None] * values[i] for i in states), placed))
        return best.reshape(sources, actions, -1, lanes)

    def of_pairs(
        self, lower: Table, h: Layer, values: Float[Array, "S lanes"]
    ) -> Float[Array, "X A lanes"]:
        return self._best(lower, h, values[:, None])[:, :, 0]

    def under(self, lower: Table, policy: Float[Array, "layers X A lanes"]) -> Step:
        return lambda h, f: inner(layer(policy, h)[:, :, None], self._best(lower, h, f), 1)


class Sorted(NamedTuple):
    """For many states: sort each f once and pour the slack in that order, all rows abreast.

    The R rows are those of the pairs (a, x), padded to whole vectors. Where any few states can take
    a row's whole slack, a CPU pours into the best few alone.
    """

    width: Float[Array, "layers*lanes*S R"]
    slack: Float[Array, "layers*lanes R"]
    depth: Int[Array, "layers"]  # which of `_depths` is enough for every row

    def _poured(self, h: Layer, values: Values) -> Float[Array, "K*lanes R"]:
        """What placing the slack adds to lower·f."""
        states, count, lanes = values.shape
        columns = settle(values.reshape(states, -1))
        owner = settle(h * lanes + jnp.arange(count * lanes, dtype=jnp.int32) % lanes)
        largest = _ranking(columns)

        def best(depth: int) -> tuple[Array, Array]:
            """The rows of `width` for each column's best states, and their values."""
            order = largest(depth)
            ranked = lookup(columns, order, jnp.arange(count * lanes))
            return settle((owner * states + order, ranked))

        if not on_cpu():
            rows, ranked = best(states)
            width, slack = lookup(self.width, rows), lookup(self.slack, owner)
            poured = jnp.clip(slack - (jnp.cumsum(width, 0) - width), 0, width)
            return jnp.sum(poured * ranked[..., None], 0)

        def pour(carry: tuple[Array, Array], state: tuple[Array, Array]) -> tuple[tuple, None]:
            (left, gain), (row, value) = carry, state
            poured = jnp.minimum(lookup(self.width, row), left)
            return (left - poured, gain + poured * value[:, None]), None

        def to_depth(depth: int) -> Array:
            slack = lookup(self.slack, owner)
            unroll = depth if depth <= LONGEST_CHAIN else 16
            carry = (slack, jnp.zeros_like(slack))
            return lax.scan(pour, carry, best(depth), unroll=unroll)[0][1]

        cases = [functools.partial(to_depth, depth) for depth in _depths(states)]
        return settle(lax.switch(self.depth[h], cases))

    def of_pairs(
        self, lower: Table, h: Layer, values: Float[Array, "S lanes"]
    ) -> Float[Array, "X A lanes"]:
        sources, actions = lower.shape[1:3]
        poured = settle(self._poured(h, values[:, None]).T[: actions * sources])
        certain = inner(layer(lower, h), values[None, None], 2)
        return settle(certain + poured.reshape(actions, sources, -1).swapaxes(0, 1))

    def under(self, lower: Table, policy: Float[Array, "layers X A lanes"]) -> Step:
        _, sources, actions, states, lanes = lower.shape
        # The term lower·f is linear, so the policy can average its rows once for every f.
        certain = settle(inner(policy[:, :, :, None], lower, 2))
        by_lane = settle(policy.swapaxes(1, 3))
        slack = self.slack[:, : actions * sources].reshape(by_lane.shape)
        mean_slack = settle(settle(inner(by_lane, slack, 2)).swapaxes(1, 2))
        depth = settle(jnp.array(_depths(states))[self.depth])

        def poured(h: Layer, values: Values) -> Values:
            rows = self._poured(h, values)[:, : actions * sources]
            mean = inner(layer(by_lane, h)[None], rows.reshape(-1, lanes, actions, sources), 2)
            return settle(mean.reshape(-1, sources)).T.reshape(sources, -1, lanes)

        def tied_or_poured(h: Layer, values: Values) -> Values:
            """If enough states tie for the best value, as many do at 0, they take all the slack."""
            best = settle(greatest(values, 0))
            ties = settle(sum((f == best).astype(jnp.int32) for f in values))
            return lax.cond(
                jnp.min(ties) >= depth[h],
                lambda: layer(mean_slack, h)[:, None] * best,
                lambda: poured(h, values),
            )

        gain = tied_or_poured if on_cpu() else poured
        return lambda h, f: inner(layer(certain, h)[:, :, None], f[None], 1) + settle(gain(h, f))


def _depths(states: int) -> list[int]:
    return [depth for depth in SHALLOW_DEPTHS if 3 * depth < 2 * states] + [states]


def _ranking(values: Float[Array, "S N"]) -> Callable[[int], Int[Array, "k N"]]:
    """A function of k that gives where each column's k largest values are, largest first."""
    if not on_cpu() or len(values) > LONGEST_CHAIN:
        order = jnp.argsort(values, axis=0, descending=True).astype(jnp.int32)
        return lambda k: order[:k]
    # On a CPU, comparing all pairs beats sorting.
    index = lax.broadcasted_iota(jnp.int32, values.shape, 0)
    ahead = (jnp.where(j < index, f >= values, f > values) for j, f in enumerate(values))
    ranks = settle(functools.reduce(lax.add, (x.astype(jnp.int32) for x in ahead)))

    def largest(k: int) -> Array:
        place = lax.broadcasted_iota(jnp.int32, (k, values.shape[1]), 0)
        order = jnp.zeros_like(place)
        for j, rank in enumerate(ranks):
            order = jnp.where(rank == place, j, order)
        return settle(order)

    return largest


def arrange(
    lower: Table, upper: Table, slack: Float[Array, "layers X A lanes"]
) -> Thresholds | Sorted:
    layers, sources, actions, states, lanes = lower.shape
    if on_cpu() and states <= MOST_THRESHOLDS:
        return Thresholds(settle(upper - lower), slack)
    pairs = np.arange(sources * actions).reshape(sources, actions).T.ravel()
    if on_cpu() and len(pairs) > VECTOR // 2:
        pairs = np.pad(pairs, (0, -len(pairs) % VECTOR))

    def rows(table: Array) -> Float[Array, "layers R n"]:
        flat = table.reshape(layers, sources * actions, math.prod(table.shape[3:]))
        return lookup(flat, np.arange(layers)[:, None], pairs)

    width = settle(rows(upper) - rows(lower)).reshape(layers, len(pairs), states, lanes)
    slack, narrowest = settle((rows(slack), least(width, 2)))
    too_shallow = [slack > depth * narrowest for depth in _depths(states)[:-1]]
    depth = settle(sum(too_shallow, jnp.zeros(slack.shape, jnp.int32))).max((1, 2))
    width, slack = width.swapaxes(1, 3), slack.swapaxes(1, 2)
    return settle(Sorted(width.reshape(-1, len(pairs)), slack.reshape(-1, len(pairs)), depth))
