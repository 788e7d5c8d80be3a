"""The linear predictive learner beside its NumPy version, its growth, and its memory."""

import os
import subprocess
import sys
import tempfile
import time
from statistics import median
from typing import Any

import jax
import numpy as np

import dilated_jax as dj
from benchmarks.report import print_table
from dilated_jax.execution import pieces
from dilated_jax.execution.plan import Plan, Settings
from dilated_jax.execution.program import Program
from dilated_jax.learners import LinearPredictive
from tests.reference import linear_predictive as literal

SEEDS, TURNS = 32, 5
FULL = 1056  # episodes that fill every sample here
SIZES = [(8, 3, 256), (32, 3, 256), (16, 3, 256), (8, 12, 256), (8, 3, 1024)]  # d, H, sample

MEMORY_RUN = """
import sys, dilated_jax as dj
dj.use_all_cores()
mdp, learner = dj.mdps.low_rank(3, 20, 4, 8), dj.learners.LinearPredictive()
dj.run(mdp, learner, episodes=int(sys.argv[1]), seeds=32)
"""


def compiled_seconds(mdp: dj.MDP, learner: LinearPredictive, episodes: int) -> float:
    """For one episode of one seed: the median of several stretches, with the sample full."""
    settings = Settings(episodes=FULL + TURNS * episodes, seeds=SEEDS)
    plan = Plan(mdp, [learner], [dj.adversaries.Fixed()], settings)
    program = Program(plan, plan.groups[0])
    size = pieces.fit(program)  # the runner plays the seeds so many at a time
    carry = program.start(np.c_[np.zeros(size, int), np.arange(size)])
    carry, _ = jax.block_until_ready(program.advance(carry, 0, FULL))
    times = []
    for first in range(FULL, plan.episodes, episodes):
        began = time.perf_counter()
        carry, _ = jax.block_until_ready(program.advance(carry, first, first + episodes))
        times.append(time.perf_counter() - began)
    return median(times) / (size * episodes)


def numpy_seconds(mdp: Any, learner: LinearPredictive, epochs: int) -> float:
    """The same for the NumPy version, which plays one seed and measures no regret."""
    c = learner.resolve(dj.Problem.from_mdp(mdp, FULL, learner.needs))
    theirs, rng = literal.LinearPredictive(mdp.features, c), np.random.default_rng(0)
    transitions = mdp.transitions

    def episode() -> Any:
        x, steps = 0, []
        for h in range(mdp.horizon):
            a = rng.choice(mdp.actions, p=theirs.policy(h, x))
            steps.append((x, a, mdp.losses[0, h, x, a]))
            x = rng.choice(mdp.states, p=transitions[h, x, a])
        return tuple(zip(*steps, strict=True))

    times = []
    for _ in range(FULL // c.epoch + epochs):
        began = time.perf_counter()
        theirs.learn([episode() for _ in range(c.epoch)], rng.random(c.sample_size + c.epoch))
        times.append(time.perf_counter() - began)
    return median(times[-epochs:]) / c.epoch


def peak_gb(episodes: int, cache: str) -> float:
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    process = subprocess.Popen([sys.executable, "-c", MEMORY_RUN, str(episodes)], env=environment)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError("the run whose memory was to be measured failed")
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def linear_predictive(length: float) -> None:
    # First, since a child's peak starts at its parent's. Compiling would hide the run's own peak,
    # so a short run fills a cache beforehand.
    lengths = [max(1, round(n * length)) for n in (100, 5000, 50_000)]
    with tempfile.TemporaryDirectory() as cache:
        peaks = [peak_gb(episodes, cache) for episodes in lengths]
    rows: list[dict[str, Any]] = [
        {"episodes": f"{n:,}", "peak GB": f"{peak:.3f}", "ratio": f"{peak / peaks[1]:.2f}"}
        for n, peak in zip(lengths[1:], peaks[1:], strict=True)
    ]
    print_table(f"Memory of linear_predictive, d = 8, {SEEDS} seeds", rows)

    dj.use_all_cores()
    rows, epochs = [], max(1, round(20 * length))
    for d, horizon, size in SIZES:
        mdp, learner = dj.mdps.low_rank(horizon, 20, 4, d), LinearPredictive(sample_size=size)
        ours = compiled_seconds(mdp, learner, epochs * learner.epoch)
        theirs = numpy_seconds(mdp, learner, TURNS * epochs)
        rows.append(
            {
                "d": d,
                "H": horizon,
                "sample": size,
                "episodes/s": f"{1 / ours:,.0f}",
                "NumPy": f"{1 / theirs:,.0f}",
                "over NumPy": f"**{theirs / ours:.0f}**",
            }
        )
    title = f"linear_predictive, S = 20, A = 4, {SEEDS} seeds on {jax.device_count()} devices"
    print_table(title, rows)
