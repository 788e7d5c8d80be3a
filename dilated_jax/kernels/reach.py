"""The probability of reaching each state: exactly, and bounded over a set of transitions."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Float

from dilated_jax.kernels.greedy import Layer, arrange
from dilated_jax.kernels.intervals import Intervals
from dilated_jax.kernels.lanes import (
    as_floats,
    greatest,
    inner,
    layer,
    least,
    matmul,
    on_cpu,
    scan_layers,
    settle,
    single_lane,
    total,
)

SMALLEST_MATMUL = 16
FEWEST_TO_SIFT, SIFTED_PARTS = 13, 5


class Factors(NamedTuple):
    """Transitions of low rank, which take pairs to d factors and factors to next states."""

    gather: Float[Array, "H-1 d S*A"]
    spread: Float[Array, "H-1 S d"]


def shared_product(matrix: Float[Array, "M N"], lanes: Float[Array, "N lanes"]) -> Array:
    """One matrix times every lane's vector."""
    if on_cpu() and matrix.shape[1] < SMALLEST_MATMUL:
        return inner(matrix[..., None], lanes[None], 1)
    return matmul(matrix, lanes)


@jax.named_scope("evaluation")
def reach(
    policy: Float[Array, "H S A lanes"],
    transitions: Float[Array, "H S A S"] | Factors,
    start: Float[Array, "S"],
) -> Float[Array, "H S lanes"]:
    horizon, states, _, lanes = policy.shape

    def forward(here: Array, h: Layer) -> tuple[Array, Array]:
        pairs = settle((here[:, None] * policy[h]).reshape(-1, lanes))
        if isinstance(transitions, Factors):
            following = matmul(transitions.spread[h], matmul(transitions.gather[h], pairs))
        else:
            following = shared_product(transitions[h].reshape(-1, states).T, pairs)
        return following, following

    first = jnp.broadcast_to(start[:, None], (states, lanes))
    return settle(jnp.concatenate([first[None], scan_layers(forward, first, horizon - 1)[1]]))


