"""A whole loop as one kernel, for a batch so small that starting kernels is most of its time.

XLA does this itself to small loops, but only a flag for the whole process says how small. A marked
call has the same effect in one program. It can hold no barrier, scatter, sort or library call.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax

from dilated_jax.batching.lanes import set_xla_metadata
from dilated_jax.batching.rules import COSTS

# True while tracing and compiling such a program.
one_kernel = jax.make_user_context(False)
# The mark is no public interface of XLA's, so it is used only in releases where it was seen to pay.
AVAILABLE = set_xla_metadata is not None and (0, 10, 1) <= jax.__version_info__ < (0, 13)

OTHERS = """cond custom_jvp_call custom_vmap_call dot_general dynamic_update_slice iota jit
optimization_barrier random_bits random_fold_in random_seed random_unwrap random_wrap scan
shift_right_logical split stack unstack while"""
ALLOWED = {*COSTS, *OTHERS.split()}


class NeedsSeveralKernels(Exception):
    """The loop has an operation that is not known to compile within one kernel."""


def joined(loop: Callable[..., Any]) -> Callable[..., Any]:
    """`loop`, which under `one_kernel` is compiled as one."""
    if not one_kernel.value:
        return loop
    call = jax.jit(loop)

    def marked(*arguments: Any) -> Any:
        from dilated_jax.batching.analysis import pruned

        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            if others := set(_operations(pruned(call.trace(*arguments).jaxpr).jaxpr)) - ALLOWED:
                raise NeedsSeveralKernels(others)
            return call(*arguments)

    return marked


def _operations(jaxpr: Any) -> Iterator[str]:
    from jax.extend.core import jaxprs_in_params  # only the lanes may rely on JAX's internals

    for equation in jaxpr.eqns:
        yield equation.primitive.name
        if any(0 in getattr(variable.aval, "shape", ()) for variable in equation.outvars):
            yield "an empty array"  # on which XLA aborts
        for inner in jaxprs_in_params(equation.params):
            yield from _operations(inner)
