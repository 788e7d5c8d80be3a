"""The memory layout: independent runs lie side by side on the last axis, called `lanes`.

On a CPU the vector unit then works across runs, provided that short sums are spelled out as
elementwise chains. Accelerators get ordinary reductions and loops from the same helpers.
"""

import functools
import os
import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from dilated_jax.batching.barriers import barrier_p, set_xla_metadata
from dilated_jax.batching.derivatives import without_derivative

Tree = TypeVar("Tree")
Layer = int | Int[Array, ""]

VECTOR = 16  # float32 numbers in a CPU's widest register, and in a cache line
LONGEST_CHAIN = 64
MOST_UNROLLED_LAYERS = 5

# `with target_backend("gpu"):` selects that backend's formulations on any machine.
target_backend = jax.make_user_context(None)
# True for `batching="vmap"`: `jax.vmap` itself, no barriers, and XLA's own options.
plain_vmap = jax.make_user_context(False)
# While tracing one run of a batch, the lanes that it is about to get.
coming_lanes = jax.make_user_context(1)


def backend() -> str:
    return target_backend.value or jax.default_backend()


def on_cpu() -> bool:
    return backend() == "cpu"


@functools.cache
def vector_width() -> int:
    """The float32 numbers in a register: 16 with AVX-512, and otherwise taken to be 8."""
    found = {*np.show_config("dicts")["SIMD Extensions"].get("found", ())}
    held = re.search(r"max_isa=(?!AVX512|AMX)", os.environ.get("XLA_FLAGS", ""), re.IGNORECASE)
    return VECTOR if found & {"AVX512F", "X86_V4"} and not held else VECTOR // 2


def epsilon(dtype: Any) -> float:
    """The relative size of rounding. A TPU's float64 is two float32, with 48 bits at best."""
    return max(float(jnp.finfo(dtype).eps), 2.0**-44 if backend() == "tpu" else 0)


def uses_references(jaxpr: Any) -> bool:
    """Even `jax.vmap` fails on some uses of `jax.new_ref`, so such runs must take turns."""
    return any("MutableArray" in type(effect).__name__ for effect in jaxpr.effects)


def materialize(tree: Tree) -> Tree:
    """Store a result in memory. XLA's CPU backend would recompute it inside each consumer."""
    if not on_cpu() or plain_vmap.value or set_xla_metadata is None:
        return tree
    arrays, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, arrays and barrier_p.bind(*arrays))


