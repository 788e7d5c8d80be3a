"""Runs that gain nothing from lanes, and so play one after another, as unbatched code."""

from collections.abc import Callable
from typing import Any

import jax

from dilated_jax.batching.lanes import coming_lanes, plain_vmap, set_xla_metadata
from dilated_jax.batching.one_kernel import AVAILABLE

_alone = jax.make_user_context(False)


def one_by_one(function: Callable[[], Any]) -> Any:
    """`function()`, which a `vmap` runs in a loop over its batch."""
    with _alone(True), coming_lanes(1):
        call, arrays = _closed(function)
    return jax.custom_batching.sequential_vmap(call)(arrays)


def one_kernel_if_alone(function: Callable[[], Any]) -> Any:
    """`function()`, a chain of look-ups, for each of which one run would wait on a kernel."""
    if not (_alone.value and AVAILABLE):
        return function()
    with plain_vmap(True):  # one kernel holds no barriers
        call, arrays = _closed(function)
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(call)(arrays)


def _closed(function: Callable[[], Any]) -> tuple[Callable[[list], Any], list]:
    """The function, with the arrays that it closes over as its argument."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()

    def call(arrays: list) -> Any:
        results = jax.core.eval_jaxpr(closed.jaxpr, arrays)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call, list(closed.consts)
