"""Trace a function for one run, and replay its operations with the lanes last.

The replay also decides which results to `materialize`: those that XLA would compute more than once.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal

from dilated_jax.batching.analysis import (
    carried,
    count_readers,
    depends,
    is_elementwise,
    pruned,
    repeats,
    unstacked,
)
from dilated_jax.batching.lanes import (
    LONGEST_CHAIN,
    coming_lanes,
    materialize,
    scan_layers,
    uses_references,
)
from dilated_jax.batching.rules import (
    BARRIERS,
    CALLS,
    COSTS,
    HEAVY,
    LIGHT,
    REDUCTIONS,
    RULES,
    covered,
    elementwise,
)

MOST_SLICED = 64  # operations, which a reduction traces once for each slice


class Value(NamedTuple):
    array: Any
    batched: bool
    cost: int = 0  # the operations an element that wait to be fused into a consumer
    recipe: tuple[Any, list["Value"]] | None = None  # the elementwise equation and its operands


def in_lanes(function: Callable[..., Any], arrays: list[Any], batched: list[bool]) -> Any:
    """`function` of the arrays, of which those that are `batched` have lanes."""
    pairs = list(zip(arrays, batched, strict=True))
    lanes = next(x.shape[-1] for x, wide in pairs if wide)
    one_run = [
        jax.ShapeDtypeStruct(x.shape[: x.ndim - wide], x.dtype, weak_type=jax.typeof(x).weak_type)
        for x, wide in pairs
    ]
    with coming_lanes(lanes):
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*one_run)
    replay, inputs = _Replay(lanes), [Value(*pair) for pair in pairs]
    if uses_references(jaxpr):
        results = lax.map(
            lambda x: function(*x), [jnp.moveaxis(replay.widen(x), -1, 0) for x in inputs]
        )
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), results)
    if jaxpr.effects:  # printing and the like
        return _by_vmap(function, inputs)
    outputs = replay.run(pruned(jaxpr), inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), map(replay.widen, outputs))


def _by_vmap(function: Callable[..., Any], inputs: list[Value], axis: int = 0) -> Any:
    axes = [axis if x.batched else None for x in inputs]
    arrays = [jnp.moveaxis(x.array, -1, axis) if x.batched else x.array for x in inputs]
    return jax.vmap(function, axes, -1)(*arrays)


class _Replay(NamedTuple):
    lanes: int

    def widen(self, value: Value) -> Any:
        if value.batched:
            return value.array
        shape = jnp.shape(value.array)
        return lax.broadcast_in_dim(value.array, (*shape, self.lanes), range(len(shape)))

    def run(self, closed: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = closed.jaxpr
        readers = count_readers(jaxpr)
        known = {v: Value(c, False) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)}

        def write(variables: Sequence[Any], values: Sequence[Value]) -> None:
            for variable, value in zip(variables, values, strict=True):
                reused = (readers.get(variable, 0) - 1) * value.cost > LIGHT
                known[variable] = _stored(value) if reused else value

        def read(variable: Any, repeated: bool = False) -> Value:
            if isinstance(variable, Literal):
                return Value(variable.val, False)
            if repeated:
                known[variable] = _stored(known[variable])
            return known[variable]

        write(jaxpr.invars, inputs)
        for equation in jaxpr.eqns:
            with jax.named_scope(str(equation.source_info.name_stack)):
                operands = [read(v, repeats(equation, v)) for v in equation.invars]
                if equation.primitive.name in REDUCTIONS and not _sliceable(operands[0]):
                    operands = [read(equation.invars[0], True)]
                write(equation.outvars, self.apply(equation, operands))
        return [read(variable) for variable in jaxpr.outvars]

    def apply(self, equation: Any, operands: list[Value]) -> list[Value]:
        primitive, params, name = equation.primitive, equation.params, equation.primitive.name
        arrays, batched = [x.array for x in operands], [x.batched for x in operands]
        if name in CALLS:
            return self.run(params[CALLS[name]], operands)
        if name in BARRIERS:
            return list(map(Value, materialize(arrays), batched))

        def bind(*arrays: Any) -> list[Any]:
            with equation.ctx.manager:
                results = primitive.bind(*arrays, **primitive.get_bind_params(params))
            return results if primitive.multiple_results else [results]

        if not any(batched):
            return [Value(result, False) for result in bind(*arrays)]
        if name == "scan" and params["length"]:
            return self.scan(equation, operands)
        if name == "while":
            return self.loop(params["cond_jaxpr"], params["body_jaxpr"], operands)
        if not covered(equation):
            return [Value(result, True) for result in _by_vmap(bind, operands)]
        if name in REDUCTIONS:
            return [self.reduce(equation, operands[0])]
        recipe = (equation, operands) if is_elementwise(equation) else None
        rule = elementwise if recipe else RULES.get(name)
        results = rule(equation, self.lanes, operands) if rule else None
        if results is None:
            # JAX's rule for a cast to a wider type takes the last axis for the one to consume.
            results = _by_vmap(bind, operands, 0 if name == "bitcast_convert_type" else -1)
        cost = COSTS[name] + sum(x.cost for x in operands) if name in COSTS else 0
        return [Value(result, True, cost, recipe) for result in jax.tree.leaves(results)]

    def reduce(self, equation: Any, value: Value) -> Value:
        pairwise, along = REDUCTIONS[equation.primitive.name]
        for axis in sorted(equation.params["axes"], reverse=True):
            size = value.array.shape[axis]
            if value.cost and size <= LONGEST_CHAIN and value.recipe:
                parts = (self.part(value, axis, index) for index in range(size))
                array = functools.reduce(pairwise, parts).squeeze(axis)
            else:
                array = along(_stored(value).array, axis)
            value = Value(array, True, HEAVY)
        return value

    def part(self, value: Value, axis: int, index: int) -> Any:
        """One slice of a value, made from slices of what is stored: only that form vectorises."""
        if value.cost and value.recipe:
            equation, operands = value.recipe
            parts = [Value(self.part(x, axis, index), x.batched) for x in operands]
            return elementwise(equation, self.lanes, parts)
        if jnp.ndim(value.array) == value.batched:  # a scalar
            return value.array
        return lax.index_in_dim(value.array, min(index, value.array.shape[axis] - 1), axis)

    def scan(self, equation: Any, operands: list[Value]) -> list[Value]:
        body = equation.params["jaxpr"]
        size = unstacked(equation.outvars, body.jaxpr.outvars)
        first_table = unstacked(equation.invars, body.jaxpr.invars)
        constants, tables = operands[: first_table - size], operands[first_table:]
        carry = self.widened(body, constants, operands[len(constants) : first_table], tables)

        def step(arrays: list[Any], h: Any) -> tuple[list[Any], list[Any]]:
            rows = [Value(jnp.asarray(table.array)[h], table.batched) for table in tables]
            results = self.run(body, [*constants, *_refill(carry, arrays), *rows])
            return self.like(carry, results), [self.widen(x) for x in results[size:]]

        length, reverse = equation.params["length"], equation.params["reverse"]
        arrays, stacked = scan_layers(step, [x.array for x in carry], length, reverse)
        return _refill(carry, arrays) + [Value(array, True) for array in stacked]

    def loop(self, test: ClosedJaxpr, body: ClosedJaxpr, operands: list[Value]) -> list[Value]:
        """Go on while any run does, and hold the others still."""
        size = len(body.jaxpr.outvars)
        for_test = operands[: len(test.jaxpr.invars) - size]
        for_body = operands[len(for_test) : len(operands) - size]
        carry = self.widened(body, for_body, operands[len(operands) - size :], [])
        (uneven,) = depends(test.jaxpr, [x.batched for x in for_test + carry])
        if uneven:
            carry = [Value(self.widen(x), True) for x in carry]

        def going(arrays: list[Any]) -> Any:
            return self.run(test, for_test + _refill(carry, arrays))[0].array

        def step(arrays: list[Any]) -> list[Any]:
            new = self.like(carry, self.run(body, for_body + _refill(carry, arrays)))
            hold = functools.partial(jnp.where, materialize(going(arrays)))
            return list(map(hold, new, arrays)) if uneven else new

        arrays = lax.while_loop(lambda c: jnp.any(going(c)), step, [x.array for x in carry])
        return _refill(carry, arrays)

    def widened(
        self, body: ClosedJaxpr, before: list[Value], carry: list[Value], after: list[Value]
    ) -> list[Value]:
        """The carry, with lanes wherever the loop will make the runs differ."""
        flags = [[x.batched for x in values] for values in (before, carry, after)]
        pairs = zip(carry, carried(body.jaxpr, *flags[:2], after=flags[2]), strict=True)
        return [Value(self.widen(x), True) if wide else x for x, wide in pairs]

    def like(self, carry: list[Value], results: list[Value]) -> list[Any]:
        pairs = zip(carry, results, strict=False)
        return [self.widen(new) if old.batched else new.array for old, new in pairs]


def _stored(value: Value) -> Value:
    return Value(materialize(value.array), True) if value.cost else value


def _sliceable(value: Value) -> bool:
    if value.recipe and 0 < value.cost <= MOST_SLICED:
        return all(map(_sliceable, value.recipe[1]))
    return not value.cost


def _refill(values: list[Value], arrays: Sequence[Any]) -> list[Value]:
    return [Value(array, value.batched) for value, array in zip(values, arrays, strict=True)]
