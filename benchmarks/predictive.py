"""The predictive learner beside its C baseline, on Gymnasium's tasks and on a large grid."""

import tempfile
from pathlib import Path
from statistics import median

import numpy as np

import dilated_jax as dj
from benchmarks.baseline import c_seeds, run_c_predictive
from benchmarks.command import measure
from benchmarks.report import episodes_a_second, print_table

SEEDS, TURNS = 64, 3
LAKE = ["SFFFF", "FHFFH", "FFFHF", "HFFFF", "FFHFG"]
TASKS: dict[str, tuple[str, dict, int, int]] = {
    "FrozenLake 4×4": ("FrozenLake-v1", {}, 20, 10_000),
    "FrozenLake 5×5": ("FrozenLake-v1", {"desc": LAKE}, 25, 5000),
    "FrozenLake 8×8": ("FrozenLake8x8-v1", {}, 60, 1500),
    "CliffWalking": ("CliffWalking-v1", {}, 20, 5000),
    "Taxi": ("Taxi", {}, 25, 1500),
    "rainy Taxi": ("Taxi", {"is_rainy": True}, 25, 1000),
}
GRID = 'mdp = { kind = "gridworld", horizon = 30, rows = 100, columns = 100 }'


def predictive(length: float) -> None:
    dj.use_all_cores()
    rows = []
    for name, (environment, options, horizon, episodes) in TASKS.items():
        mdp = dj.mdps.from_gymnasium(environment, horizon, **options)
        episodes, ours, theirs = round(episodes * length), [], []
        for _ in range(TURNS):
            results = dj.run(
                mdp, dj.learners.Predictive(), episodes=episodes, seeds=SEEDS, records=10
            )
            baseline = run_c_predictive(mdp, episodes, c_seeds(SEEDS // 8))
            ours.append(episodes_a_second(results))
            theirs.append(baseline["episodes_per_second"])
        regrets = results["regret"][..., -1].mean().item()
        c_regrets = np.mean(baseline["total_loss"]) - results["best_loss"][..., -1].mean().item()
        rows.append(
            {
                "task": name,
                "H, S, A": str(mdp.shape)[1:-1],
                "T": f"{episodes:,}",
                "episodes/s": f"{median(ours):,.0f}",
                "C": f"{median(theirs):,.0f}",
                "ratio": f"**{np.median(np.divide(ours, theirs)):.1f}**",
                "regret ÷ C's": f"{regrets / c_regrets:.2f}",
            }
        )
    print_table(f"The predictive learner with {SEEDS} seeds, beside C", rows)

    with tempfile.TemporaryDirectory() as folder:
        text = f'episodes = 30\nrecords = 3\n{GRID}\nlearner = [{{ kind = "predictive" }}]'
        run = measure(Path(folder), text)
    row = {"episodes/s": f"{episodes_a_second(run.results):.0f}", "peak": f"{run.peak_gb:.2f} GB"}
    print_table("A gridworld of 10,000 states at H = 30, with 16 seeds", [row])