@jax.named_scope("occupancy_bounds")
def reach_bound(
    policy: Float[Array, "H S A lanes"],
    intervals: Intervals,
    start: Float[Array, "S lanes"],
    starts: Sequence[int],
    *,
    maximize: bool,
) -> Float[Array, "H S lanes"]:
    """Comp-UOB or Comp-LOB for all states. `starts` lists where `start` may be positive.

    Each layer's targets go backward together: `values[x, k]` is the best probability of getting
    from x to target k, negated for the lower bound, so that every step maximises.
    """
    horizon, states, _, lanes = policy.shape
    bound = [jnp.broadcast_to(start, (1, states, lanes))]
    if horizon == 1:
        return bound[0]
    lower, upper, slack, excess, rows = intervals
    sign = 1 if maximize else -1

    def at_starts(table: Array) -> Array:
        return table if len(starts) == states else table[np.array(starts)]

    def from_start(values: Array) -> Array:
        return total(at_starts(start)[:, None] * values, 0)

    # One step before its target, Greedy has a closed form.
    if maximize:
        entry = jnp.minimum(upper, lower + slack[:, :, :, None])
    else:
        entry = -jnp.maximum(lower, upper - excess[:, :, :, None])
    into = settle(inner(policy[:-1, :, :, None], entry, 2))

    def varies(values: Array) -> Array:
        """Values that do not depend on the state pass through every earlier layer unchanged."""
        top, bottom = greatest(values, 0), least(values, 0)
        return top - bottom > 4 * jnp.finfo(values.dtype).eps * jnp.abs(top)

    def backward(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        h, values, active = carry
        values = settle(jnp.where(active, rows.of_states(h, values, layer(policy, h)), values))
        return h - 1, values, settle(varies(values))

    first_rows = arrange(*(at_starts(table[0])[None] for table in (lower, upper, slack)))

    def to_start(h: Layer, values: Float[Array, "S K lanes"]) -> Float[Array, "K lanes"]:
        """Take values on layer h + 1 back to the start."""
        stack = settle(rows.stack(values))
        if not isinstance(h, int) or h > 0:
            carry = (jnp.int32(h), stack, settle(varies(stack)))
            stack = lax.while_loop(lambda c: (c[0] > 0) & c[2].any(), backward, carry)[1]
        stack = settle(first_rows.of_states(0, stack, at_starts(policy[0])))
        return from_start(rows.unstack(stack))

    def to_layer(_: None, h: Layer) -> tuple[None, Array]:
        """The bound for layer h + 2."""
        values = layer(into, h + 1)
        if not on_cpu() or states < FEWEST_TO_SIFT:
            return None, to_start(h, values)
        return None, _sifted(functools.partial(to_start, h), values, settle(varies(values)))

    bound.append(settle(sign * from_start(at_starts(into[0])))[None])
    if horizon > 2:
        bound.append(settle(sign * scan_layers(to_layer, None, horizon - 2)[1]))
    return settle(jnp.concatenate(bound))


def _sifted(
    solve: Callable[[Array], Array],
    values: Float[Array, "S K lanes"],
    varies: Bool[Array, "K lanes"],
) -> Float[Array, "K lanes"]:
    """`solve(values)`, a few targets at a time, without those that need no work.

    A target whose values are constant has that constant as its bound. One whose values equal an
    earlier target's, as those of states never yet seen do, has that target's bound.
    """
    targets = len(varies)
    sums = settle(total(values, 0)).sum(1)
    alike = settle(jnp.argmax(sums[:, None] == sums, 1).astype(jnp.int32))
    equal = settle(greatest(jnp.abs(values - settle(values[:, alike])), 0)).max(1) == 0
    original = jnp.where(equal, alike, jnp.arange(targets, dtype=jnp.int32))
    needed = varies.any(1) & (original == jnp.arange(targets))
    queue, size = jnp.argsort(~needed).astype(jnp.int32), -(-targets // SIFTED_PARTS)

    def solve_part(part: Array, bounds: Array) -> Array:
        chosen = lax.dynamic_slice_in_dim(queue, part * size, size)
        return bounds.at[chosen].set(solve(settle(values[:, chosen])))

    bounds = lax.fori_loop(0, -(-needed.sum(dtype=jnp.int32) // size), solve_part, values[0])
    return jnp.where(varies, bounds[original], values[0])


def occupancy(
    policy: Float[ArrayLike, "H S A"],
    transitions: Float[ArrayLike, "H S A S"],
    start: Float[ArrayLike, "S"],
) -> Float[Array, "H S A"]:
    """The probability q(x, a) that an episode under `policy` visits each pair.

    >>> occupancy([[[0.25, 0.75]]], [[[[1.0], [1.0]]]], [1.0]).tolist()
    [[[0.25, 0.75]]]
    """
    policy, transitions, start = as_floats(policy, transitions, start)
    check_shapes(policy, transitions)
    chex.assert_shape(start, policy.shape[1:2])
    return reach(policy[..., None], transitions, start) * policy


def occupancy_bounds(
    policy: Float[ArrayLike, "H S A"],
    lower: Float[ArrayLike, "H S A S"],
    upper: Float[ArrayLike, "H S A S"],
    start: Float[ArrayLike, "S"],
) -> tuple[Float[Array, "H S A"], Float[Array, "H S A"]]:
    """The least and greatest occupancy of each pair, over all transitions within the bounds.

    These are the paper's Comp-LOB and Comp-UOB.

    >>> lower, upper = jnp.full((2, 2, 1, 2), 0.25), jnp.full((2, 2, 1, 2), 0.75)
    >>> low, high = occupancy_bounds(jnp.ones((2, 2, 1)), lower, upper, [1.0, 0.0])
    >>> float(low[1, 0, 0]), float(high[1, 0, 0])
    (0.25, 0.75)
    """
    policy, lower, upper, start = as_floats(policy, lower, upper, start)
    check_shapes(policy, lower, upper)
    chex.assert_shape(start, policy.shape[1:2])

    def kernel(policy: Array, lower: Array, upper: Array, start: Array) -> tuple[Array, Array]:
        intervals = Intervals.between(lower[:-1], upper[:-1])
        low, high = (
            reach_bound(policy, intervals, start, range(len(start)), maximize=maximize)
            for maximize in (False, True)
        )
        return low[:, :, None] * policy, high[:, :, None] * policy

    return single_lane(kernel, policy, lower, upper, start)


def check_shapes(policy: Array, *transitions: Array) -> None:
    chex.assert_rank(policy, 3)
    chex.assert_shape(transitions, (*policy.shape, policy.shape[1]))
