"""Letting code that knows nothing of meshes take sharded arguments."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec


def varying_alike(tree: Any) -> Any:
    """Under `shard_map`, a loop's carry must vary over the same devices as all that it reads."""

    def axes(x: Any) -> frozenset:
        kind = jax.typeof(x)
        return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma

    every = frozenset().union(*map(axes, jax.tree.leaves(tree)))
    return jax.tree.map(lambda x: lax.pcast(x, tuple(sorted(every - axes(x))), to="varying"), tree)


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
        whole = NamedSharding(mesh, PartitionSpec())
        # Without `jit`, the results would need a mesh of real devices.
        auto = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=whole)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.jit(auto)(*arrays)

    return call
