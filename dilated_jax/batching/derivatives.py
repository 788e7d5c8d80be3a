"""Clear refusals of the derivatives that a batch in lanes does not have."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from dilated_jax.errors import InputError


def forward_only(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, which holds a loop over episodes."""

    def jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        moving = [i for i, x in enumerate(tangents) if not isinstance(x, _ZERO)]

        def of_moving(*values: Any) -> Any:
            given = dict(zip(moving, values, strict=True))
            return function(*(given.get(i, x) for i, x in enumerate(primals)))

        _, change = jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])
        marked = [x if x.dtype == jax.float0 else _no_transpose.bind(x) for x in change]
        return function(*primals), marked

    call = jax.custom_jvp(function)
    call.defjvp(jvp, symbolic_zeros=True)
    return call


def without_derivative(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, a kernel whose shortcuts would give a wrong derivative."""

    def refuse(*_: Any) -> NoReturn:
        raise InputError(
            "a run of this learner has no derivative; compare values of an option under jax.vmap, "
            "or differentiate the functions of dilated_jax.kernels"
        )

    call = jax.custom_jvp(function)
    call.defjvp(refuse)
    return call


def _refuse_transpose(*_: Any) -> NoReturn:
    raise InputError(
        "simulate and Game.advance keep no past episodes, so they have no reverse derivative; "
        "use jax.jacfwd, or a lax.scan of Game.step"
    )


_ZERO = jax.custom_derivatives.SymbolicZero
_no_transpose = Primitive("no_transpose")
_no_transpose.def_impl(lambda x: x)
_no_transpose.def_abstract_eval(lambda x: x)
ad.deflinear2(_no_transpose, _refuse_transpose)
batching.defvectorized(_no_transpose)
mlir.register_lowering(_no_transpose, lambda _, x: [x])
