"""Where and how an agent computes, and when it may be interrupted."""

import contextlib
import functools
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax

from dilated_jax.batching.lanes import target_backend
from dilated_jax.simulation.compiler import CPU_OPTIONS


@functools.cache
def _cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS has left it out
        return jax.local_devices()[0]


@contextlib.contextmanager
def on_the_cpu() -> Iterator[None]:
    """One run's episode is too little work to pay for a round trip to an accelerator."""
    with jax.default_device(_cpu()), target_backend(target_backend.value or _cpu().platform):
        yield


def to_the_cpu(tree: Any) -> Any:
    def move(x: Any) -> Any:
        elsewhere = isinstance(x, jax.Array) and x.devices() != {_cpu()}
        return jax.device_put(x, _cpu()) if elsewhere else x

    return jax.tree.map(move, tree)


def tuned_jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` with the options of `run`."""
    tuned = CPU_OPTIONS if _takes_the_options() else None
    return jax.jit(function, compiler_options=tuned, **options)


@functools.cache
def _takes_the_options() -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:  # XLA does not promise to keep them
        return False
    return _cpu().platform == "cpu"


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C takes effect after the block, unless it is pressed twice."""
    handler, caught = signal.getsignal(signal.SIGINT), []
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def defer(*arguments: Any) -> None:
        caught.append(arguments)
        signal.signal(signal.SIGINT, handler)

    signal.signal(signal.SIGINT, defer)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            handler(*caught[0])
