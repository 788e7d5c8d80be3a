"""Control flow that stays cheap in a batch."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from dilated_jax.batching.lanes import from_lanes, materialize, on_cpu
from dilated_jax.batching.transform import vmap_last

Tree = TypeVar("Tree")


def when(
    condition: Array, change: Callable[[Tree], Tree], state: Tree, *, costly: bool = False
) -> Tree:
    """`change(state)` if `condition`, else `state`. Unlike `lax.cond`, a loop copies nothing.

    A GPU waits for the host at each test of a loop. So an accelerator always makes the change and
    then selects, unless it is `costly`: far more work than the rest of an episode.
    """
    if not (on_cpu() or costly):
        return jax.tree.map(lambda new, old: jnp.where(condition, new, old), change(state), state)
    done = jnp.bool(False)
    return lax.while_loop(lambda c: c[0], lambda c: (done, change(c[1])), (condition, state))[1]


def barrier(*values: Any) -> Any:
    """The same values, none of which is used before all are computed.

    XLA copies a table that it is to change unless it sees that its readers have finished. Pass
    what they computed, and go on with what is returned.
    """
    return materialize(values)


def batch_cond(
    vote: Callable[[Array], Array],
    condition: Bool[Array, ""],
    change: Callable[..., Tree],
    state: Tree,
    *given: Any,
    costly: bool = False,
) -> Tree:
    """`change(state, *given)` in every run of a batch or in none, by a `vote` such as `jnp.any`.

    `when` would hold the outvoted runs still, at the cost of two more passes over their state.
    Here the caller must see to it that they come to no harm. `change` may close over no array.
    An accelerator votes only on a `costly` change, as in `when`.
    """
    if not (on_cpu() or costly):
        return when(condition, lambda state: change(state, *given), state)

    @jax.custom_batching.custom_vmap
    def alone(condition: Array, state: Tree, given: tuple) -> Tree:
        return when(condition, lambda state: change(state, *given), state, costly=True)

    @alone.def_vmap
    def batch(size: int, mapped: list, condition: Array, state: Tree, given: tuple) -> tuple:
        def in_lanes(is_mapped: bool, x: Array) -> Array:
            return jnp.moveaxis(x, 0, -1) if is_mapped else x[..., None]

        state, given = jax.tree.map(in_lanes, tuple(mapped[1:]), (state, given))
        state = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], size)), state)

        def step(state: Tree) -> Tree:
            # XLA would do the work on the parts that do not change before the vote.
            return vmap_last(change)(*barrier(state), *given)

        state = from_lanes(when(vote(condition), step, state, costly=True))
        return state, jax.tree.map(lambda _: True, state)

    return alone(condition, state, given)
