"""Building and running the C programs."""

import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from dilated_jax import MDP

FLAGS = ("-O3", "-march=native", "-ffast-math", "-fopenmp")


def run_c(source: str, sizes: dict[str, int], data: bytes, *arguments: object) -> dict[str, Any]:
    """Compile `source` for these sizes, run it on a file of `data`, and parse what it prints."""
    with tempfile.TemporaryDirectory() as folder:
        program, file = Path(folder, "program"), Path(folder, "data.bin")
        file.write_bytes(data)
        definitions = [f"-D{name}={size}" for name, size in sizes.items()]
        flags = [*FLAGS, *os.environ.get("CFLAGS", "").split(), *definitions]
        compiler, path = os.environ.get("CC", "cc"), Path(__file__).with_name(source)
        subprocess.run([compiler, *flags, path, "-o", program, "-lm"], check=True)
        return json.loads(subprocess.check_output([program, file, *map(str, arguments)]))


def c_seeds(seeds: int) -> int:
    """About `seeds`, but as many for every core. More would not change C's speed."""
    cores = os.cpu_count() or 1
    return cores * max(1, seeds // cores)


def run_c_baseline(mdp: MDP, episodes: int, seeds: int, confidence_scale: float) -> dict[str, Any]:
    data = mdp.transitions.astype("f").tobytes() + mdp.losses[0].astype("f").tobytes()
    sizes = dict(zip("HSA", mdp.shape, strict=True))
    return run_c("tabular.c", sizes, data, episodes, seeds, confidence_scale)


def run_c_predictive(mdp: MDP, episodes: int, seeds: int) -> dict[str, Any]:
    """For an MDP that is the same in every layer."""
    rows = mdp.transitions[0]
    slots = int((rows > 0).sum(-1).max())
    successors = np.argsort(rows == 0, -1, kind="stable")[..., :slots]
    floats = np.take_along_axis(rows, successors, -1), mdp.losses[0, 0], mdp.start
    data = successors.astype("i4").tobytes() + b"".join(x.astype("f").tobytes() for x in floats)
    sizes = dict(zip("HSAK", (*mdp.shape, slots), strict=True))
    return run_c("predictive.c", sizes, data, episodes, seeds)
