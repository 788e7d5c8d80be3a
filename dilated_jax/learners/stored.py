"""A state as named arrays, and back: for checkpoints and saved agents."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dilated_jax.errors import InputError
from dilated_jax.kernels.intervals import Bounds, Intervals, prepare


def save(tree: Any) -> dict[str, Any]:
    """The leaves by name, with keys as their data, and of a confidence set its bounds alone."""
    return {name: without_keys(leaf) for name, leaf in named_leaves(bounds_alone(tree)).items()}


def restore(like: Any, arrays: Mapping[str, Any]) -> Any:
    """Undo `save`, for a tree in the shapes of `like`, which may have leading batch axes."""
    expected = jax.eval_shape(save, like)
    for name in (*expected, *arrays):
        if name not in expected or name not in arrays or arrays[name].shape != expected[name].shape:
            raise InputError(f"{name or 'the state'} does not fit this learner")

    def fill(name: str, leaf: Any) -> Any:
        array, plain = np.asarray(arrays[name]), expected[name]
        if array.dtype.kind == "V":  # NumPy's files do not know bfloat16 and its like
            array = array.view(plain.dtype)
        if np.shape(leaf) != plain.shape:
            return as_keys(jnp.asarray(array), leaf)
        if plain.weak_type and not plain.shape:
            return jnp.asarray(array.item())
        fits = np.can_cast(array.dtype, plain.dtype, "same_kind")
        return jax.device_put(array.astype(plain.dtype, copy=False) if fits else array)

    return with_intervals(map_named(fill, bounds_alone(like)), like, _prepare_batch)


@jax.jit
def _prepare_batch(bounds: Bounds) -> Any:
    return prepare(bounds) if bounds.lower.ndim == 4 else jax.vmap(_prepare_batch)(bounds)


def distinct(names: Iterable[str]) -> list[str]:
    """A name that comes again gets a number: users' keys may differ in ways that names do not."""
    taken: dict[str, None] = {}
    for name in names:
        numbered = (f"{name}_{n}" if n > 1 else name for n in itertools.count(1))
        taken[next(free for free in numbered if free not in taken)] = None
    return list(taken)


def named_leaves(tree: Any) -> dict[str, Any]:
    """A tree's leaves in their order, under the names of their paths."""
    paths = (path for path, _ in jax.tree.leaves_with_path(tree))
    names = distinct(jax.tree_util.keystr(path, simple=True, separator="/") for path in paths)
    return dict(zip(names, jax.tree.leaves(tree), strict=True))


def map_named(function: Callable[[str, Any], Any], tree: Any) -> Any:
    """`jax.tree.map_with_path`, with the names of `named_leaves` for paths."""
    leaves = itertools.starmap(function, named_leaves(tree).items())
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def without_keys(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def as_keys(data: jax.Array, like: Any) -> jax.Array:
    """Undo `without_keys`, for keys of any generator."""
    generator = jax.random.key_impl(jnp.zeros((), like.dtype))
    return jax.random.wrap_key_data(data, impl=generator)


def bounds_alone(tree: Any) -> Any:
    """What is derived from a confidence set's bounds is not stored."""
    return jax.tree.map(lambda x: x.bounds() if _is_set(x) else x, tree, is_leaf=_is_set)


def with_intervals(tree: Any, template: Any, prepare: Callable[[Bounds], Any]) -> Any:
    """Undo `bounds_alone`."""

    def derive(like: Any, node: Any) -> Any:
        return prepare(node) if _is_set(like) else node

    return jax.tree.map(derive, template, tree, is_leaf=_is_set)


def _is_set(node: Any) -> bool:
    return isinstance(node, Intervals)
