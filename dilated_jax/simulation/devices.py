"""Cores, devices and hosts."""

import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from dilated_jax.errors import HostLostError, InputError
from dilated_jax.limits import host_memory

RUNS = PartitionSpec("runs")
SHARED = PartitionSpec()


@contextmanager
def _among_hosts() -> Iterator[None]:
    try:
        yield
    except (ValueError, jax.errors.JaxRuntimeError) as error:
        raise HostLostError(f"lost contact with another process: {error}") from error


def use_all_cores() -> None:
    """Give JAX one CPU device a core, over which runs are then spread.

    This changes a global JAX setting, so call it before anything is computed. A device count
    that is already configured is left alone.
    """
    forced = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if forced or jax.config.values["jax_num_cpu_devices"] > 0:
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        jax.config.update("jax_num_cpu_devices", cores or 1)
    except RuntimeError:
        raise InputError("call use_all_cores() before JAX computes anything") from None


def mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("runs",))


def place(tree: Any, spec: PartitionSpec) -> Any:
    """Put arrays that every host holds whole onto the devices."""
    sharding = NamedSharding(mesh(), spec)
    if jax.process_count() == 1:
        return jax.device_put(tree, sharding)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, np.asarray(x).__getitem__), tree
    )


def gather(tree: Any) -> Any:
    """Whole NumPy copies, on every host, of arrays that are spread over runs."""
    if jax.process_count() == 1:
        return jax.tree.map(np.array, tree)
    with _among_hosts():
        return multihost_utils.process_allgather(tree, tiled=True)


def is_leader() -> bool:
    return jax.process_index() == 0


def agree(value: float) -> float:
    """The leader's value, for decisions that hang on a clock: hosts must stay in step."""
    if jax.process_count() == 1:
        return value
    with _among_hosts():
        return float(multihost_utils.broadcast_one_to_all(np.float32(value)))


def check_same_everywhere(what: str, description: str) -> None:
    if jax.process_count() > 1:
        with _among_hosts():
            digests = multihost_utils.process_allgather(np.uint32(zlib.crc32(description.encode())))
        if len(np.unique(digests)) > 1:
            raise InputError(f"the processes see different {what}")


def by_leader(action: Callable[[], Any]) -> None:
    """Run `action` on the first host alone. If it fails, every host stops."""
    failed = True
    try:
        if is_leader():
            action()
        failed = False
    finally:
        failed = bool(agree(failed))
    if failed:
        raise InputError("process 0 stopped; its message gives the cause")


def device_memory() -> float:
    """The bytes that one device may use for a piece of the batch."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return agree(statistics.get("bytes_limit", host_memory() / jax.local_device_count()) / 2)
