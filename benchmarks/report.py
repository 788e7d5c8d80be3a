"""Timing, and tables in Markdown."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax

from dilated_jax.experiment.tables import FORMATS


def print_table(title: str, rows: list[dict[str, Any]]) -> None:
    lines: Any = [list(rows[0]), *(row.values() for row in rows)]
    print(f"**{title}**\n\n{FORMATS['markdown'].join(lines)}\n", flush=True)


def median_seconds(function: Callable[[], Any], budget: float = 1.0) -> float:
    """The median of the calls within about `budget` seconds, after one to warm up."""
    jax.block_until_ready(function())
    times: list[float] = []
    while sum(times) < budget:
        began = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def episodes_a_second(results: Any) -> float:
    """Over all runs, compilation left out."""
    runs = results["regret"].isel(episode=-1).size
    return runs * int(results["episode"][-1]) / results.attrs["run_seconds"]
