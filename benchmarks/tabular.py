"""The tabular learner beside the C baseline, on all cores."""

import tempfile
from pathlib import Path

import numpy as np

import dilated_jax as dj
from benchmarks.baseline import run_c_baseline
from benchmarks.command import measure
from benchmarks.report import episodes_a_second, print_table


def tabular(length: float) -> None:
    cases = [
        ("3, 3, 2", dj.mdps.random(3, 3, 2), 256, 100_000),
        ("5, 5, 3", dj.mdps.random(5, 5, 3), 256, 20_000),
        ("10, 10, 4", dj.mdps.random(10, 10, 4), 128, 2000),
        ("8, 32, 4", dj.mdps.random(8, 32, 4), 32, 1000),
        ("FrozenLake", dj.mdps.from_gymnasium("FrozenLake-v1", 10), 32, 2000),
    ]
    rows = []
    for name, mdp, seeds, episodes in cases:
        episodes = max(1, round(episodes * length))
        with tempfile.TemporaryDirectory() as folder:
            # The second run differs in a traced constant alone, so it finds the first's program.
            cold, warm = (measure(Path(folder), mdp, episodes, seeds, scale) for scale in (1, 0.05))
        for scale, ours, cache in [(1, cold, "cold"), (0.05, warm, "warm")]:
            theirs = run_c_baseline(mdp, episodes, seeds, scale)
            speed, c_speed = episodes_a_second(ours.results), theirs["episodes_per_second"]
            loss = ours.results["learner_loss"].isel(episode=-1).mean().item()
            rows.append(
                {
                    "H, S, A": name,
                    "seeds × T": f"{seeds} × {episodes:,}",
                    "scale": scale,
                    "episodes/s": f"{speed:,.0f}",
                    "C": f"{c_speed:,.0f}",
                    "ratio": f"**{speed / c_speed:.1f}**",
                    "cache": cache,
                    "compile": f"{ours.results.attrs['compile_seconds']:.1f} s",
                    "first episode": f"{ours.first_episode:.1f} s",
                    "ratio with start-up": f"{seeds * episodes / ours.wall / c_speed:.1f}",
                    "peak": f"{ours.peak_gb:.2f} GB",
                    "loss ÷ C's": f"{loss / np.mean(theirs['total_loss']):.4f}",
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
