"""A barrier that holds under any options of XLA's, and copies nothing.

By default XLA's CPU backend drops `lax.optimization_barrier` before it fuses. It keeps its own
`add-dependency`, for which JAX has no function.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:  # a later JAX
    set_xla_metadata = None  # type: ignore[assignment]

# What is no public interface of XLA's is used only in the releases where it was seen to work.
AVAILABLE = set_xla_metadata is not None and (0, 10, 1) <= jax.__version_info__ < (0, 13)


def compiled_as_it_stands(context: Any) -> bool:
    """Whether what is being lowered goes to a known XLA, neither exported nor partitioned."""
    if not AVAILABLE or context.module_context.lowering_parameters.for_export:
        return False
    axes = context.module_context.axis_context
    if hasattr(axes, "manual_axes"):  # under `shard_map`
        return set(axes.mesh.axis_names) <= set(axes.manual_axes)
    return getattr(axes, "num_devices", None) == 1


def _lower_call(function: Callable[..., Any], context: Any, *arrays: Any) -> Any:
    """A call that stays a call, which XLA makes once all its arguments are stored."""

    def call(*arrays: Any) -> Any:
        with set_xla_metadata(inlineable="false"):
            return jax.jit(function)(arrays)

    results = jax.make_jaxpr(call)(*context.avals_in).out_avals
    return mlir.lower_fun(call)(context.replace(avals_out=results), *arrays)


def _lower(context: Any, *arrays: Any) -> Any:
    if not compiled_as_it_stands(context):
        return _lower_call(lax.optimization_barrier, context, *arrays)  # which copies them
    from jax.extend.mlir import ir
    from jax.extend.mlir.dialects import stablehlo

    if len(arrays) == 1:
        token = stablehlo.create_token()
    else:
        (token,) = _lower_call(lambda _: [lax.create_token()], context, *arrays)
    return [ir.Operation.create("mhlo.add_dependency", [x.type], [x, token]).result for x in arrays]


def _jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    return barrier_p.bind(*primals), list(tangents)


barrier_p = Primitive("barrier")
barrier_p.multiple_results = True
barrier_p.def_impl(lambda *arrays: list(map(jnp.asarray, arrays)))
barrier_p.def_abstract_eval(lambda *arrays: arrays)
ad.primitive_jvps[barrier_p] = _jvp
ad.primitive_transposes[barrier_p] = lambda cotangents, *_: cotangents
batching.primitive_batchers[barrier_p] = lambda arrays, axes: (barrier_p.bind(*arrays), axes)
mlir.register_lowering(barrier_p, lambda _, *arrays: arrays)
mlir.register_lowering(barrier_p, _lower, platform="cpu")
