"""Inside the compiled program: where its time goes."""

import re
import tempfile
from collections import Counter
from pathlib import Path

import jax
import numpy as np

import dilated_jax as dj
from benchmarks.report import print_table
from dilated_jax.execution.plan import Plan, Settings
from dilated_jax.execution.runner import Runner

# Each operation goes to the first stage whose `jax.named_scope` it carries.
STAGES = ("occupancy_bounds", "backup", "epochs", "counts", "weights", "sampling", "evaluation")
CASES = {
    (3, 3, 2): (256, 20_000),
    (5, 5, 3): (256, 5000),
    (10, 10, 4): (128, 1000),
    (8, 32, 4): (32, 500),
}
TRACED_EPISODES = 64
ENCLOSING = ("while", "cond", "call", "end:")  # events whose time is that of the operations inside


def shares(shape: tuple[int, int, int], seeds: int, episodes: int) -> Counter[str]:
    learner = dj.learners.Tabular(preset="paper", confidence_scale=0.05)
    plan = Plan(
        dj.mdps.random(*shape),
        [learner],
        [dj.adversaries.Fixed()],
        Settings(episodes=episodes, seeds=seeds),
    )
    runner = Runner(plan)
    (program,), (size,) = runner.programs, runner.piece_sizes
    runs = np.c_[np.zeros(size, int), np.arange(size)]
    carry, _ = program.advance(program.start(runs), 0, episodes)
    jax.block_until_ready(carry)
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(program.advance(carry, episodes, episodes + TRACED_EPISODES))
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    text = program.executables["chunk", size].as_text()
    scopes = dict(re.findall(r'%(\S+) = .*op_name="([^"]*)"', text))
    times: Counter[str] = Counter()
    for event in (e for plane in trace.planes for line in plane.lines for e in line.events):
        if "hlo_op" in dict(event.stats) and not event.name.startswith(ENCLOSING):
            path = scopes.get(event.name, "").split("/")
            times[next((stage for stage in STAGES if stage in path), "other")] += event.duration_ns
    return times


def profile(length: float) -> None:
    dj.use_all_cores()
    rows = []
    for shape, (seeds, episodes) in CASES.items():
        times = shares(shape, seeds, max(1, round(episodes * length)))
        row = {s.replace("_", " "): f"{times[s] / times.total():.0%}" for s in (*STAGES, "other")}
        rows.append({"H, S, A": str(shape)[1:-1], **row})
    print_table("Share of an episode's time", rows)
