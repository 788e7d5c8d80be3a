"""Checks on users' arrays and sizes. Each error names the array, the index and the mend."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dilated_jax.errors import InputError
from dilated_jax.limits import check_memory, host_memory
from dilated_jax.options import Count, Options, Share

# Rows typed to three decimals, or stored in float16, miss 1 by less than this.
ROW_ROUNDING = 5e-3
VALUE_ROUNDING = 1e-6


def is_traced(value: Any) -> bool:
    """Whether `jit`, `vmap` or their like hide its values, or those of an item of it."""
    if isinstance(value, list | tuple):
        return any(is_traced(item) for item in value if not isinstance(item, float | int))
    return isinstance(value, jax.core.Tracer)


def not_concrete(name: str) -> InputError:
    return InputError(
        f"{name} is traced, but must be concrete here; give it from outside jit and vmap. "
        "MDPs that differ in it can be built there, and mapped over with mdps.stack"
    )


def snapshot(value: Any) -> Any:
    """With copies of its NumPy arrays, for `same` to tell later whether they were edited."""
    if isinstance(value, tuple):
        return tuple(map(snapshot, value))
    return value.copy() if isinstance(value, np.ndarray) else value


def same(one: Any, other: Any) -> bool:
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(same, one, other))
    return one is other or (not is_traced((one, other)) and np.array_equal(one, other))


def numeric(name: str, array: Any) -> np.ndarray:
    try:
        array = np.asarray(array)
    except jax.errors.TracerArrayConversionError:
        raise not_concrete(name) from None
    except ValueError:
        raise InputError(f"{name} has rows of different lengths; pad them with zeros") from None
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real
    if not np.can_cast(array.dtype, np.float64, "same_kind"):
        raise InputError(f"{name} holds {array.dtype} values; it must hold real numbers")
    if array.size == 0:
        raise InputError(f"{name} is empty, with shape {array.shape}")
    return array.astype(np.float64)


def numeric_or_traced(name: str, array: Any) -> Any:
    return jnp.asarray(array, float) if is_traced(array) else numeric(name, array)


def one_of(**arguments: Any) -> tuple[str, Any]:
    given = [(name, value) for name, value in arguments.items() if value is not None]
    if len(given) != 1:
        *first, last = arguments
        raise InputError(f"give exactly one of {', '.join(first)} and {last}")
    return given[0]


def refuse_any(bad: np.ndarray, name: str, values: np.ndarray, problem: str) -> None:
    """Refuse the first entry marked `bad`; `{}` in `problem` stands for its value."""
    if bad.any():
        index = np.unravel_index(np.argmax(bad), bad.shape)
        where = f"[{', '.join(map(str, index))}]" if index else ""
        raise InputError(f"{name}{where} " + problem.format(f"{values[index]:.6g}"))


def finite(name: str, array: np.ndarray) -> np.ndarray:
    refuse_any(np.isnan(array), name, array, "is NaN; every entry must be a finite number")
    refuse_any(np.isinf(array), name, array, "is {}; every entry must be a finite number")
    return array


def distributions(name: str, array: np.ndarray) -> np.ndarray:
    """The rows, renormalised where rounding has moved their sums."""
    finite(name, array)
    refuse_any(array < -VALUE_ROUNDING, name, array, "is {}; probabilities cannot be negative")
    array = np.maximum(array, 0)
    sums = array.sum(-1)
    sum_to_one(name, sums)
    return array / sums[..., None]


def sum_to_one(name: str, sums: np.ndarray) -> None:
    problem = "sums to {}; it must sum to 1, so divide it by its sum"
    refuse_any(np.abs(sums - 1) > ROW_ROUNDING, name, sums, problem)


def unit_interval(name: str, array: np.ndarray) -> np.ndarray:
    outside = np.abs(finite(name, array) - 0.5) > 0.5 + VALUE_ROUNDING
    refuse_any(outside, name, array, "is {}; losses must lie in [0, 1], so rescale them")
    return np.clip(array, 0, 1)


def unit_norm(name: str, features: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(finite(name, features), axis=-1)
    problem = (
        "has norm {}; norms must be at most 1, "
        f"so divide all features by the largest norm, {norms.max():.6g}"
    )
    refuse_any(norms > 1 + 1e-3, name, norms, problem)
    return features / max(1.0, norms.max())


def wrong_shape(name: str, array: Any, expected: str) -> InputError:
    return InputError(f"{name} has shape {array.shape}; it must be {expected}")


def warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def some(items: Sequence[Any] | np.ndarray, most: int = 8) -> str:
    """The first few of `items`, for a message."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


class _Horizon(Options):
    horizon: Count


class _Discount(Options):
    discount: Share


def checked_discount(discount: Any) -> float:
    return 1.0 if discount is None else _Discount(discount=discount).discount


def checked_horizon(horizon: Any, layers: int | None = None) -> int:
    """`layers` is the number that the transitions have, if they differ by layer."""
    if horizon is None:
        if layers is None:
            raise InputError("transitions of shape [S, A, S] need a horizon of 1 or more; give one")
        return layers
    horizon = _Horizon(horizon=horizon).horizon
    if layers not in (None, horizon):
        raise InputError(f"horizon = {horizon}, but transitions has {layers} layers; omit horizon")
    return horizon


def check_table_size(
    horizon: int, states: int, actions: int, depth: int = 1, entries: int | None = None
) -> None:
    """`depth` counts each pair's features and loss tables, `entries` the stored probabilities."""
    number = 40  # bytes, with working copies on the host and the devices
    pairs = horizon * states * actions
    size = number * (pairs * depth + (pairs * states if entries is None else entries))
    available = min(host_memory() / 2, number * 2**31)  # entries have 32-bit indices
    what = f"an MDP with H = {horizon}, S = {states} and A = {actions}"
    check_memory(what, size, "make it smaller", available)


def checked_start(start: Any, states: int, first_layer: int) -> np.ndarray:
    start = numeric("start", np.arange(states) == 0 if start is None else start)
    if start.shape != (states,):
        expected = f"a distribution over the {states} states, such as np.eye({states})[state]"
        raise wrong_shape("start", start, expected)
    start = distributions("start", start)
    outside = (start > 0) & (np.arange(states) >= first_layer)
    refuse_any(outside, "start", start, "is {}, but layer_sizes leaves that state out")
    return start


def checked_layer_sizes(sizes: Any, horizon: int, states: int) -> tuple[int, ...]:
    if sizes is None:
        return (states,) * horizon
    sizes = numeric("layer_sizes", sizes)
    if sizes.shape != (horizon,):
        raise wrong_shape("layer_sizes", sizes, f"one size for each of {horizon} layers")
    bad = ~np.isin(sizes, np.arange(1, states + 1))
    refuse_any(bad, "layer_sizes", sizes, f"is {{}}; use whole numbers from 1 to {states}")
    return tuple(map(int, sizes))
