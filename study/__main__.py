"""Reproduce the figures and tables of docs/study.md."""

import time
from pathlib import Path
from typing import Literal

import cyclopts

import dilated_jax as dj
from benchmarks.report import print_table
from dilated_jax.cli import cache_compilations
from study.cost import cost
from study.linear import linear
from study.locks import locks
from study.rates import rates
from study.tournament import tournament

PARTS = {part.__name__: part for part in (rates, locks, tournament, cost, linear)}


def main(
    *parts: Literal["rates", "locks", "tournament", "cost", "linear"],
    out: Path = Path("out/study"),
    quick: bool = False,
) -> None:
    """Print the study's tables and draw its figures.

    Args:
        parts: The parts to run; all by default.
        out: The folder for the figures.
        quick: Use tiny sizes, which only show that the code runs.
    """
    dj.use_all_cores()
    cache_compilations()
    out.mkdir(parents=True, exist_ok=True)
    for name in parts or PARTS:
        began = time.monotonic()
        for title, table in PARTS[name](out, quick):
            print_table(title, table.reset_index().to_dict("records"))
        print(f"{name} took {time.monotonic() - began:.0f} s\n", flush=True)


cyclopts.run(main)
