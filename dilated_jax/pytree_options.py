"""Options that pass through `jit` and `vmap`: reals and arrays are leaves, the rest is static."""

import dataclasses
import functools
import types
import typing
from collections.abc import Hashable, Iterable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from pydantic import field_validator

from dilated_jax.errors import InputError
from dilated_jax.option_help import Documented
from dilated_jax.options import Options, is_list, plain_type


class PytreeOptions(Options, metaclass=Documented):
    """The base of the built-in learners and adversaries. Every subclass is a pytree."""

    __slots__ = ("_leaf_names",)  # of an unflattened copy, whose leaves may be anything at all

    traced_integers: ClassVar[tuple[str, ...]] = ()  # options that are leaves, as they set no size
    can_sweep: ClassVar[bool] = False  # whether a list stands for each of its values in turn

    def __init__(self, /, **options: Any) -> None:
        try:
            super().__init__(**options)
        except jax.errors.JAXTypeError as error:
            traced = " or ".join(name for name, value in options.items() if is_traced(value))
            raise InputError(
                f"{type(self).__name__} checks or converts {traced or 'an option'} when it is "
                "made, so that cannot be traced; give a plain number, or use jax.numpy there"
            ) from error

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    @classmethod
    def real_options(cls) -> list[str]:
        return [name for name, field in cls.model_fields.items() if _is_real(field.annotation)]

    @field_validator("*", mode="wrap")
    @classmethod
    def _allow_tracers_and_sweeps(cls, value: Any, validate: Any, info: Any) -> Any:
        name = info.field_name
        if isinstance(value, jax.core.Tracer):
            return cls._checked_tracer(name, value)
        if not cls.can_sweep or name in ("name", "exploratory_policy") or not is_list(value):
            return validate(value)
        if len(value) == 0:
            raise ValueError("a sweep needs at least one value")
        if is_traced(value):
            raise ValueError("a sweep needs plain numbers; use jax.vmap over one traced number")
        return tuple(map(validate, value))

    @classmethod
    def _checked_tracer(cls, name: str, value: jax.Array) -> jax.Array:
        """Its shape and type are known, but not whether it is in range."""
        real = name in cls.real_options()
        if cls.model_fields[name].annotation in (Any, jax.Array):
            return value
        if not real and name not in cls.traced_integers:
            raise ValueError(
                "it decides what is compiled, so it cannot be traced; give a plain value, and "
                "loop over several in Python"
            )
        if value.shape:
            raise ValueError("should be one number; use jax.vmap for many")
        if not real and not jnp.issubdtype(value.dtype, jnp.integer):
            raise ValueError("should be a whole number; give it an integer type")
        return jnp.asarray(value, float) if real else value

    def _flatten(self) -> tuple[list, "_Static"]:
        cls = type(self)
        cached = cached_properties(cls)
        held = {name: value for name, value in vars(self).items() if name not in cached}
        private, extra = self.__pydantic_private__ or {}, self.__pydantic_extra__ or {}
        held |= private | extra
        numbers = *cls.real_options(), *cls.traced_integers
        before = getattr(self, "_leaf_names", ())
        names = tuple(
            name
            for name, value in held.items()
            if name in before or _is_data(value) or (name in numbers and type(value) is int)
        )
        static = held | dict.fromkeys(names)
        key = names, comparable(static)
        leaves = [(jax.tree_util.GetAttrKey(name), held[name]) for name in names]
        return leaves, _Static(key, static, (*private,), (*extra,), (*self.model_fields_set,))

    @classmethod
    def _unflatten(cls, static: "_Static", leaves: Iterable[Any]) -> Self:
        """Nothing is validated or derived again: private attributes travel by the same rule."""
        self, names = cls.__new__(cls), static.key[0]
        held = static.values | dict(zip(names, leaves, strict=True))
        private, extra = ({k: held.pop(k) for k in keys} for keys in (static.private, static.extra))
        state = {
            "__dict__": held,
            "__pydantic_private__": private if cls.__private_attributes__ else None,
            "__pydantic_extra__": extra if cls.model_config.get("extra") == "allow" else None,
            "__pydantic_fields_set__": set(static.given),
        }
        self.__setstate__(state)
        object.__setattr__(self, "_leaf_names", names)
        return self


@dataclasses.dataclass(frozen=True, repr=False)
class _Static:
    """Which options were given is not compared, so that a default stacks with another value."""

    key: tuple[tuple[str, ...], Hashable]  # the names of the leaves, and all the rest
    values: dict[str, Any] = dataclasses.field(compare=False)
    private: tuple[str, ...] = dataclasses.field(compare=False)
    extra: tuple[str, ...] = dataclasses.field(compare=False)
    given: tuple[str, ...] = dataclasses.field(compare=False)

    def __repr__(self) -> str:
        return repr({k: v for k, v in self.values.items() if k not in self.key[0]})


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def comparable(value: Any) -> Any:
    """Equal only for equal values. What has no hash is known by its address, while it lives."""
    if isinstance(value, list | tuple | dict):
        items = value.items() if isinstance(value, dict) else value
        return type(value), *map(comparable, items)
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.tobytes()
    try:
        hash(value)
    except TypeError:
        return id(value)
    return type(value), value


def cached_properties(cls: type) -> set[str]:
    members = (member for base in cls.__mro__ for member in vars(base).items())
    return {name for name, member in members if isinstance(member, functools.cached_property)}


def _is_data(value: Any) -> bool:
    """Whether it is a real number or an array of numbers, or holds nothing else."""
    leaves = jax.tree.leaves(value)
    return bool(leaves) and all(
        isinstance(leaf, float | np.floating | jax.Array)
        or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf")
        for leaf in leaves
    )


def _is_real(annotation: Any) -> bool:
    kind = plain_type(annotation)
    is_union = typing.get_origin(kind) in (typing.Union, types.UnionType)
    return float in (typing.get_args(kind) if is_union else [kind])
