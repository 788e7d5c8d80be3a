"""Comp-UOB and Comp-LOB: bounds on reaching each state, over a set of transitions.

Many targets go backward together. `values[x, k]` is the best probability of getting from x to
target k, negated for a lower bound, so that every step maximises. A target's sweep begins at the
layer called its `top`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Float, Int

from dilated_jax.batching.lanes import (
    Layer,
    as_floats,
    from_lanes,
    greatest,
    inner,
    layer,
    least,
    materialize,
    on_cpu,
    scan_layers,
    single_lane,
    to_lanes,
    total,
)
from dilated_jax.batching.one_kernel import joined
from dilated_jax.kernels import plain
from dilated_jax.kernels.checks import check_policy, used_bounds
from dilated_jax.kernels.greedy_dual import ThresholdsUnderPolicy, Values
from dilated_jax.kernels.greedy_sorted import Sorted, SortedUnderPolicy
from dilated_jax.kernels.intervals import Bounds, Intervals
from dilated_jax.kernels.sampling import lookup, search

LOW, HIGH = -1, 1
FEW_LANES, LITTLE_WORK, MOST_UNROLLED_STEPS = 4, 600, 8
TARGETS_AT_ONCE = 12


class Sweeper(NamedTuple):
    """What takes values back to the start. Layer 0 has the rows of the start states alone."""

    start: Float[Array, "starts lanes"]
    first: ThresholdsUnderPolicy | SortedUnderPolicy
    later: ThresholdsUnderPolicy | SortedUnderPolicy


def reach_bounds(
    policy: Float[Array, "H S A"],
    intervals: Intervals | Bounds,
    start: Float[Array, "S"],
    starts: Sequence[int],
    sides: Sequence[int],
) -> list[Float[Array, "H S"]]:
    """A bound for each of `sides`, LOW or HIGH. `starts` lists where `start` may be positive."""
    if isinstance(intervals, Bounds):
        return list(plain.reach_bounds(policy, *intervals, start, tuple(sides)))
    kernel = functools.partial(_reach_bounds, starts=starts, sides=sides)
    return single_lane(kernel, policy, intervals, start)


@jax.named_scope("occupancy_bounds")
@joined
def _reach_bounds(
    policy: Array, intervals: Intervals, start: Array, starts: Sequence[int], sides: Sequence[int]
) -> list[Float[Array, "H S lanes"]]:
    if len(policy) == 1:
        return [start[None]] * len(sides)
    chances = _of_starts(start, starts)
    entering = [_entering(policy, intervals, side) for side in sides]
    bounds = [[_from_start(chances, _of_starts(into[0], starts))[None]] for into in entering]
    if len(policy) > 2:
        sweeper = _sweeper(policy, intervals, chances, starts)
        later = _way_to_sweep(intervals)(sweeper, entering)
        bounds = [[*early, late] for early, late in zip(bounds, later, strict=True)]
    return [
        materialize(jnp.concatenate([start[None], *materialize([side * part for part in parts])]))
        for side, parts in zip(sides, bounds, strict=True)
    ]


def upper_reach_of(
    path: Int[Array, "H"],
    policy: Float[Array, "H S A"],
    intervals: Intervals | Bounds,
    start: Float[Array, "S"],
    starts: Sequence[int],
) -> Float[Array, "H"]:
    """The upper bound for one state of each layer, which is an S-th of the work."""
    if isinstance(intervals, Bounds):
        return plain.reach_bounds(policy, *intervals, start, (HIGH,), path[:, None])[0, :, 0]
    kernel = functools.partial(_upper_reach_of, starts=starts)
    return single_lane(kernel, path, policy, intervals, start)


@jax.named_scope("occupancy_bounds")
def _upper_reach_of(
    path: Array, policy: Array, intervals: Intervals, start: Array, starts: Sequence[int]
) -> Float[Array, "H lanes"]:
    bounds = [lookup(start, path[:1], np.arange(path.shape[1]))]
    if len(policy) > 1:
        h, x, a, _, lane = np.indices(intervals.lower.shape, sparse=True)
        targets, chances = path[1:, None, None, None], _of_starts(start, starts)
        lower, upper = (materialize(lookup(b, h, x, a, targets, lane)) for b in intervals.bounds())
        into = _entering(policy, intervals._replace(lower=lower, upper=upper), HIGH)
        bounds.append(_from_start(chances, _of_starts(into[0], starts)))
    if len(policy) > 2:
        tops = np.arange(len(policy) - 2)[:, None] if len(policy) > 3 else 0
        values = materialize(into[1:, :, 0].swapaxes(0, 1))
        bounds.append(_sweep(_sweeper(policy, intervals, chances, starts), values, tops))
    return materialize(jnp.concatenate(materialize(bounds)))


def bounds_workspace(horizon: int, states: int, actions: int) -> int:
    """About how many numbers the bounds of one run take to compute."""
    entries = states * actions * states
    targets = 0 if on_cpu() else plain.targets_at_once(2 * horizon * states, entries)
    return (4 * horizon + 3 * targets) * entries


def _of_starts(table: Array, starts: Sequence[int]) -> Array:
    return table if len(starts) == len(table) else table[np.array(starts)]


def _from_start(start: Float[Array, "starts lanes"], values: Values) -> Float[Array, "K lanes"]:
    return total(start[:, None] * values, 0)


def _sweeper(policy: Array, intervals: Intervals, start: Array, starts: Sequence[int]) -> Sweeper:
    tables = policy, intervals.lower, intervals.upper, intervals.slack
    policy_0, lower_0, upper_0, slack_0 = (_of_starts(table[0], starts)[None] for table in tables)
    first = intervals.rows.arrange(lower_0, upper_0, slack_0).under(lower_0, slack_0, policy_0)
    later = intervals.rows.under(intervals.lower, intervals.slack, policy[:-1])
    return Sweeper(start, first, later)


@joined
def _sweep(sweeper: Sweeper, values: Values, top: Any) -> Float[Array, "K lanes"]:
    """Take each target's values from its top back to the start."""

    def backward(carry: tuple[Array, Values, Array]) -> tuple[Array, Values, Array]:
        h, values, varies = carry
        values = materialize(jnp.where(varies & (h <= top), sweeper.later.step(h, values), values))
        return h - 1, values, _varies(values)

    if not isinstance(top, int) or top > 0:
        carry = (jnp.max(jnp.int32(top)), values, _varies(values))
        values = lax.while_loop(lambda c: (c[0] > 0) & c[2].any(), backward, carry)[1]
    return _from_start(sweeper.start, materialize(sweeper.first.step(0, values)))


