"""How `vmap_last` replays single operations. Any other goes through `jax.vmap`, which is slower.

A rule takes the equation, the number of lanes and the operands. It is tried only on an equation
that is `covered`, and may still decline by returning None.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from dilated_jax.batching.lanes import greatest, least, total

LIGHT = 2  # the most operations that are cheaper to repeat than to store
HEAVY = 8
DTYPES = tuple(map(np.dtype, ["bool", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"]))

CHEAP = """abs add add_any and bitcast_convert_type ceil clamp convert_element_type copy eq floor ge
gt integer_pow is_finite le lt max min mul ne neg not or round select_n shift_left sign square
stop_gradient sub xor"""
DEAR = "cos div exp exp2 expm1 log log1p logistic pow rem rsqrt sin sqrt tanh"
VIEWS = "broadcast_in_dim reshape rev slice squeeze transpose"

ELEMENTWISE = dict.fromkeys(CHEAP.split(), 1) | dict.fromkeys(DEAR.split(), HEAVY)
REDUCTIONS: dict[str, tuple[Any, Any]] = {
    "reduce_sum": (lax.add, total),
    "reduce_min": (lax.min, least),
    "reduce_max": (lax.max, greatest),
    "reduce_and": (lax.min, least),
    "reduce_or": (lax.max, greatest),
}
# The operations that XLA fuses into their consumers, and what each costs an element.
COSTS = (
    ELEMENTWISE
    | dict.fromkeys(VIEWS.split(), 0)
    | dict.fromkeys([*REDUCTIONS, "gather", "concatenate"], HEAVY)
    | {"dynamic_slice": 1}
)
BARRIERS = ("barrier", "optimization_barrier")
# The operations that only call a function, and the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def covered(equation: Any) -> bool:
    """The rules are for arrays that are not empty, of booleans, integers or full-size floats."""
    arrays = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if equation.primitive.name in ("reduce_and", "reduce_or") and arrays[0].dtype != bool:
        return False  # on integers they work bit by bit
    return all(x.size > 0 and x.dtype in DTYPES for x in arrays)


def _own_shape(operand: Any) -> tuple[int, ...]:
    return jnp.shape(operand.array)[: -1 if operand.batched else None]


def _spread(operand: Any, lanes: int, shape: tuple[int, ...] | None = None) -> Any:
    """The operand with lanes, broadcast to `shape` if that is given."""
    own = _own_shape(operand)
    shape = own if shape is None else shape
    axes = (*range(len(own)), *[len(shape)] * operand.batched)
    if operand.batched and own == shape:
        return operand.array
    return lax.broadcast_in_dim(operand.array, (*shape, lanes), axes)


def elementwise(equation: Any, lanes: int, operands: list[Any]) -> Any:
    shape = lax.broadcast_shapes(*(_own_shape(x) for x in operands))
    return equation.primitive.bind(*(_spread(x, lanes, shape) for x in operands), **equation.params)


def _broadcast(equation: Any, lanes: int, operands: list[Any]) -> Any:
    shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    return lax.broadcast_in_dim(operands[0].array, (*shape, lanes), (*axes, len(shape)))


def _reshape(equation: Any, lanes: int, operands: list[Any]) -> Any:
    if equation.params.get("dimensions") is not None and equation.primitive.name == "reshape":
        return None
    return lax.reshape(operands[0].array, (*equation.outvars[0].aval.shape, lanes))


def _transpose(equation: Any, lanes: int, operands: list[Any]) -> Any:
    order = equation.params["permutation"]
    return lax.transpose(operands[0].array, (*order, len(order)))


def _join(equation: Any, lanes: int, operands: list[Any]) -> Any:
    """For operations that name their axes from the front, and so ignore one more at the end."""
    return equation.primitive.bind(*(_spread(x, lanes) for x in operands), **equation.params)


def _dynamic_slice(equation: Any, lanes: int, operands: list[Any]) -> Any:
    table, *starts = operands
    if not starts or any(start.batched for start in starts):
        return None
    sizes = (*equation.params["slice_sizes"], lanes)
    return equation.primitive.bind(table.array, *_corner(starts), slice_sizes=sizes)


def _dynamic_update(equation: Any, lanes: int, operands: list[Any]) -> Any:
    table, update, *starts = operands
    if not starts or any(start.batched for start in starts):
        return None
    return equation.primitive.bind(_spread(table, lanes), _spread(update, lanes), *_corner(starts))


def _corner(starts: list[Any]) -> list[Any]:
    """For the primitives: their `lax` functions would wrap a negative index a second time."""
    return [*(start.array for start in starts), jnp.zeros_like(starts[0].array)]


def _indexed(equation: Any, lanes: int, operands: list[Any]) -> Any:
    """Gather and scatter: shared indices take whole rows of lanes, and others one lane each."""
    (table, indices, *updates), params = operands, dict(equation.params)
    if not updates and not table.batched:
        return None
    # The dimension numbers of the two differ only in their names.
    window, collapsed, indexed, paired, index_paired = params["dimension_numbers"]
    last = equation.invars[0].aval.ndim
    if indices.batched:
        places = jnp.moveaxis(indices.array, -1, -2)
        paired, index_paired = (*paired, last), (*index_paired, places.ndim - 2)
    else:
        places = indices.array
        window = (*window, (equation.invars[2] if updates else equation.outvars[0]).aval.ndim)
    numbers = window, collapsed, indexed, paired, index_paired
    params["dimension_numbers"] = type(params["dimension_numbers"])(*numbers)
    if not updates:
        params["slice_sizes"] = (*params["slice_sizes"], 1 if indices.batched else lanes)
    params["indices_are_sorted"] &= not indices.batched
    table, *updates = (_spread(x, lanes) for x in (table, *updates))
    return equation.primitive.bind(table, places, *updates, **params)


RULES: dict[str, Callable[[Any, int, list[Any]], Any]] = {
    **dict.fromkeys(["concatenate", "split", "stack", "unstack"], _join),
    **dict.fromkeys(["gather", "scatter", "scatter-add"], _indexed),
    **dict.fromkeys(["reshape", "squeeze"], _reshape),
    "broadcast_in_dim": _broadcast,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "transpose": _transpose,
}
