"""Learning by stepping alone, against the best return and against `run` on the table."""

from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import pandas as pd

import dilated_jax as dj
from study import blackjack
from study.common import Tables, fresh_seeds, interval

SEEDS = 3
# The horizon, the episodes and the range of a step's reward.
TABLES = {"FrozenLake-v1": (20, 10_000, (0, 1)), "Taxi": (25, 3000, (-10, 20))}
HANDS, LONGEST_HAND = 80_000, 6


def exact_return(mdp: dj.MDP, policy: np.ndarray | None = None) -> float:
    """Of `policy`, or of the best one."""
    low, high = mdp.reward_range
    values = np.zeros(mdp.states)
    for h in reversed(range(mdp.horizon)):
        q = high - (high - low) * mdp.losses[0, h] + mdp.transitions[h] @ values
        values = q.max(1) if policy is None else (policy[h] * q).sum(1)
    return float(mdp.start @ values)


def on_a_table(name: str, learner: Any, episodes: int, seeds: list[int]) -> dict[str, dict]:
    horizon, _, extent = TABLES[name]
    mdp = dj.mdps.from_gymnasium(name, horizon)
    low, high = mdp.reward_range
    results = dj.run(mdp, learner, episodes=episodes, seeds=seeds, records=1, feedback="sampled")
    means = high * horizon - (high - low) * results["learner_loss"].values.ravel() / episodes
    outcomes = {"run": (means, results["final_policy"].values[0, 0])}
    identity = max(key for key in gymnasium.registry if key.startswith(name))
    # Taxi's masks are help that `run` does not get.
    ways = {"play": lambda *_: None} | ({"play, with masks": None} if name == "Taxi" else {})
    for way, mask in ways.items():
        options = {"episodes": episodes, "horizon": horizon, "reward_range": extent}
        plays = [
            dj.play(identity, learner, seed=seed, mask=mask, progress=False, **options)
            for seed in seeds
        ]
        outcomes[way] = [x.returns.mean() for x in plays], [x.agent.policy for x in plays]
    return {
        f"{name.partition('-')[0]}, {way}": row(
            horizon, episodes, means, [exact_return(mdp, x) for x in policies], exact_return(mdp)
        )
        for way, (means, policies) in outcomes.items()
    }


def on_blackjack(learner: Any, episodes: int, seeds: list[int]) -> dict[str, dict]:
    options = {"episodes": episodes, "horizon": LONGEST_HAND, "reward_range": (-1, 1)}
    plays = [dj.play("Blackjack-v1", learner, seed=x, progress=False, **options) for x in seeds]
    finals = [
        blackjack.expected_return(LONGEST_HAND, lambda h, x, p=p: p.agent.policy[h, p.state(x), 1])
        for p in plays
    ]
    means, best = [x.returns.mean() for x in plays], blackjack.expected_return(21)
    return {"Blackjack, play": row(LONGEST_HAND, episodes, means, finals, best)}


def row(horizon: int, episodes: int, means: Any, finals: Any, best: float) -> dict[str, str]:
    return {
        "H": str(horizon),
        "T": f"{episodes:,}",
        "mean while learning": interval(means),
        "final policy": interval(finals),
        "best": f"{best:.3f}",
    }


def stepping(out: Path, quick: bool) -> Tables:
    learner = dj.learners.Uniform() if quick else dj.learners.Watchful()
    seeds = fresh_seeds(2 if quick else SEEDS)
    rows = on_blackjack(learner, 10 if quick else HANDS, seeds)
    for name, (_, episodes, _) in list(TABLES.items())[: 1 if quick else None]:
        rows |= on_a_table(name, learner, 10 if quick else episodes, seeds)
    yield "Returns by stepping", pd.DataFrame(rows).T.rename_axis("task")
