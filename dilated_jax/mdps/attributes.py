"""An object's attributes as a pytree: arrays are leaves, and the rest is static."""

import dataclasses
from collections.abc import Callable, Collection, Hashable
from typing import Any

import jax
import numpy as np

from dilated_jax.pytree_options import comparable


@dataclasses.dataclass(frozen=True)
class Attribute:
    name: str
    key: Hashable = dataclasses.field(repr=False)
    value: Any = dataclasses.field(compare=False)


def register(cls: type, flatten: Callable[..., Any], unflatten: Callable[..., Any]) -> None:
    if "tree_unflatten" not in vars(cls):  # or else its author registers it
        jax.tree_util.register_pytree_node(cls, flatten, unflatten)


def split(
    owner: Any, omitted: Collection[str] = ()
) -> tuple[dict[str, Any], tuple[Attribute, ...]]:
    held = {name: x for name, x in sorted(vars(owner).items()) if name not in omitted}
    before = held.pop("_leaf_names", ())  # JAX may have put anything in their places
    arrays = {name: x for name, x in held.items() if name in before or _holds_arrays(x)}
    return arrays, tuple(Attribute(k, comparable(x), x) for k, x in held.items() if k not in arrays)


def joined(cls: type, static: tuple[Attribute, ...], arrays: dict[str, Any]) -> Any:
    owner: Any = object.__new__(cls)
    vars(owner).update({x.name: x.value for x in static}, **arrays, _leaf_names=tuple(arrays))
    return owner


def _holds_arrays(value: Any) -> bool:
    """Whether it is an array of numbers, or holds nothing else."""
    try:
        leaves = jax.tree.leaves(value)
    except ValueError:  # a dictionary whose keys have no order
        return False
    return bool(leaves) and all(
        isinstance(x, jax.Array) or (isinstance(x, np.ndarray) and x.dtype.kind in "biuf")
        for x in leaves
    )
