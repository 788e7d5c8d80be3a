"""Reproduce the tables of docs/performance.md."""

import subprocess
import sys
from typing import Literal

import cyclopts

from benchmarks import machine
from benchmarks.agent import agent
from benchmarks.held import held, held_sepsis
from benchmarks.inside import profile
from benchmarks.linear import linear, resampling
from benchmarks.linear_predictive import linear_predictive
from benchmarks.precision import precision
from benchmarks.predictive import predictive
from benchmarks.pure import instances, simulate
from benchmarks.quick import quick
from benchmarks.rivals import rivals
from benchmarks.sepsis import sepsis
from benchmarks.sweep import few_seeds, sweep
from benchmarks.tabular import scaling, tabular
from benchmarks.variants import variants
from benchmarks.waiting import waiting
from benchmarks.watchful import watchful

FIRST = (tabular, few_seeds, predictive, waiting, variants)
OTHERS = (agent, sweep, scaling, profile, linear, linear_predictive, resampling, precision)
PARTS = {
    part.__name__: part
    for part in (
        *FIRST,
        *OTHERS,
        watchful,
        rivals,
        sepsis,
        held,
        held_sepsis,
        simulate,
        instances,
        quick,
    )
}
Part = Literal[*PARTS]


def main(*parts: Part, length: float = 1.0, avx2: bool = False) -> None:
    """Measure speed and memory on JAX's default backend. Run nothing else meanwhile.

    Args:
        parts: The parts to run; tabular, few_seeds, predictive, waiting and variants by default.
            On a GPU or TPU, quick checks the results against the CPU's and prints one table.
        length: A factor on every run's episodes.
        avx2: Hold XLA's and the C compiler's code to AVX2, on a processor with AVX-512.
            Libraries of matrix products still choose for themselves.
    """
    if avx2:
        machine.hold_to_avx2()
    if len(parts) == 1:
        print(f"On {machine.description()}:\n", flush=True)
        return PARTS[parts[0]](length)
    for part in parts or [part.__name__ for part in FIRST]:
        # A process each, so that no part holds an accelerator's memory while another runs.
        subprocess.run([sys.executable, "-m", "benchmarks", part, f"--length={length}"], check=True)


cyclopts.run(main)
