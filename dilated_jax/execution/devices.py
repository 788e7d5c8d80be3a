"""Cores, devices and hosts."""

import ipaddress
import os
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from dilated_jax.errors import HostLostError, InputError
from dilated_jax.limits import host_memory
from dilated_jax.simulation.compiler import add_start_up_flags

RUNS = PartitionSpec("runs")
SHARED = PartitionSpec()


@contextmanager
def _among_hosts() -> Iterator[None]:
    counts = Counter(device.process_index for device in jax.devices())
    if len(set(counts.values())) > 1:
        each = ", ".join(f"{count} in process {index}" for index, count in sorted(counts.items()))
        raise InputError(
            f"the processes have unequal numbers of devices: {each}; give all the same number, "
            f"on CPUs with JAX_NUM_CPU_DEVICES={min(counts.values())}"
        )
    try:
        yield
    except (ValueError, jax.errors.JaxRuntimeError) as error:
        raise HostLostError(f"lost contact with another process: {error}") from error


def use_all_cores() -> None:
    """Give JAX one CPU device a core, over which runs are then spread.

    It also adds a flag to `XLA_FLAGS` that speeds up small batches. Both settings are global, so
    call it before anything is computed. What is already configured is left alone.
    """
    add_start_up_flags()
    forced = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if forced or jax.config.values["jax_num_cpu_devices"] > 0:
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        jax.config.update("jax_num_cpu_devices", cores or 1)
    except RuntimeError:
        if jax.default_backend() == "cpu" and jax.local_device_count() < (cores or 1):
            raise InputError(
                "JAX has already started, and its devices cannot change. Restart Python (in a "
                "notebook, the kernel) and call use_all_cores() first, or skip the call: "
                "everything works without it, on fewer cores"
            ) from None


def join_hosts(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """JAX detects what is not given."""
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    address = None if coordinator is None else _listening_address(coordinator)
    try:
        jax.distributed.initialize(
            coordinator, processes, process_id, coordinator_bind_address=address
        )
    except ValueError as error:
        raise InputError(
            f"cannot find the other hosts ({error}); "
            "give --coordinator, --processes and --process-id"
        ) from None


def _listening_address(coordinator: str) -> str | None:
    """None means every interface: on its own host, a name often stands for loopback alone."""
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise InputError(f"--coordinator is {coordinator!r}; give HOST:PORT, such as node0:7777")
    if host.lower() != "localhost":
        try:
            ipaddress.ip_address(host.strip("[]"))
        except ValueError:
            return None
    return coordinator


def mesh(count: int | None = None) -> Mesh:
    """Over the first `count` devices, or all."""
    return Mesh(np.array(jax.devices()[:count]), ("runs",))


def over_runs(local: Callable[..., Any], specs: tuple, devices: Mesh) -> Any:
    """`local`, on each device's share of the runs."""
    return jax.shard_map(local, mesh=devices, in_specs=specs, out_specs=RUNS, check_vma=False)


def place(tree: Any, spec: PartitionSpec, devices: Mesh | None = None) -> Any:
    """Put arrays that every host holds whole onto the devices."""
    sharding = NamedSharding(devices or mesh(), spec)
    if jax.process_count() == 1:
        return jax.device_put(tree, sharding)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), tree
    )


def gather(tree: Any) -> Any:
    """Whole NumPy views, on every host, of arrays that are spread over runs."""
    if jax.process_count() == 1:
        return jax.tree.map(np.asarray, tree)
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


def device_memory(sharing: int) -> float:
    """The bytes that one device may use for a piece, if so many share the host's memory."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return agree(statistics.get("bytes_limit", host_memory() / sharing) / 2)