def _way_to_sweep(intervals: Intervals) -> Callable[[Sweeper, list[Array]], Any]:
    layers, states, actions, lanes = intervals.slack.shape
    is_sorted = isinstance(intervals.rows, Sorted)
    if layers > MOST_UNROLLED_STEPS or lanes * states**2 * actions > LITTLE_WORK:
        return _sifted if is_sorted else _layer_by_layer
    return _run_by_run if lanes <= FEW_LANES and not is_sorted else _all_at_once


def _all_at_once(
    sweeper: Sweeper, entering: list[Float[Array, "H-1 S S lanes"]]
) -> Float[Array, "sides H-2 S lanes"]:
    """Where a step is little work, take few: each target joins one sweep at its top."""
    layers, states, _, lanes = entering[0][1:].shape
    swept: list[Array] = []
    for h in reversed(range(layers)):
        values = materialize(jnp.concatenate([into[h + 1] for into in entering] + swept, 1))
        swept = [materialize((sweeper.later if h else sweeper.first).step(h, values))]
    return _from_start(sweeper.start, *swept).reshape(layers, -1, states, lanes).swapaxes(0, 1)


def _run_by_run(sweeper: Sweeper, entering: list[Array]) -> Float[Array, "sides H-2 S lanes"]:
    """With the runs first, the targets fill the vector unit in their place."""
    batch = jax.tree.map(lambda x: x[..., None], materialize(from_lanes((sweeper, entering))))
    return to_lanes(jax.vmap(_all_at_once)(*batch)[..., 0])


def _layer_by_layer(
    sweeper: Sweeper, entering: list[Float[Array, "H-1 S S lanes"]]
) -> Sequence[Float[Array, "H-2 S lanes"]]:
    """Sweep the targets of one layer at a time."""

    def sweep_layer(_: None, h: Layer) -> tuple[None, Array]:
        values = materialize(jnp.concatenate([layer(into, h + 1) for into in entering], 1))
        return None, _sweep(sweeper, values, h)

    return jnp.split(scan_layers(sweep_layer, None, len(entering[0]) - 1)[1], len(entering), 1)


def _entering(policy: Array, intervals: Intervals, side: int) -> Float[Array, "H-1 S S lanes"]:
    """The values one step before each target, where Greedy has a closed form."""
    lower, upper, slack, excess, _ = intervals
    if side == HIGH:
        entry = jnp.minimum(upper, lower + slack[:, :, :, None])
    else:
        entry = -jnp.maximum(lower, upper - excess[:, :, :, None])
    return materialize(inner(policy[:-1, :, :, None], entry, 2))


