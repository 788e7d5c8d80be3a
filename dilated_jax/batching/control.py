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

LANES_A_TURN = 8  # one run alone costs about as much as so many in a batch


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
) -> Tree:
    """`change(state, *given)` in every run of a batch or in none, by a `vote` such as `jnp.any`.

    `when` would hold the outvoted runs still, at the cost of two more passes over their state.
    Here the caller must see to it that they come to no harm. `change` may close over no array.
    An accelerator takes no vote, which would make it wait, and its devices talk.
    """
    if not on_cpu():
        return when(condition, lambda state: change(state, *given), state)

    @jax.custom_batching.custom_vmap
    def alone(condition: Array, state: Tree, given: tuple) -> Tree:
        return when(condition, lambda state: change(state, *given), state)

    @alone.def_vmap
    def batch(size: int, mapped: list, condition: Array, state: Tree, given: tuple) -> tuple:
        if not any(jax.tree.leaves(mapped)):  # as under `jacfwd`
            return when(condition, lambda state: change(state, *given), state), mapped[1]

        def in_lanes(is_mapped: bool, x: Array) -> Array:
            return jnp.moveaxis(x, 0, -1) if is_mapped else x[..., None]

        state, given = jax.tree.map(in_lanes, tuple(mapped[1:]), (state, given))
        state = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], size)), state)

        def step(state: Tree) -> Tree:
            # XLA would do the work on the parts that do not change before the vote. Our own
            # `barrier` may be lowered to a call, which would copy the state.
            return vmap_last(change)(lax.optimization_barrier(state), *given)

        state = from_lanes(when(vote(condition), step, state))
        return state, jax.tree.map(lambda _: True, state)

    return alone(condition, state, given)


def when_due(
    condition: Bool[Array, ""], change: Callable[..., Tree], state: Tree, *given: Any
) -> Tree:
    """`change(state, *given)` if `condition`, for a costly change that each run makes seldom.

    In a batch the runs that are due take turns, and the others' tables are not touched. If many
    are due, all make the change and those keep it. So they always do on an accelerator.
    """
    if not on_cpu():
        return when(condition, lambda state: change(state, *given), state)

    # A rule for `vmap` sees only arguments, so whatever the change reads must become some.
    traced = jax.make_jaxpr(lambda state: change(state, *given))(state)
    tables, structure = jax.tree.flatten(state)

    def changed(tables: list, read: list) -> list:
        return jax.core.eval_jaxpr(traced.jaxpr, read, *tables)

    @jax.custom_batching.custom_vmap
    def alone(due: Array, tables: list, read: list) -> list:
        return _once(due, lambda tables: changed(tables, read), tables)

    @alone.def_vmap
    def batch(size: int, mapped: list, due: Array, tables: list, read: list) -> tuple:
        if not any(jax.tree.leaves(mapped)):
            return _once(due, lambda tables: changed(tables, read), tables), mapped[1]

        def in_lanes(is_mapped: bool, x: Array) -> Array:
            return jnp.moveaxis(x if is_mapped else jnp.broadcast_to(x, (size, *x.shape)), 0, -1)

        due, tables = jax.tree.map(in_lanes, tuple(mapped[:2]), (due, tables))
        own = {i: in_lanes(True, x) for i, x in enumerate(read) if mapped[2][i]}

        @vmap_last
        def lanes_changed(tables: list, own: dict) -> list:
            return changed(tables, [own.get(i, x) for i, x in enumerate(read)])

        def all_at_once(tables: list) -> list:
            pairs = zip(lanes_changed(tables, own), tables, strict=True)
            return [jnp.where(jnp.broadcast_to(due, old.shape), new, old) for new, old in pairs]

        def turn(carry: tuple[Array, list]) -> tuple[Array, list]:
            waiting, tables = carry
            lane = waiting.argmax()
            mine = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, lane, 1, -1), (tables, own))
            new = lax.cond(waiting[lane], lanes_changed, lambda old, _: old, *mine)  # as in _once
            pairs = zip(tables, new, strict=True)
            tables = [lax.dynamic_update_slice_in_dim(*pair, lane, -1) for pair in pairs]
            return waiting.at[lane].set(False), tables

        takes_turns = size > 1 and mapped[0]
        many = due.sum() > takes_turns * max(1, size // LANES_A_TURN)
        tables = _once(many, all_at_once, tables)
        if takes_turns:
            tables = lax.while_loop(lambda carry: carry[0].any(), turn, (due & ~many, tables))[1]
        return from_lanes(tables), [True] * len(tables)

    tables, read = jax.tree.map(jnp.asarray, (tables, list(traced.consts)))
    return jax.tree.unflatten(structure, alone(jnp.asarray(condition), tables, read))


def _once(condition: Array, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`when`, with a `cond` inside, from which XLA moves no work out of the loop."""

    def step(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return jnp.bool(False), lax.cond(carry[0], change, lambda same: same, carry[1])

    return lax.while_loop(lambda carry: carry[0], step, (condition, state))[1]
