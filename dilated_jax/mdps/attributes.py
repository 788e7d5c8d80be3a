"""An object's attributes as a pytree: arrays are leaves, and the rest is static."""

import dataclasses
from collections.abc import Collection, Hashable
from typing import Any, Self

import jax
import numpy as np

from dilated_jax.pytree_options import comparable


@dataclasses.dataclass(frozen=True)
class Attribute:
    name: str
    key: Hashable = dataclasses.field(repr=False)
    value: Any = dataclasses.field(compare=False)


class Attributes:
    """Every subclass is a pytree, with whatever attributes its author adds."""

    _always_static: tuple[str, ...] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "tree_unflatten" not in vars(cls):  # or else its author registers it
            jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self, omitted: Collection[str] = ()) -> tuple[tuple[Any, ...], Any]:
        held = {name: x for name, x in sorted(vars(self).items()) if name not in omitted}
        before = held.pop("_leaf_names", ())  # JAX may have put anything in their places
        free = ((name, x) for name, x in held.items() if name not in self._always_static)
        arrays = {name: x for name, x in free if name in before or _holds_arrays(x)}
        static = (Attribute(k, comparable(x), x) for k, x in held.items() if k not in arrays)
        return (arrays,), tuple(static)

    @classmethod
    def _unflatten(cls, static: Any, children: Any) -> Self:
        self, (arrays,) = object.__new__(cls), children
        vars(self).update({x.name: x.value for x in static}, **arrays, _leaf_names=tuple(arrays))
        return self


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
