"""Many small loops as one kernel, since starting each would take as long as its work.

XLA does this itself to small programs, but only a flag for the whole process says how small. A
marked call has the same effect. It can hold no scatter, sort or library call.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from dilated_jax.batching.barriers import AVAILABLE, compiled_as_it_stands
from dilated_jax.batching.rules import BARRIERS, COSTS, REDUCTIONS
from dilated_jax.batching.transform import takes_lanes

OTHERS = """cond custom_jvp_call custom_vmap_call dynamic_update_slice iota jit mark
random_bits random_fold_in random_seed random_unwrap random_wrap scan shift_right_logical split
shift_right_arithmetic stack unstack while"""
ALLOWED = {*BARRIERS, *COSTS, *OTHERS.split()}
LONGEST_SUM = 1024  # floats; XLA may hand a larger reduction to a library


def joined(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which a CPU runs as one kernel if it can."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        applied = functools.partial(function, *arguments, **options)
        if not (AVAILABLE and takes_lanes()):
            return applied()
        from dilated_jax.batching.analysis import pruned

        closed, shapes = jax.make_jaxpr(applied, return_shape=True)()

        traced: Any = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
        if set(_operations(pruned(closed).jaxpr)) <= ALLOWED:
            # Two calls, since XLA aborts if the outer one has an argument that nothing reads.
            traced = _marked(_marked(traced), xla_cpu_small_call="true")
        return jax.tree.unflatten(jax.tree.structure(shapes), traced(closed.consts))

    return call


def _marked(function: Callable[[list], list], **attributes: str) -> Callable[[list], list]:
    """`function` as a call that stays a call, and has these attributes."""

    def one_kernel(arrays: list) -> list:
        return function(arrays)

    pairs = ("inlineable", "false"), *attributes.items()
    return lambda arrays: [_mark.bind(x, attributes=pairs) for x in jax.jit(one_kernel)(arrays)]


def _lower_mark(context: Any, array: Any, attributes: tuple) -> Any:
    from jax.extend.mlir import ir

    if compiled_as_it_stands(context):
        found = getattr(array.owner, "attributes", {})
        if "callee" in found and "one_kernel" in str(found["callee"]):
            marks: Any = {name: ir.StringAttr.get(value) for name, value in attributes}
            found["mhlo.frontend_attributes"] = ir.DictAttr.get(marks)
    return [array]


def _operations(jaxpr: Any) -> Iterator[str]:
    from jax.extend.core import jaxprs_in_params  # only the lanes may rely on JAX's internals

    for equation in jaxpr.eqns:
        yield (name := equation.primitive.name)
        if any(0 in getattr(x.aval, "shape", ()) for x in (*equation.invars, *equation.outvars)):
            yield "an empty array"  # on which XLA aborts
        summed = equation.invars[0].aval if name in REDUCTIONS else None
        if summed and summed.size > LONGEST_SUM and jnp.issubdtype(summed.dtype, jnp.floating):
            yield "a library call"
        for inner in jaxprs_in_params(equation.params):
            yield from _operations(inner)


# An identity that marks the call before it. `vmap` and derivatives change that call, and drop it.
_mark = Primitive("mark")
_mark.def_impl(lambda array, attributes: array)
_mark.def_abstract_eval(lambda array, attributes: array)
ad.primitive_jvps[_mark] = lambda primals, tangents, attributes: (*primals, *tangents)
batching.primitive_batchers[_mark] = lambda arrays, axes, attributes: (*arrays, *axes)
mlir.register_lowering(_mark, lambda _, array, attributes: [array])
mlir.register_lowering(_mark, _lower_mark, platform="cpu", cacheable=False)
