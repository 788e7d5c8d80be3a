"""Letting code that knows nothing of meshes take sharded arguments."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

WHOLE = PartitionSpec()


def varying_alike(tree: Any, like: Any = None) -> Any:
    """Under `shard_map`, a loop's carry must vary over the same devices as all that it reads."""
    every = _varying((tree, like))
    return jax.tree.map(
        lambda x: lax.pcast(x, tuple(sorted(every - _varying(x))), to="varying"), tree
    )


def on_any_mesh(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, with the sharding of its steps left to the compiler.

    On a mesh with explicit axes, its results are sharded only along the axis of an outer `vmap`.
    """

    def call(*arrays: Any) -> Any:
        arrays = varying_alike(arrays)
        meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arrays))
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return function(*arrays)
        whole = NamedSharding(mesh, WHOLE)
        # Without `jit`, the results would need a mesh of real devices.
        auto = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=whole)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.jit(auto)(*arrays)

    return call


def unchecked(function: Callable[..., Any]) -> Callable[..., Any]:
    """`on_any_mesh` for whole learners, whose loops need not say what varies under `shard_map`."""

    def unmarked(x: Array) -> Array:
        """An argument keeps its mark until an operation drops it, which changes a loop's carry."""
        is_key = jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
        return x if is_key else lax.select(True, x, x)

    def inner(*arrays: Any) -> Any:
        return function(*jax.tree.map(unmarked, arrays))

    def call(*arrays: Any) -> Any:
        if not (axes := _varying(arrays)):
            return on_any_mesh(function)(*arrays)
        specs: Any = {"in_specs": WHOLE, "out_specs": WHOLE}
        results = jax.shard_map(inner, **specs, check_vma=False, axis_names=axes)(*arrays)
        return varying_alike(results, arrays)

    return call


def over_shards(batched: Callable[..., Any], mapped: Sequence[bool]) -> Callable[..., Any]:
    """If a batch lies on a mesh, each device plays its own share, and none waits for another."""

    def call(*arrays: Array) -> Any:
        kinds = [jax.typeof(x) for x, wide in zip(arrays, mapped, strict=True) if wide]
        for mesh in (kind.sharding.mesh for kind in kinds):
            devices = math.prod(mesh.shape[name] for name in mesh.auto_axes)
            if devices > 1 and not mesh.manual_axes and kinds[0].shape[0] % devices == 0:
                runs = PartitionSpec(mesh.auto_axes)
                given = tuple(runs if wide else WHOLE for wide in mapped)
                specs: Any = {"in_specs": given, "out_specs": runs}
                # JAX refuses the axes that an explicitly sharded `vmap` has taken.
                with contextlib.suppress(ValueError):
                    return jax.shard_map(batched, mesh=mesh, **specs, check_vma=False)(*arrays)
        return batched(*arrays)

    return call


def _varying(tree: Any) -> frozenset:
    kinds = map(jax.typeof, jax.tree.leaves(tree))
    each = (x.manual_axis_type.varying if hasattr(x, "manual_axis_type") else x.vma for x in kinds)
    return frozenset().union(*each)
