"""The paper's Greedy, max p·f over a box of distributions, for many rows and many f at once.

A row is the box of one state-action pair. It starts at `lower` and has `slack` left to place, at
most `width` on each next state. Two layouts compute the same values; `arrange` picks one.

Both have `of_pairs`, for one f in each lane, and `of_states`, which also averages over a policy,
for a stack of K of them. `stack` and `unstack` convert to and from the layout's own order.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from dilated_jax.kernels.lanes import LONGEST_CHAIN, VECTOR, inner, layer, on_cpu, settle

MOST_THRESHOLDS = 7

Layer = int | Int[Array, ""]
Values = Float[Array, "S K lanes"]


class Thresholds(NamedTuple):
    """For few states: the dual, min over j of slack f_j + Σ_i width_i max(f_i - f_j, 0)."""

    lower: Float[Array, "layers X*A S lanes"]
    width: Float[Array, "layers X*A S lanes"]
    slack: Float[Array, "layers X*A lanes"]

    def stack(self, values: Values) -> Values:
        return values

    def unstack(self, stack: Values) -> Values:
        return stack

    def _best(self, h: Layer, values: Values) -> Float[Array, "X*A K lanes"]:
        lower, width, slack = (layer(table, h) for table in self)
        states = range(len(values))

        def dual(j: int) -> Array:
            above = (
                width[:, i, None] * jnp.maximum(values[i] - values[j], 0) for i in states if i != j
            )
            return sum(above, slack[:, None] * values[j])

        placed = functools.reduce(jnp.minimum, map(dual, states))
        return settle(sum((lower[:, i, None] * values[i] for i in states), placed))

    def of_pairs(
        self, h: Layer, values: Float[Array, "S lanes"], sources: int, actions: int
    ) -> Float[Array, "X A lanes"]:
        return self._best(h, values[:, None]).reshape(sources, actions, values.shape[-1])

    def of_states(self, h: Layer, stack: Values, policy: Float[Array, "X A lanes"]) -> Values:
        best = self._best(h, stack).reshape(*policy.shape[:2], *stack.shape[1:])
        return inner(policy[:, :, None], best, 1)


class Sorted(NamedTuple):
    """For many states: sort each f once and pour the slack in that order, all rows abreast.

    The R rows are those of the pairs (a, x), padded to whole vectors.
    """

    lower: Float[Array, "layers lanes S R"]
    width: Float[Array, "layers lanes S R"]
    slack: Float[Array, "layers lanes R"]

    def stack(self, values: Values) -> Float[Array, "S lanes*K"]:
        return values.swapaxes(1, 2).reshape(len(values), -1)

    def unstack(self, stack: Float[Array, "S lanes*K"]) -> Values:
        return stack.reshape(len(stack), self.slack.shape[1], -1).swapaxes(1, 2)

    def _best(self, h: Layer, stack: Float[Array, "S lanes*K"]) -> Float[Array, "lanes*K R"]:
        _, lanes, states, _ = self.lower.shape
        depth = stack.shape[1] // lanes
        order, ranked = _descending(settle(stack))
        first = jnp.repeat((h * lanes + jnp.arange(lanes, dtype=jnp.int32)) * states, depth)
        rows = settle((settle(first) + order).astype(jnp.uint32))
        slack = jnp.repeat(layer(self.slack, h), depth, axis=0)

        def take(table: Array, row: Array) -> Array:
            return table.reshape(-1, table.shape[-1]).at[row].get(mode="promise_in_bounds")

        if not on_cpu():
            width = take(self.width, rows)
            poured = jnp.clip(slack - (jnp.cumsum(width, 0) - width), 0, width)
            return jnp.sum((take(self.lower, rows) + poured) * ranked[..., None], 0)

        def pour(carry: tuple[Array, Array], state: tuple[Array, Array]) -> tuple[tuple, None]:
            (left, best), (row, value) = carry, state
            poured = jnp.minimum(take(self.width, row), left)
            return (left - poured, best + (take(self.lower, row) + poured) * value[:, None]), None

        unroll = states if states <= LONGEST_CHAIN else 16
        (_, best), _ = lax.scan(pour, (slack, jnp.zeros_like(slack)), (rows, ranked), unroll=unroll)
        return settle(best)

    def of_pairs(
        self, h: Layer, values: Float[Array, "S lanes"], sources: int, actions: int
    ) -> Float[Array, "X A lanes"]:
        best = settle(self._best(h, values).T[: actions * sources])
        return best.reshape(actions, sources, -1).swapaxes(0, 1)

    def of_states(
        self, h: Layer, stack: Float[Array, "S lanes*K"], policy: Float[Array, "X A lanes"]
    ) -> Float[Array, "X lanes*K"]:
        sources, actions, lanes = policy.shape
        best = self._best(h, stack)[:, : actions * sources].reshape(lanes, -1, actions, sources)
        return settle(inner(settle(policy.T)[:, None], best, 2).reshape(-1, sources)).T


def _descending(values: Float[Array, "S N"]) -> tuple[Int[Array, "S N"], Float[Array, "S N"]]:
    """Each column's order and its sorted values. On a CPU, comparing all pairs beats sorting."""
    states = len(values)
    if not on_cpu() or states > LONGEST_CHAIN:
        order = jnp.argsort(values, axis=0, descending=True).astype(jnp.int32)
        return order, jnp.take_along_axis(values, order, axis=0)
    index = lax.broadcasted_iota(jnp.int32, values.shape, 0)
    ahead = (jnp.where(j < index, f >= values, f > values) for j, f in enumerate(values))
    rank = settle(functools.reduce(lax.add, (x.astype(jnp.int32) for x in ahead)))
    order, ranked = jnp.zeros_like(index), jnp.zeros_like(values)
    for j in range(states):
        order = jnp.where(rank[j] == index, j, order)
        ranked = jnp.where(rank[j] == index, values[j], ranked)
    return order, settle(ranked)


def arrange(
    lower: Float[Array, "layers X A S lanes"],
    upper: Float[Array, "layers X A S lanes"],
    slack: Float[Array, "layers X A lanes"],
) -> Thresholds | Sorted:
    layers, sources, actions, states, lanes = lower.shape
    rows = sources * actions
    if on_cpu() and states <= MOST_THRESHOLDS:
        shape = (layers, rows, states, lanes)
        lower, width = (x.reshape(shape) for x in (lower, upper - lower))
        return settle(Thresholds(lower, width, slack.reshape(layers, rows, lanes)))
    shape = (layers, lanes, states, rows)
    lower, upper = settle([x.transpose(0, 4, 3, 2, 1).reshape(shape) for x in (lower, upper)])
    tables = (lower, upper - lower, slack.transpose(0, 3, 2, 1).reshape(layers, lanes, rows))
    spare = -rows % VECTOR if on_cpu() and rows > VECTOR // 2 else 0
    return settle(Sorted(*(jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, spare)]) for x in tables)))
