"""The tabular learner beside the C baseline, on all cores."""

import tempfile
from pathlib import Path

import numpy as np

import dilated_jax as dj
from benchmarks.baseline import c_seeds, run_c_baseline
from benchmarks.command import measure
from benchmarks.report import episodes_a_second, print_table

REPEATS = 3


def tabular(length: float) -> None:
    cases = [
        ("3, 3, 2", dj.mdps.random(3, 3, 2), 256, 100_000),
        ("5, 5, 3", dj.mdps.random(5, 5, 3), 256, 10_000),
        ("10, 10, 4", dj.mdps.random(10, 10, 4), 128, 2000),
        ("8, 32, 4", dj.mdps.random(8, 32, 4), 32, 1000),
        ("FrozenLake", dj.mdps.from_gymnasium("FrozenLake-v1", 10), 32, 2000),
    ]
    rows = []
    for name, mdp, seeds, episodes in cases:
        episodes = max(1, round(episodes * length))
        cold = None
        with tempfile.TemporaryDirectory() as folder:
            for scale in (1, 0.05):
                ours, theirs = [], []
                for _ in range(REPEATS):
                    ours.append(measure(Path(folder), mdp, episodes, seeds, scale))
                    theirs.append(run_c_baseline(mdp, episodes, c_seeds(seeds // 4), scale))
                cold = cold or ours[0]  # the rest find its compiled program
                speed = max(episodes_a_second(run.results) for run in ours)
                c_speed = max(run["episodes_per_second"] for run in theirs)
                loss = ours[0].results["learner_loss"].isel(episode=-1).mean().item()
                warm = [run for run in ours if run is not cold]
                wall = min(run.wall for run in warm)
                rows.append(
                    {
                        "H, S, A": name,
                        "seeds × T": f"{seeds} × {episodes:,}",
                        "scale": scale,
                        "episodes/s": f"{speed:,.0f}",
                        "C": f"{c_speed:,.0f}",
                        "ratio": f"**{speed / c_speed:.1f}**",
                        "with start-up": f"{seeds * episodes / wall / c_speed:.1f}",
                        "compile": f"{cold.results.attrs['compile_seconds']:.1f} s",
                        "warm start": f"{min(run.first_episode for run in warm):.1f} s",
                        "peak": f"{max(run.peak_gb for run in [cold, *ours]):.2f} GB",
                        "loss ÷ C's": f"{loss / np.mean(theirs[0]['total_loss']):.4f}",
                    }
                )
    print_table(f"dilated-jax run on {cold.results.attrs['device']}, beside C", rows)


def scaling(length: float) -> None:
    mdp, episodes, rows = dj.mdps.random(5, 5, 3), max(1, round(5000 * length)), []
    with tempfile.TemporaryDirectory() as folder:
        measure(Path(folder), mdp, 100, 256)  # fills the cache, so that compiling hides no memory
        runs = {
            size: measure(Path(folder), mdp, *size)
            for size in [(episodes, 256), (10 * episodes, 256), (episodes, 2560)]
        }
    base = runs[episodes, 256]
    for (episodes, seeds), run in runs.items():
        rows.append(
            {
                "seeds × T": f"{seeds} × {episodes:,}",
                "run time": f"{run.results.run_seconds / base.results.run_seconds:.1f}×",
                "peak memory": f"{run.peak_gb / base.peak_gb:.2f}×",
            }
        )
    print_table("Ten times the work, at 5, 5, 3", rows)
