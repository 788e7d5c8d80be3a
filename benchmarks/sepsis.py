"""ICU-Sepsis (Choudhary, Gupta and Thomas, 2024), whose rows are long and very uneven."""

import importlib.util
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

import dilated_jax as dj
from benchmarks.command import measure
from benchmarks.report import episodes_a_second, median_seconds, print_table

HORIZON, SEEDS, EPISODES = 20, 16, 500
PUBLISHED_EPISODES = 500_000


def installed() -> bool:
    found = importlib.util.find_spec("icu_sepsis") is not None
    if not found:
        print("ICU-Sepsis is skipped. To run it: pip install --no-deps icu-sepsis\n")
    return found


def _asset(name: str) -> Path:
    """Only the package's tables are read, so it is never imported."""
    package: Any = importlib.util.find_spec("icu_sepsis")
    return Path(package.origin).parent / "envs/assets" / name


def table(name: str) -> np.ndarray:
    with np.load(_asset("dynamics.npz")) as data:
        return data[name]


def admissible_mdp() -> dj.MDP:
    """As its authors play it. H = 100 gives the values of their 500 steps to within 0.0001."""
    lines = _asset("admissible_actions.txt").read_text().splitlines()[1:]
    available = [np.isin(range(25), list(map(int, line.split()))) for line in lines]
    given: Any = {"rewards": table("r_mat"), "start": table("d_0"), "available": available}
    given |= dict.fromkeys(["axes", "reward_axes"], "state action next")
    return dj.MDP(table("tx_mat"), horizon=100, **given)


def learn(mdp: dj.MDP, learner: Any, episodes: int, seeds: int) -> Any:
    """With a record for every 1,000 episodes of the published length."""
    return dj.run(mdp, learner, episodes=episodes, seeds=seeds, records=500, feedback="sampled")


def backward_pass(rows: csr_array, rewards: np.ndarray) -> np.ndarray:
    """The optimal values, by value iteration in SciPy. This is the unit of time."""
    values = np.zeros(len(rewards))
    for _ in range(HORIZON):
        values = (rewards + (rows @ values).reshape(rewards.shape)).max(1)
    return values


def sepsis(length: float) -> None:
    if not installed():
        return
    transitions, start = table("tx_mat"), table("d_0")
    rewards = np.einsum("xay,xay->xa", transitions, table("r_mat"))
    matrix = csr_array(transitions.reshape(-1, len(start)))
    episodes, rows = max(1, round(EPISODES * length)), []
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "mdp.npz"), transitions=transitions, rewards=rewards, start=start)
        del transitions  # a child's peak memory starts from its parent's size
        for kind in ("predictive", "watchful"):
            one_pass = median_seconds(lambda: backward_pass(matrix, rewards))
            run = measure(
                Path(folder),
                f"episodes = {episodes}\nseeds = {SEEDS}\nrecords = 5\n"
                f'mdp = {{ file = "mdp.npz", horizon = {HORIZON} }}\n'
                f'learner = [{{ kind = "{kind}" }}]\n',
            )
            seconds = 1 / episodes_a_second(run.results)
            rows.append(
                {
                    "learner": kind,
                    "an episode of a seed": f"{1e3 * seconds:.1f} ms",
                    "a pass in SciPy": f"{1e3 * one_pass:.1f} ms",
                    "passes": f"**{seconds / one_pass:.2f}**",
                    "peak": f"{run.peak_gb:.2f} GB",
                }
            )
    best = start @ backward_pass(matrix, rewards)
    sizes = f"{matrix.nnz:,} nonzeros, best return {best:.6f}"
    print_table(f"ICU-Sepsis at H = {HORIZON} ({sizes}), {SEEDS} seeds × {episodes:,}", rows)
