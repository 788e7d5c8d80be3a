"""How the cost of a tabular episode grows with each size, and what it is with few seeds."""

import functools
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure

import dilated_jax as dj
from benchmarks.baseline import c_seeds, run_c_baseline
from benchmarks.report import episodes_a_second, print_table
from dilated_jax.experiment.figures import line_style

BASE = {"H": 5, "S": 5, "A": 3, "seeds": 128}
AXES = {
    "S": [2, 3, 5, 7, 8, 12, 17, 24, 32, 48, 64],
    "seeds": [1, 2, 4, 16, 50, 128, 1024, 4096],
    "H": [2, 5, 6, 10, 20],
    "A": [3, 8, 16],
}
FEW_SEEDS = {(5, 5, 3): 50_000, (6, 9, 3): 10_000, (10, 10, 4): 3000, (8, 32, 4): 1000}  # episodes
SCALE, TURNS = 0.05, 3


@functools.cache
def microseconds(shape: tuple[int, int, int], seeds: int, episodes: int) -> tuple[float, float]:
    """Ours and C's, for an episode of one seed."""
    mdp = dj.mdps.random(*shape)
    learner = dj.learners.Tabular(preset="paper", confidence_scale=SCALE)
    ours, theirs = [], []
    for _ in range(TURNS):
        results = dj.run(mdp, learner, episodes=episodes, seeds=seeds, records=10)
        baseline = run_c_baseline(mdp, episodes, min(seeds, c_seeds(seeds // 16)), SCALE)
        ours.append(episodes_a_second(results))
        theirs.append(baseline["episodes_per_second"])
    return 1e6 / median(ours), 1e6 / median(theirs)


def cost(H: int, S: int, A: int, seeds: int, length: float) -> tuple[float, float]:
    """Runs are long enough to leave the first epochs."""
    seeds = seeds if S <= 12 and H <= 10 else seeds // 4
    episodes = max(1, round(length * max(1000, min(50_000, 1e9 / (seeds * H**2 * S**2 * A)))))
    return microseconds((H, S, A), seeds, episodes)


def few_seeds(length: float) -> None:
    dj.use_all_cores()
    rows = []
    for shape, episodes in FEW_SEEDS.items():
        episodes = max(1, round(length * episodes))
        row = {"H, S, A": str(shape)[1:-1], "T": f"{episodes:,}"}
        for name, seeds in [("one seed", 1), ("two seeds", 2)]:
            ours, c = microseconds(shape, seeds, episodes)
            row |= {f"{name}, episodes/s": f"{1e6 / ours:,.0f}", name: f"**{c / ours:.1f}**"}
        rows.append(row)
    print_table(f"Few seeds at scale {SCALE}: speed, and its ratio to C's", rows)


def sweep(length: float) -> None:
    dj.use_all_cores()
    figure = Figure((11, 3), layout="constrained")
    for axes, (name, sizes) in zip(figure.subplots(1, len(AXES)), AXES.items(), strict=True):
        costs = [cost(**BASE | {name: size}, length=length) for size in sizes]
        for index, label in enumerate(["dilated-jax", "C"]):
            axes.loglog(
                sizes, [c[index] for c in costs], marker="o", ms=3, label=label, **line_style(index)
            )
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:.0f}")
        axes.set_xlabel(name)
        axes.grid(alpha=0.25)
        ratios = {
            str(size): f"{c / ours:.1f}" for size, (ours, c) in zip(sizes, costs, strict=True)
        }
        print_table(f"Speed over C's, by {name}", [{name: "ratio", **ratios}])
    figure.axes[0].set_ylabel("µs an episode")
    figure.axes[0].legend(frameon=False)
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/sweep.png", dpi=130)
