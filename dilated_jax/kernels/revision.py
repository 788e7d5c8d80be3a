"""Revising some rows of a set of transitions in place.

An episode changes H rows of its run, so a new epoch has few to bound anew. The rows of all lanes
join one queue, which is worked off a batch at a time.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from dilated_jax.batching.control import when
from dilated_jax.batching.lanes import LanesFirst, materialize, single_lane
from dilated_jax.batching.one_kernel import joined
from dilated_jax.kernels.greedy_sorted import Sorted, depth_of_rows
from dilated_jax.kernels.intervals import Bounds, Intervals, leeway
from dilated_jax.kernels.sampling import lookup, search

ROWS_AT_ONCE = 32
LEAST_REVISED = 9


def revising_pays(states: int) -> bool:
    """Whether revising rows beats rebuilding all."""
    return states >= LEAST_REVISED


def revise(
    intervals: Intervals, stale: Bool[Array, "H-1 S A"], bound: Callable[..., Bounds], *tables: Any
) -> Intervals:
    """Give each stale row the bounds `bound(*tables)`, a function that acts entry by entry.

    Each table broadcasts to `[H-1, S, A, S]`. The intervals must be in the sorted form.
    """
    tables = jax.tree.map(lambda table: jnp.array(table, ndmin=4), tables)
    return single_lane(functools.partial(_revise, bound), intervals, stale, tables)


def _revise(bound: Callable[..., Bounds], intervals: Intervals, stale: Array, tables: Any) -> Any:
    def work_off(state: tuple[Intervals, Array]) -> tuple[Intervals, Array]:
        intervals, stale = state
        so_far = materialize(jnp.cumsum(stale.ravel(), dtype=jnp.int32))

        def revise_batch(batch: Array, intervals: Intervals) -> Intervals:
            turns = batch * ROWS_AT_ONCE + np.arange(ROWS_AT_ONCE, dtype=np.int32)
            chosen = joined(search)(so_far, (), jnp.minimum(turns, so_far[-1] - 1))
            return _revise_rows(bound, intervals, tables, *jnp.unravel_index(chosen, stale.shape))

        intervals = lax.fori_loop(0, -(-so_far[-1] // ROWS_AT_ONCE), revise_batch, intervals)
        rows = intervals.rows
        return intervals._replace(rows=rows._replace(depth=rows.depths.max(1))), stale

    return when(stale.any(), work_off, (intervals, stale))[0]


def _revise_rows(
    bound: Callable[..., Bounds], old: Intervals, tables: Any, *where: Int[Array, "n"]
) -> Intervals:
    (h, x, a, lane), states = materialize(where), old.lower.shape[3]
    y, row = np.arange(states, dtype=np.int32)[:, None], a * states + x

    def entries(table: Array) -> Float[Array, "#S n"]:
        place: Any = zip((h, x, a, y, lane), table.shape, strict=True)
        return lookup(table, *(index if size > 1 else 0 for index, size in place))

    lower, upper = materialize(bound(*materialize(jax.tree.map(entries, tables))))
    width, (slack, excess) = materialize(upper - lower), leeway(lower, upper, 0)
    rows: Any = old.rows
    return Intervals(
        _put(old.lower, lower, h, x, a, y, lane),
        _put(old.upper, upper, h, x, a, y, lane),
        _put(old.slack, slack, h, x, a, lane),
        _put(old.excess, excess, h, x, a, lane),
        Sorted(
            LanesFirst(_put(rows.width.array, width, lane, h * states + y, row)),
            LanesFirst(_put(rows.slack.array, slack, lane, h, row)),
            _put(rows.depths, depth_of_rows(width, slack, 0), h, row, lane),
            rows.depth,
        ),
    )


def _put(table: Array, values: Array, *indices: Any) -> Array:
    return table.at[indices].set(values, mode="promise_in_bounds", wrap_negative_indices=False)
