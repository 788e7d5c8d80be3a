"""A loop that is written for one run, and keeps the runs in lanes under a user's own `jax.vmap`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dilated_jax.batching.lanes import LanesFirst, from_lanes, map_lanes, to_lanes
from dilated_jax.batching.one_kernel import joined
from dilated_jax.batching.transform import takes_lanes, vmap_last

Tree = TypeVar("Tree")


def fori_loop(first: Array, last: Array, body: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    """`lax.fori_loop`. A batch enters the lanes once, and what its runs share is kept once."""
    if not takes_lanes():
        return lax.fori_loop(first, last, body, carry)
    # A rule for `vmap` sees only arguments, so what the body closes over must become some.
    closed = jax.make_jaxpr(body)(first, carry)
    leaves, structure = jax.tree.flatten(carry)
    lanes_first = jax.tree.leaves(map_lanes(lambda _: False, lambda _: True, carry))

    def step(constants: list[Array], t: Array, leaves: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, constants, t, *leaves)

    def plain(first: Array, last: Array, constants: list[Array], leaves: list[Array]) -> Any:
        return lax.fori_loop(first, last, functools.partial(step, constants), leaves)

    # `scan` asks the rule again until its carry settles; `jit` keeps the trace.
    @functools.partial(jax.jit, static_argnums=0, inline=True)
    def in_lanes(mapped: tuple, first: Array, last: Array, constants: list, leaves: list) -> list:
        own, shared = _partition(constants + leaves, mapped)
        marks = [False] * len(constants) + lanes_first
        own = to_lanes([LanesFirst(x) if mark else x for x, mark in zip(own, marks, strict=True)])
        n = len(constants)

        def batch_step(t: Array, carry: tuple[list, list]) -> tuple[list, list]:
            def one_run(*own: Any) -> list:
                arrays = _combine(own, shared[:n] + carry[1])
                results = zip(step(arrays[:n], t, arrays[n:]), lanes_first, mapped[n:], strict=True)
                return [LanesFirst(x) if mark and wide else x for x, mark, wide in results]

            differing, alike = _partition(vmap_last(one_run)(*own[:n], *carry[0]), mapped[n:])
            differing = jax.tree.unflatten(jax.tree.structure(carry[0]), jax.tree.leaves(differing))
            return differing, jax.tree.map(lambda x: x[..., 0], alike)

        differing, alike = joined(lax.fori_loop)(first, last, batch_step, (own[n:], shared[n:]))
        return _combine(from_lanes(differing), alike)

    loop = jax.custom_batching.custom_vmap(plain)

    @loop.def_vmap
    def batch(size: int, mapped: list, first: Array, last: Array, *arrays: list) -> tuple:
        from dilated_jax.batching.analysis import carried

        if not any(jax.tree.leaves(mapped)):  # as under `jacfwd`
            return plain(first, last, *arrays), mapped[3]
        if mapped[0] or mapped[1]:
            axes = jax.tree.map(lambda wide: 0 if wide else None, tuple(mapped))
            results = jax.vmap(plain, axes, axis_size=size)(first, last, *arrays)
            return results, [True] * len(results)
        differs = carried(closed.jaxpr, mapped[2], [False], mapped[3])
        leaves = [
            _strong(jnp.broadcast_to(x, (size, *x.shape)) if now and not before else x)
            for x, before, now in zip(arrays[1], mapped[3], differs, strict=True)
        ]
        return in_lanes((*mapped[2], *differs), first, last, arrays[0], leaves), differs

    run = plain if _names_an_axis(closed) else loop
    return jax.tree.unflatten(structure, run(first, last, list(closed.consts), leaves))


def _names_an_axis(closed: Any) -> bool:
    """A collective, such as `psum` over the user's batch, needs `jax.vmap` itself."""
    return any("NamedAxis" in type(effect).__name__ for effect in closed.effects)


def _partition(values: list, chosen: Any) -> tuple[list, list]:
    pairs = list(zip(values, chosen, strict=True))
    return [x if pick else None for x, pick in pairs], [None if pick else x for x, pick in pairs]


def _combine(chosen: Any, others: list) -> list[Array]:
    return jax.tree.leaves(list(zip(chosen, others, strict=True)))


def _strong(x: Array) -> Array:
    """A carry that lost its weak type in the loop would have the body traced again."""
    return lax.convert_element_type(x, x.dtype) if jax.typeof(x).weak_type else x
