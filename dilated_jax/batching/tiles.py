"""Any `vmap`s of a user's, as one flat batch that a CPU takes a tile at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from dilated_jax.batching.derivatives import forward_only
from dilated_jax.batching.lanes import on_cpu
from dilated_jax.batching.meshes import over_shards


def in_tiles(function: Callable[..., Any], widest: int, counts: Any, *arguments: Any) -> Any:
    """`function(counts, *arguments)`, which under `vmap` sees at most `widest` runs at once.

    It also sees the same integers `counts` in all of them: runs that differ there take turns.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(counts, *arguments)
    n, inputs = len(jax.tree.leaves(counts)), jax.tree.leaves((counts, arguments))

    def plain(*arrays: Array) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, arrays[len(inputs) :], *arrays[: len(inputs)])

    def batch(size: int, mapped: tuple[bool, ...]) -> Callable[..., list[Array]]:
        """For arrays of which the `mapped` have one leading axis, or none if the size is 0."""
        local = functools.partial(_in_turns, functools.partial(_tiled, plain, widest), n, mapped)
        whole = over_shards(local, mapped) if size else plain
        flat = jax.custom_batching.custom_vmap(whole)

        @flat.def_vmap
        def merge(outer: int, more: list[bool], *arrays: Array) -> tuple[list[Array], list[bool]]:
            both, shape = tuple(map(max, mapped, more)), (outer, size)[: 1 + bool(size)]
            if not any(more):  # as under `jacfwd`
                return whole(*arrays), [False] * len(closed.out_avals)

            def flatten(x: Array, inner: bool, wide: bool) -> Array:
                x = x if wide else jnp.broadcast_to(x, (outer, *x.shape))
                x = x if inner or not size else jnp.repeat(x[:, None], size, 1)
                return lax.collapse(x, 0, len(shape))

            each = zip(arrays, mapped, more, strict=True)
            merged = [flatten(*entry) if any(entry[1:]) else entry[0] for entry in each]
            results = batch(math.prod(shape), both)(*merged)
            return [x.reshape(*shape, *x.shape[1:]) for x in results], [True] * len(results)

        return flat

    arrays = [*inputs, *closed.consts]
    # Padding would repeat an effect, such as a print.
    call = forward_only(plain if closed.effects else batch(0, (False,) * len(arrays)))
    return jax.tree.unflatten(jax.tree.structure(shapes), call(*arrays))


def tile_size(runs: int, widest: int) -> int:
    """The least width of equal tiles, so that one program serves them all."""
    return math.ceil(runs / math.ceil(runs / widest))


def _tiled(function: Callable, widest: int, mapped: tuple[bool, ...], *arrays: Array) -> list:
    if not any(mapped):
        return [x[None] for x in function(*arrays)]
    size = len(arrays[mapped.index(True)])
    batched = jax.vmap(function, [0 if wide else None for wide in mapped])
    if size <= widest or not on_cpu():
        return batched(*arrays)

    def tile(runs: Array) -> list[Array]:
        return batched(*(x[runs] if wide else x for x, wide in zip(arrays, mapped, strict=True)))

    width = tile_size(size, widest)
    runs = jnp.minimum(jnp.arange(size + -size % width), size - 1).reshape(-1, width)
    return [lax.collapse(x, 0, 2)[:size] for x in lax.map(tile, runs)]


def _in_turns(batched: Callable, n: int, mapped: tuple[bool, ...], *arrays: Array) -> list[Array]:
    """One turn for each distinct value of the first n arrays. Usually there is only one."""
    if not any(mapped[:n]):
        return batched(mapped, *arrays)
    counts = jnp.stack(jnp.broadcast_arrays(*arrays[:n]), 1)
    play = jax.jit(lambda common: batched((False,) * n + mapped[n:], *common, *arrays[n:]))

    def turn(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        waiting, results = carry
        common = counts[jnp.argmax(waiting)]
        now = (counts == common[None]).all(1)

        def keep(new: Array, old: Array) -> Array:
            return jnp.where(jnp.expand_dims(now, range(1, new.ndim)), new, old)

        return waiting & ~now, list(map(keep, play(common), results))

    blank = [jnp.zeros((len(counts), *x.shape[1:]), x.dtype) for x in play.eval_shape(counts[0])]
    return lax.while_loop(lambda c: c[0].any(), turn, (jnp.ones(len(counts), bool), blank))[1]
