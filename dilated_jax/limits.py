"""Sizes past which a run is refused before anything is allocated."""

from contextlib import suppress
from pathlib import Path

import psutil

from dilated_jax.errors import InputError

MOST_EPISODES = 2_000_000_000  # counts are 32-bit integers
MOST_SEEDS = 10_000_000
MOST_OPERATIONS = 1e16  # for one seed: weeks of one core


def host_memory() -> int:
    """Bytes of memory on this machine, or in this container or cluster job if that has less."""
    sizes = [psutil.virtual_memory().total]
    with suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().rpartition("::")[2].strip())
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):
                sizes.append(int(Path(f"/sys/fs/cgroup{level}/memory.max").read_text()))
    return min(sizes)


def check_memory(what: str, size: float, mend: str, available: float | None = None) -> None:
    available = host_memory() / 2 if available is None else available
    if size > available:
        raise InputError(
            f"{what} would take about {size / 1e9:.3g} GB, "
            f"over the limit of {available / 1e9:.3g} GB; {mend}"
        )
