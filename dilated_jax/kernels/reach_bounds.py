"""Comp-UOB and Comp-LOB: bounds on reaching each state, over a set of transitions.

Many targets go backward together. `values[x, k]` is the best probability of getting from x to
target k, negated for a lower bound, so that every step maximises. A target's sweep begins at the
layer called its `top`.
"""

from collections.abc import Callable, Sequence

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Float

from dilated_jax.kernels.greedy import Sorted, Values, arrange
from dilated_jax.kernels.intervals import Intervals
from dilated_jax.kernels.lanes import (
    Layer,
    as_floats,
    greatest,
    inner,
    layer,
    least,
    on_cpu,
    scan_layers,
    settle,
    single_lane,
    total,
)
from dilated_jax.kernels.reach import check_shapes

LOW, HIGH = -1, 1
TARGETS_AT_ONCE = 12


@jax.named_scope("occupancy_bounds")
def reach_bounds(
    policy: Float[Array, "H S A lanes"],
    intervals: Intervals,
    start: Float[Array, "S lanes"],
    starts: Sequence[int],
    sides: Sequence[int],
) -> list[Float[Array, "H S lanes"]]:
    """A bound for each of `sides`, LOW or HIGH. `starts` lists where `start` may be positive."""
    horizon, states, _, lanes = policy.shape
    first = jnp.broadcast_to(start, (1, states, lanes))
    if horizon == 1:
        return [first] * len(sides)
    lower, upper, slack, _, rows = intervals

    def at_starts(table: Array) -> Array:
        return table if len(starts) == states else table[np.array(starts)]

    def from_start(values: Values) -> Float[Array, "K lanes"]:
        return total(at_starts(start)[:, None] * values, 0)

    # Layer 0 needs the rows of the start states alone.
    policy_0, lower_0, upper_0, slack_0 = (
        at_starts(table[0])[None] for table in (policy, lower, upper, slack)
    )
    step_0 = arrange(lower_0, upper_0, slack_0).under(lower_0, policy_0)
    step = rows.under(lower, policy[:-1])

    def sweep(values: Values, top: Layer) -> Float[Array, "K lanes"]:
        def backward(carry: tuple[Array, Values, Array]) -> tuple[Array, Values, Array]:
            h, values, varies = carry
            values = settle(jnp.where(varies & (h <= top), step(h, values), values))
            return h - 1, values, _varies(values)

        if not isinstance(top, int) or top > 0:
            carry = (jnp.max(jnp.int32(top)), values, _varies(values))
            values = lax.while_loop(lambda c: (c[0] > 0) & c[2].any(), backward, carry)[1]
        return from_start(settle(step_0(0, values)))

    def by_layer(into: Array) -> Float[Array, "H-2 S lanes"]:
        return scan_layers(lambda _, h: (None, sweep(layer(into, h + 1), h)), None, horizon - 2)[1]

    entering = [_entering(policy, intervals, side) for side in sides]
    bounds = [[from_start(at_starts(into[0]))[None]] for into in entering]
    if horizon > 2:
        sift = on_cpu() and isinstance(rows, Sorted)
        later = _sifted(sweep, entering) if sift else map(by_layer, entering)
        bounds = [[*early, late] for early, late in zip(bounds, later, strict=True)]
    return [
        settle(jnp.concatenate([first, *settle([side * part for part in parts])]))
        for side, parts in zip(sides, bounds, strict=True)
    ]


def _entering(policy: Array, intervals: Intervals, side: int) -> Float[Array, "H-1 S S lanes"]:
    """The values one step before each target, where Greedy has a closed form."""
    lower, upper, slack, excess, _ = intervals
    if side == HIGH:
        entry = jnp.minimum(upper, lower + slack[:, :, :, None])
    else:
        entry = -jnp.maximum(lower, upper - excess[:, :, :, None])
    return settle(inner(policy[:-1, :, :, None], entry, 2))


def _varies(values: Values) -> Bool[Array, "K lanes"]:
    """Values that do not depend on the state pass through every earlier layer unchanged."""
    high, low = greatest(values, 0), least(values, 0)
    return settle(high - low > 4 * jnp.finfo(values.dtype).eps * jnp.abs(high))


def _sifted(
    sweep: Callable[[Values, Array], Array], entering: list[Float[Array, "H-1 S S lanes"]]
) -> Float[Array, "sides H-2 S lanes"]:
    """Sweep the targets of all layers from one queue, without those that need no work.

    A target whose values are constant has that constant as its bound. One whose values equal
    another's in its layer, as those of states never yet seen do, has that target's bound.
    """
    layers, states, _, lanes = entering[0][1:].shape
    by_side = [into[1:].swapaxes(0, 1).reshape(states, -1, lanes) for into in entering]
    values = settle(jnp.concatenate(settle(by_side), 1))
    targets = jnp.arange(values.shape[1], dtype=jnp.int32)

    sums = settle(settle(total(values, 0)).sum(1)).reshape(-1, states)
    alike = jnp.argmax(sums[:, :, None] == sums[:, None], 2).astype(jnp.int32).ravel()
    alike = settle(targets // states * states + alike)
    equal = settle(greatest(jnp.abs(values - settle(values[:, alike])), 0)).max(1) == 0
    original, varies = settle(jnp.where(equal, alike, targets)), _varies(values)
    so_far = settle(jnp.cumsum(varies.any(1) & (original == targets), dtype=jnp.int32))
    needed, size = so_far[-1], min(len(targets), TARGETS_AT_ONCE)

    def sweep_part(part: Array, bounds: Array) -> Array:
        places = jnp.minimum(part * size + jnp.arange(size, dtype=jnp.int32), needed - 1)
        chosen = settle(jnp.searchsorted(so_far, places, "right", method="compare_all"))
        top = settle(chosen[:, None] // states % layers)
        return bounds.at[chosen].set(sweep(settle(values[:, chosen]), top))

    bounds = lax.fori_loop(0, -(-needed // size), sweep_part, values[0])
    return jnp.where(varies, bounds[original], values[0]).reshape(-1, layers, states, lanes)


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
        low, high = reach_bounds(policy, intervals, start, range(len(start)), (LOW, HIGH))
        return low[:, :, None] * policy, high[:, :, None] * policy

    return single_lane(kernel, policy, lower, upper, start)