def _reduce(pairwise: Callable, whole: Callable, array: Array, axis: int) -> Array:
    size = array.shape[axis]
    if not on_cpu() or size == 0 or (size > LONGEST_CHAIN and axis == array.ndim - 1):
        return whole(array, axis=axis)
    if size <= LONGEST_CHAIN:
        return functools.reduce(pairwise, jnp.unstack(array, axis=axis))
    *slabs, rest = lax.split(array, [size // VECTOR] * VECTOR + [size % VECTOR], axis)
    shorter = materialize(
        jnp.concatenate([materialize(functools.reduce(pairwise, slabs)), rest], axis)
    )
    return _reduce(pairwise, whole, shorter, axis)


total = functools.partial(_reduce, lax.add, jnp.sum)
least = functools.partial(_reduce, lax.min, jnp.min)
greatest = functools.partial(_reduce, lax.max, jnp.max)


def larger(left: Array, right: Array) -> Array:
    """`maximum` in one instruction, which may drop a NaN: pass that on by another way."""
    return lax.select(lax.gt(left, right), left, right)


def smaller(left: Array, right: Array) -> Array:
    """`minimum`, likewise."""
    return lax.select(lax.lt(left, right), left, right)


def inner(left: Array, right: Array, axis: int) -> Array:
    """`total(left * right, axis)`, without storing the product. Both have that axis in full."""
    size = left.shape[axis]
    if not on_cpu() or not 0 < size <= LONGEST_CHAIN:
        return jnp.sum(left * right, axis)
    parts = (jnp.unstack(array, axis=axis) for array in (left, right))
    return functools.reduce(jnp.add, map(jnp.multiply, *parts))


def unrolls(layers: int) -> bool:
    return on_cpu() and 0 < layers <= MOST_UNROLLED_LAYERS


def scan_layers(
    step: Callable[[Tree, Any], tuple[Tree, Any]], carry: Tree, layers: int, reverse: bool = False
) -> tuple[Tree, Any]:
    """`lax.scan` over layer numbers; short horizons are unrolled on a CPU."""
    if not unrolls(layers):
        return loop_layers(step, carry, layers, reverse)
    outputs = {}
    for h in sorted(range(layers), reverse=reverse):
        carry, outputs[h] = materialize(step(carry, h))
    return carry, materialize(
        jax.tree.map(lambda *x: jnp.stack(x), *(outputs[h] for h in range(layers)))
    )


def loop_layers(
    step: Callable[[Tree, Any], tuple[Tree, Any]], carry: Tree, layers: int, reverse: bool = False
) -> tuple[Tree, Any]:
    """`scan_layers`, never unrolled. The number is carried: a scanned one would be looked up anew
    for every element.
    """

    def counted(state: tuple[Tree, Array], _: None) -> tuple[tuple[Tree, Array], Any]:
        carry, output = step(*state)
        return (carry, state[1] + (-1 if reverse else 1)), output

    first = jnp.int32(layers - 1 if reverse else 0)
    (carry, _), outputs = lax.scan(counted, (carry, first), length=layers, reverse=reverse)
    return carry, outputs


def layer(table: Array, h: Layer) -> Array:
    """`table[h]`. A long CPU loop that slices at a traced index does not vectorise."""
    return (
        table[h]
        if isinstance(h, int)
        else materialize(lax.dynamic_index_in_dim(table, h, 0, False))
    )


class LanesFirst(NamedTuple):
    """Marks the arrays that keep their lanes on the first axis, to be read one run at a time."""

    array: Array


def map_lanes(last: Callable[[Array], Any], first: Callable[[Array], Any], tree: Tree) -> Tree:
    """Apply `first` to the arrays marked `LanesFirst`, and `last` to the others."""

    def apply(node: Any) -> Any:
        return LanesFirst(first(node.array)) if isinstance(node, LanesFirst) else last(node)

    return jax.tree.map(apply, tree, is_leaf=lambda node: isinstance(node, LanesFirst))


def to_lanes(batch: Tree) -> Tree:
    return map_lanes(lambda x: jnp.moveaxis(x, 0, -1), lambda x: x, batch)


def from_lanes(tree: Tree) -> Tree:
    return map_lanes(lambda x: jnp.moveaxis(x, -1, 0), lambda x: x, tree)


def as_floats(*arrays: Any) -> list[Array]:
    """The arrays in their common floating-point type."""
    arrays = tuple(map(jnp.asarray, arrays))
    dtype = jnp.result_type(*arrays, float)
    return [array.astype(dtype) for array in arrays]


def single_lane(kernel: Callable[..., Tree], *arguments: Any, tile: int = 128) -> Tree:
    """Apply a kernel written over lanes to unbatched arguments; `vmap` then fills the lanes.

    A CPU takes them `tile` at a time, to stay within its cache.
    """

    lanes = coming_lanes.value

    @functools.partial(jax.jit, inline=True)
    def traced_once(*arguments: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return kernel(*arguments)

    @jax.custom_batching.custom_vmap
    def batched(*batch: Any) -> Any:
        if not on_cpu() or len(jax.tree.leaves(batch)[0]) <= tile:
            with coming_lanes(1):
                return from_lanes(traced_once(*to_lanes(batch)))
        return lax.map(lambda row: single(*row), batch, batch_size=tile)

    @batched.def_vmap
    def merge(size: int, mapped: Any, *batches: Any) -> tuple[Any, Any]:
        flat = jax.tree.map(lambda x: lax.collapse(x, 0, 2), _all_mapped(size, mapped, batches))
        result = jax.tree.map(
            lambda x: x.reshape(size, len(x) // size, *x.shape[1:]), batched(*flat)
        )
        return result, jax.tree.map(lambda _: True, result)

    @jax.custom_batching.custom_vmap
    def single(*arguments: Any) -> Any:
        # As wide as `fill` will make it, so that the kernel is traced only once.
        copies = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (min(lanes, tile), *x.shape)), arguments
        )
        return jax.tree.map(lambda x: x[0], batched(*copies))

    @single.def_vmap
    def fill(size: int, mapped: Any, *batch: Any) -> tuple[Any, Any]:
        result = batched(*_all_mapped(size, mapped, batch))
        return result, jax.tree.map(lambda _: True, result)

    return without_derivative(single)(*arguments)


def _all_mapped(size: int, mapped: Any, arguments: tuple) -> tuple:
    def spread(is_mapped: bool, x: Array) -> Array:
        return x if is_mapped else jnp.broadcast_to(x, (size, *x.shape))

    return jax.tree.map(spread, tuple(mapped), arguments)
