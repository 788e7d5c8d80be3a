"""Options, arrays and source code as plain values, which outlast an upgrade as no trace does.

The first two releases knew users' code by this alone, and their folders are compared with it.
"""

import functools
import hashlib
import inspect
import os
from typing import Any

import jax
import numpy as np

from dilated_jax.learners.stored import without_keys
from dilated_jax.options import is_ours
from dilated_jax.readers.files import read_array

STORED_AS = {"f": "<f4", "i": "<i8", "u": "<i8"}
LIBRARIES = ("dilated_jax", "jax", "jaxlib", "numpy", "optax", "chex", "pydantic")


def digest_arrays(*arrays: Any, begun: Any = None) -> str:
    """Floats are compared in float32, so that another machine's last bits do not count."""
    digest = begun or hashlib.sha256()
    for array in (np.asarray(without_keys(array)) for array in arrays):
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array, STORED_AS.get(array.dtype.kind)).tobytes())
    return digest.hexdigest()[:16]


def describe(value: Any, depth: int = 4) -> Any:
    """Plain values as they are, arrays by digest, and code by its source and its data."""
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, os.PathLike):
        try:
            return digest_arrays(read_array(value, "policy"))
        except ValueError:  # not an array, but a place that the code has some other use for
            return None
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return None if str(value.dtype) == "object" else digest_arrays(value)
    if depth == 0:
        return None
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords], depth + 1)
    if inspect.ismethod(value):
        return describe([value.__func__, value.__self__], depth + 1)
    if isinstance(value, list | tuple):
        return [describe(item, depth - 1) for item in value]
    if inspect.ismodule(value):
        return value.__name__
    code = value if inspect.isfunction(value) or isinstance(value, type) else type(value)
    library = _is_library(code)
    if inspect.isfunction(value):
        captured = inspect.getclosurevars(value)
        defaults = {"defaults": value.__defaults__, **(value.__kwdefaults__ or {})}
        data = (
            captured.nonlocals if library else {**_globals(value), **captured.nonlocals} | defaults
        )
    elif library and callable(value) and (value is code or hasattr(value, "__wrapped__")):
        data = {"__wrapped__": getattr(value, "__wrapped__", None)}
    else:
        data = value if isinstance(value, dict) else getattr(value, "__dict__", {})
    head = {"library": True} if library else {"code": source(code)}
    return head | {str(k): describe(v, depth - 1) for k, v in data.items()}


def methods(cls: type) -> list[Any]:
    """A user's methods, inherited ones too. A notebook keeps their source, but not a class's."""
    found = inspect.getmembers_static(cls, inspect.isfunction)
    theirs = (f for _, f in found if not is_ours(f) and not f.__module__.startswith("pydantic"))
    return [describe(function, 2) for function in theirs]


def source(code: Any) -> str:
    """The package's own code may change between releases without changing the experiment."""
    if is_ours(code):
        return ""
    try:
        return hashlib.sha256(inspect.getsource(code).encode()).hexdigest()[:16]
    except (OSError, TypeError):
        return code.__qualname__


def _is_library(code: Any) -> bool:
    """Its source changes with an upgrade, so only the data that it was given counts."""
    return (code.__module__ or "").partition(".")[0] in LIBRARIES


def _globals(function: Any) -> dict[str, Any]:
    codes = [function.__code__]
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)
    names = (name for code in codes for name in code.co_names)
    return {name: function.__globals__[name] for name in names if name in function.__globals__}
