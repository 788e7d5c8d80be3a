"""GeometricResampling beside NumPy and C, and whole episodes of the linear learners."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import dilated_jax as dj
from benchmarks.baseline import run_c
from benchmarks.report import episodes_a_second, median_seconds, print_table
from dilated_jax.execution import devices
from dilated_jax.kernels.matrices import matmul
from dilated_jax.learners import LinearMDP, LinearQ
from dilated_jax.simulation.compiler import compile_tuned

N, GAMMA = 256, 0.01
SERIES = {4: 1024, 16: 256, 64: 64, 256: 16}
TURNS = 5  # the rivals alternate, so that each meets the same noise of a shared machine


def literal(features: np.ndarray) -> np.ndarray:
    """One series as the paper prints it, with a full matrix product for each sample."""
    product = series = identity = np.eye(features.shape[-1], dtype=features.dtype)
    for phi in features:
        product = product @ (identity - (GAMMA * identity + np.outer(phi, phi)) / 2)
        series = series + product
    return series / 2


def on_all_devices(function: Any, batch: np.ndarray, tuned: bool = True) -> Callable[[], Any]:
    """A call of `vmap(function)`, compiled with or without the runner's XLA options."""
    specs: Any = {"in_specs": devices.RUNS, "out_specs": devices.RUNS, "check_vma": False}
    placed = devices.place(batch, devices.RUNS)
    jitted = jax.jit(jax.shard_map(jax.vmap(function), mesh=devices.mesh(), **specs))
    return functools.partial(compile_tuned(jitted, placed) if tuned else jitted, placed)


def resampling(length: float) -> None:
    dj.use_all_cores()
    rng, count = np.random.default_rng(0), jax.device_count()
    square = rng.random((count, 2048, 2048), np.float32)
    peak = 2 * count * 2048**3 / median_seconds(on_all_devices(lambda x: matmul(x, x), square), 10)

    def kernel(features: jax.Array) -> jax.Array:
        return dj.kernels.geometric_resampling(features[None], GAMMA)

    rows = []
    for d, series in SERIES.items():
        series = -(-series // count) * count
        features = rng.dirichlet(np.ones(d), (series, N)).astype(np.float32)
        ours = [on_all_devices(kernel, features, tuned) for tuned in (True, False)]
        turns = []
        for _ in range(TURNS):
            theirs = run_c("resampling.c", {"D": d, "N": N}, features.tobytes(), series, GAMMA)
            turns.append([theirs["seconds"], *map(median_seconds, ours)])
        c_seconds, seconds, plain = np.median(turns, 0)
        checksum = np.asarray(ours[0](), float).sum()
        np.testing.assert_allclose(checksum, theirs["checksum"], rtol=1e-2)
        numpy_seconds = series * median_seconds(lambda one=features[0]: literal(one))
        rows.append(
            {
                "d": d,
                "series": series,
                "samples/s": f"{series * N / seconds:,.0f}",
                "over NumPy": f"{numpy_seconds / seconds:.0f}",
                "over C": f"**{c_seconds / seconds:.1f}**",
                "over C, plain jit": f"{c_seconds / plain:.1f}",
                "share of peak": f"{4 * d**2 * series * N / seconds / peak:.0%}",
            }
        )
    print_table(f"Resampling, N = {N}; the matrix-product peak is {peak / 1e9:.0f} GFLOP/s", rows)


def linear(length: float) -> None:
    dj.use_all_cores()

    def speed(mdp: Any, learner: Any, episodes: int) -> str:
        results = dj.run(mdp, learner, episodes=round(episodes * length), seeds=16, records=1)
        return f"{episodes_a_second(results):,.0f}"

    sizes: Any = {"N": 256, "M0": 16, "N0": 16}
    rows = []
    for d in (4, 8, 32):
        finite, continuous = dj.mdps.low_rank(3, 100, 4, d), dj.mdps.continuous_low_rank(3, 4, d)
        rows.append(
            {
                "d": d,
                "linear_q, S = 100": speed(finite, LinearQ(N=256), 500),
                "linear_q, S = 100, N = 1024": speed(finite, LinearQ(N=1024), 500),
                "linear_mdp, S = 100": speed(finite, LinearMDP(**sizes), 20_000),
                "linear_mdp, continuous": speed(continuous, LinearMDP(**sizes), 20_000),
            }
        )
    print_table("Episodes a second, H = 3, A = 4, N = 256 unless stated, 16 seeds", rows)
    mdp = dj.mdps.continuous_low_rank(3, 4, 4)
    row = {str(k): speed(mdp, LinearMDP(**sizes), 256 + 512 * k) for k in (10, 100, 1000)}
    print_table("linear_mdp on continuous states, d = 4", [{"epochs": "episodes/s", **row}])