def _varies(values: Values) -> Bool[Array, "K lanes"]:
    """Values that do not depend on the state pass through every earlier layer unchanged."""
    high, low = greatest(values, 0), least(values, 0)
    return materialize(high - low > 4 * jnp.finfo(values.dtype).eps * jnp.abs(high))


def _sifted(
    sweeper: Sweeper, entering: list[Float[Array, "H-1 S S lanes"]]
) -> Float[Array, "sides H-2 S lanes"]:
    """Sweep the targets of all layers from one queue, without those that need no work.

    A target whose values are constant has that constant as its bound. One whose values equal
    another's in its layer, as those of states never yet seen do, has that target's bound.
    """
    layers, states, _, lanes = entering[0][1:].shape
    by_side = materialize([into[1:].swapaxes(0, 1) for into in entering])
    values = materialize(jnp.concatenate(by_side, 2)).reshape(states, -1, lanes)
    original, varies = _originals(values), _varies(values)
    is_queued = varies.any(1) & (original == jnp.arange(len(original)))
    so_far = materialize(jnp.cumsum(is_queued, dtype=jnp.int32))
    # A part is swept from its highest top, so it should not straddle two layers.
    queued, per_layer = so_far[-1], len(entering) * states
    size = min(
        len(original),
        max(math.ceil(per_layer / math.ceil(per_layer / TARGETS_AT_ONCE)), 32 // lanes),
    )

    def sweep_part(part: Array, bounds: Array) -> Array:
        places = jnp.minimum(part * size + jnp.arange(size, dtype=jnp.int32), queued - 1)
        chosen = joined(search)(so_far, (), places)
        top = materialize(chosen[:, None] // per_layer)
        return bounds.at[chosen].set(_sweep(sweeper, materialize(values[:, chosen]), top))

    bounds = lax.fori_loop(0, -(-queued // size), sweep_part, values[0])
    bounds = jnp.where(varies, bounds[original], values[0])
    return bounds.reshape(layers, -1, states, lanes).swapaxes(0, 1)


def _originals(values: Values) -> Int[Array, "K"]:
    """For each target, the first of its layer that has the same values in every lane."""
    states, targets = len(values), jnp.arange(values.shape[1], dtype=jnp.int32)
    sums = materialize(materialize(total(values, 0)).sum(1)).reshape(-1, states)
    alike = jnp.argmax(sums[:, :, None] == sums[:, None], 2).astype(jnp.int32).ravel()
    alike = materialize(targets // states * states + alike)
    equal = materialize(greatest(jnp.abs(values - materialize(values[:, alike])), 0)).max(1) == 0
    return materialize(jnp.where(equal, alike, targets))


def occupancy_bounds(
    policy: Float[ArrayLike, "H S A"],
    lower: Float[ArrayLike, "H S A S"],
    upper: Float[ArrayLike, "H S A S"],
    start: Float[ArrayLike, "S"],
) -> tuple[Float[Array, "H S A"], Float[Array, "H S A"]]:
    """The least and greatest occupancy of each pair, over all transitions within the bounds.

    These are the paper's Comp-LOB and Comp-UOB.

    Args:
        policy: the probability of each action.
        lower: the least probability of each move. The last layer is not used, and may be left out.
        upper: the greatest.
        start: the distribution of the first state.

    >>> lower, upper = jnp.full((2, 2, 1, 2), 0.25), jnp.full((2, 2, 1, 2), 0.75)
    >>> low, high = occupancy_bounds(jnp.ones((2, 2, 1)), lower, upper, [1.0, 0.0])
    >>> float(low[1, 0, 0]), float(high[1, 0, 0])
    (0.25, 0.75)
    """
    policy, lower, upper, start = as_floats(policy, lower, upper, start)
    lower, upper = used_bounds(policy, lower, upper)
    chex.assert_shape(start, policy.shape[1:2])
    check_policy(policy)

    def kernel(policy: Array, lower: Array, upper: Array, start: Array) -> tuple[Array, Array]:
        intervals = Intervals.between(lower, upper)
        low, high = _reach_bounds(policy, intervals, start, range(len(start)), (LOW, HIGH))
        return low[:, :, None] * policy, high[:, :, None] * policy

    bounds = plain.with_cpu_form(plain.occupancy_bounds, functools.partial(single_lane, kernel))
    return bounds(policy, lower, upper, start)
