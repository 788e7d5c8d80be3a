"""ICU-Sepsis (Choudhary, Gupta and Thomas, 2024) by `play` on its own environment, and by `run`.

Usage: python -m study.live_sepsis [SEED ...]. It needs `pip install icu-sepsis`.
"""

from typing import Any

import cyclopts
import gymnasium
import numpy as np
from scipy.sparse import csr_array

import dilated_jax as dj
from benchmarks.report import print_table

HORIZON, ACTIONS = 100, 25
LEARNER = dj.learners.Watchful(hold=True, outcomes=True)


def admissible(observation: int, info: dict) -> list[bool]:
    return [action in info["admissible_actions"] for action in range(ACTIONS)]


def exact_return(tables: dict, policy: np.ndarray) -> float:
    """The policy is cut down to the admissible actions, as `play` does in a state that is new."""
    states = len(tables["d_0"])
    moves = csr_array(tables["tx_mat"].reshape(-1, states))
    rewards = np.einsum("xay,xay->xa", tables["tx_mat"], tables["r_mat"])
    values = np.zeros(states)
    for chances in policy[::-1, :states] * tables["available"]:
        q = rewards + (moves @ values).reshape(rewards.shape)
        values = (chances * q).sum(1) / chances.sum(1)
    return float(tables["d_0"] @ values)


def by_play(env: Any, tables: dict, episodes: int, seed: int) -> tuple[float, np.ndarray]:
    options: Any = {"horizon": HORIZON, "reward_range": (0, 1), "mask": admissible}
    played = dj.play(env, LEARNER, episodes=episodes, seed=seed, **options)
    return played.returns.mean(), played.agent.policy


def by_run(env: Any, tables: dict, episodes: int, seed: int) -> tuple[float, np.ndarray]:
    known: Any = dict.fromkeys(["axes", "reward_axes"], "state action next")
    known |= {"start": tables["d_0"], "available": tables["available"], "horizon": HORIZON}
    mdp = dj.MDP(tables["tx_mat"], rewards=tables["r_mat"], **known)
    results = dj.run(mdp, LEARNER, episodes=episodes, seeds=[seed], records=1, feedback="sampled")
    return dj.summarize(results)["mean_return"].item(), results["final_policy"].values[0, 0, 0]


def main(*seeds: int, episodes: int = 30_000) -> None:
    """Print the mean return while learning and the final policy's exact one, for each seed."""
    env: Any = gymnasium.make("icu_sepsis:Sepsis/ICU-Sepsis-v2")
    tables, rows = env.unwrapped.dynamics, []
    tables["available"] = np.array(
        [np.isin(range(ACTIONS), x) for x in tables["admissible_actions"]]
    )
    for seed in seeds or (0, 1, 2):
        row = {"seed": str(seed)}
        for way, learn in (("play", by_play), ("run", by_run)):
            mean, policy = learn(env, tables, episodes, seed)
            row[f"{way}, while learning"] = f"{mean:.3f}"
            row[f"{way}, final policy"] = f"{exact_return(tables, policy):.3f}"
        rows.append(row)
    uniform = exact_return(tables, np.ones((HORIZON, *tables["available"].shape)))
    print_table(f"ICU-Sepsis, {episodes:,} episodes; the uniform policy has {uniform:.3f}", rows)


if __name__ == "__main__":
    cyclopts.run(main)
