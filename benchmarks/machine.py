"""The instruction set that both programs are compiled for."""

import os
import platform
import re

import numpy as np

# NumPy's names for what a processor has, widest first.
FEATURES = {"AVX-512": {"AVX512F", "X86_V4"}, "AVX2": {"AVX2", "X86_V3"}, "NEON": {"ASIMD"}}
TO_AVX2 = {"XLA_FLAGS": "--xla_cpu_max_isa=AVX2", "CFLAGS": "-mno-avx512f"}


def widest() -> str:
    """The processor's widest vector instructions."""
    simd = np.show_config("dicts")["SIMD Extensions"]
    found = {*simd.get("baseline", ()), *simd.get("found", ())}
    return next((name for name, marks in FEATURES.items() if marks & found), platform.machine())


def hold_to_avx2() -> None:
    """Hold XLA and the C compiler to AVX2, here and in child processes. JAX must not have begun."""
    if not widest().startswith("AVX"):
        raise SystemExit(f"--avx2 needs a processor with AVX2, and this one has {widest()}")
    for name, flag in TO_AVX2.items():
        os.environ[name] = f"{os.environ.get(name, '')} {flag}".strip()


def description() -> str:
    """The cores, their instruction set, and any limit that the environment sets on it."""
    flags = " ".join(os.environ.get(name, "") for name in TO_AVX2)
    limits = re.findall(r"(?<!\S)(?:--xla_cpu_max_isa=|-m)\S+", flags)
    held = f", held by {' and '.join(limits)}" if limits else ""
    return f"{os.cpu_count()} CPU cores with {widest()}{held}"
