"""`vmap` with the batch on the last axis of every array, for unbatched code on a CPU.

`jax.vmap` moves the batch to the front, which leaves the vector unit a short last axis to work on.
`replay.py` does better with JAX's internals, and is imported only where they are as it expects.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from dilated_jax.batching import lanes
from dilated_jax.batching.lanes import map_lanes, on_cpu, plain_vmap


def vmap_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap(function, in_axes=-1, out_axes=-1)`. An argument of one lane serves all lanes."""

    def batched(*arguments: Any) -> Any:
        arguments = map_lanes(lambda x: x, lambda x: jnp.moveaxis(x, 0, -1), arguments)
        arrays, structure = jax.tree.flatten(arguments)
        width = max(array.shape[-1] for array in arrays)
        if any(array.shape[-1] not in (1, width) for array in arrays):
            raise ValueError(f"every argument must have {width} lanes, or one")
        wide = [array.shape[-1] == width for array in arrays]
        arrays = [x if has_lanes else x[..., 0] for x, has_lanes in zip(arrays, wide, strict=True)]

        def flat(*arrays: Any) -> Any:
            return function(*jax.tree.unflatten(structure, arrays))

        if takes_lanes():
            from dilated_jax.batching.replay import in_lanes

            results = in_lanes(flat, arrays, wide)
        else:
            results = jax.vmap(flat, [-1 if has_lanes else None for has_lanes in wide], -1)(*arrays)
        return map_lanes(lambda x: x, lambda x: jnp.moveaxis(x, -1, 0), results)

    return batched


def takes_lanes() -> bool:
    return on_cpu() and not plain_vmap.value and lanes_available()


@functools.cache
def lanes_available() -> bool:
    """Whether this JAX has the internals that the lanes use. JAX does not promise to keep them."""

    def trial(x: Array, index: Array) -> Array:
        x = lax.while_loop(lambda y: y.sum() > 1, lambda y: y / 2, x.at[index].add(x[index + 1]))
        return lax.scan(lambda total, y: (total + y, total), x[0], jax.nn.relu(x).cumsum())[1]

    try:
        from dilated_jax.batching.replay import in_lanes

        shapes = [jax.ShapeDtypeStruct((2, 3), "float32"), jax.ShapeDtypeStruct((3,), "int32")]
        jax.eval_shape(lambda arrays: in_lanes(trial, arrays, [True, True]), shapes)
    except Exception:  # a change may show as any error
        return False
    return lanes.set_xla_metadata is not None
