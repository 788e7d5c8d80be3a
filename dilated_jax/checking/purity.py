"""Noticing what a function changes on the Python side, where JAX runs it only once."""

import inspect
import random
from typing import Any

import jax
import numpy as np

from dilated_jax.options import is_ours

DEPTH = 4


def users_methods(cls: type) -> dict[str, Any]:
    """The functions of a class that are neither the package's nor pydantic's, by name."""
    return {
        name: function
        for name, member in inspect.getmembers_static(cls)
        if inspect.isfunction(function := getattr(member, "__wrapped__", member))
        and not (is_ours(function) or name.startswith("__"))
        and not function.__module__.startswith("pydantic")
    }


def global_generators() -> Any:
    return _snapshot(np.random.get_state(legacy=False), DEPTH), random.getstate()


def surroundings(owner: Any) -> dict[str, Any]:
    """What `owner` holds and what its methods read from outside, by name, to compare later."""
    held = _attributes(owner) | (getattr(owner, "__pydantic_private__", None) or {})
    shared = {name: x for name, x in vars(type(owner)).items() if not name.startswith("__")}
    named = {f"self.{name}": value for name, value in (shared | held).items()}
    for function in users_methods(type(owner)).values():
        named |= {name: function.__globals__.get(name) for name in function.__code__.co_names}
        named |= inspect.getclosurevars(function).nonlocals
    return {name: _snapshot(value, DEPTH) for name, value in named.items()}


def _attributes(value: Any) -> dict[str, Any]:
    if inspect.ismodule(value) or inspect.isclass(value) or inspect.isroutine(value):
        return {}
    return dict(getattr(value, "__dict__", {}))


def _snapshot(value: Any, depth: int) -> Any:
    if isinstance(value, jax.core.Tracer):
        return object()  # equal to nothing: a traced value must not be kept
    if isinstance(value, np.ndarray | np.generic):
        return value.tobytes()
    if isinstance(value, str | int | float):
        return repr(value)
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if depth == 0 or isinstance(value, jax.Array):
        return None
    if isinstance(value, list | tuple | set):
        return [_snapshot(item, depth - 1) for item in value]
    items = value if isinstance(value, dict) else _attributes(value)
    return {key: _snapshot(item, depth - 1) for key, item in items.items()}
