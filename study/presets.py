"""How the factors of `practical` were chosen: 36 settings a learner, on MDPs of seeds below 100.

Run `python -m study.presets [KIND ...]`.
"""

import itertools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import dilated_jax as dj
from dilated_jax import learners, mdps


def grid(**axes: Any) -> list[dict[str, float]]:
    return [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]


def tabular(learner: type) -> Callable[..., Any]:
    def build(mdp: dj.MDP, T: int, name: str, eta: float, gamma: float, **rest: float) -> Any:
        unit = 1 / math.sqrt(mdp.horizon * T)
        return learner(name=name, eta=eta * unit, gamma=gamma * unit, **rest)

    return build


def ucbvi(mdp: dj.MDP, T: int, name: str, bonus_scale: float) -> Any:
    return learners.UCBVI(name=name, bonus_scale=bonus_scale)


def linear_q(mdp: dj.MDP, T: int, name: str, eta: float, gamma: float, beta: float) -> Any:
    unit = 1 / (mdp.horizon * math.sqrt(T))
    return learners.LinearQ(name=name, eta=eta * unit, gamma=gamma, beta=beta * unit)


def linear_mdp(mdp: dj.MDP, T: int, name: str, eta: float, **rest: float) -> Any:
    learner = learners.LinearMDP()
    epoch = learner.resolve(dj.Problem.from_mdp(mdp, T, learner.needs)).W
    return learners.LinearMDP(name=name, eta=eta * math.sqrt(epoch / T) / mdp.horizon, **rest)


TABULAR_MDPS = [
    mdps.random(3, 3, 2, seed=1),
    mdps.random(4, 4, 3, seed=2),
    mdps.combination_lock(5, 3, seed=3),
    mdps.combination_lock(7, 2, seed=4),
    mdps.river_swim(6, 3),
]
LINEAR_MDPS = [
    mdps.low_rank(3, 20, 4, 4, seed=1),
    mdps.low_rank(3, 20, 4, 4, concentration=1, seed=78),  # nearly dependent features
    mdps.low_rank(3, 20, 4, 8, seed=3),
    mdps.low_rank(3, 20, 4, 8, concentration=1, seed=42),  # likewise
    mdps.feature_lock(4, 3, 3, seed=5),
]
RATES = grid(eta=[0.5, 1, 2, 4, 8, 16], gamma=[0.03, 0.1, 0.3, 1, 3, 10])

# For each kind: how to build it, its settings, its MDPs and T.
SEARCHES: dict[str, tuple[Callable[..., Any], list[dict[str, float]], list[dj.MDP], int]] = {
    "tabular": (
        tabular(learners.Tabular),
        grid(eta=[0.5, 1, 2, 4], gamma=[0.1, 0.3, 1], bonus_scale=[0.01, 0.03, 0.1]),
        TABULAR_MDPS,
        30_000,
    ),
    "pomd": (tabular(learners.POMD), RATES, TABULAR_MDPS, 30_000),
    "uob_reps": (tabular(learners.UOBREPS), RATES, TABULAR_MDPS, 30_000),
    "ucbvi": (ucbvi, grid(bonus_scale=np.geomspace(1e-4, 1, 36)), TABULAR_MDPS, 30_000),
    "linear_q": (
        linear_q,
        grid(eta=[3, 4, 6, 8], gamma=[1e-4, 3e-4, 1e-3], beta=[0.03, 0.1, 0.3]),
        LINEAR_MDPS,
        20_000,
    ),
    "linear_mdp": (
        linear_mdp,
        grid(eta=[20, 30, 45, 60], beta=[1e-4, 3e-4, 1e-3], exploration=[0.01, 0.03, 0.1]),
        LINEAR_MDPS,
        500_000,
    ),
}


def search(kind: str) -> pd.DataFrame:
    """Each setting's relative regret on each MDP, best mean first."""
    build, settings, problems, episodes = SEARCHES[kind]
    scores = {}
    for number, mdp in enumerate(problems):
        entrants = [build(mdp, episodes, str(i), **setting) for i, setting in enumerate(settings)]
        results = dj.run(mdp, entrants, episodes=episodes, seeds=2, records=1)
        scores[f"mdp {number}"] = dj.summarize(results)["relative_regret"]
    table = pd.DataFrame(settings).assign(**scores, mean=pd.DataFrame(scores).mean(axis=1))
    return table.sort_values("mean")


if __name__ == "__main__":
    dj.use_all_cores()
    for kind in sys.argv[1:] or SEARCHES:
        print(kind, search(kind).head(10).round(4).to_string(index=False), sep="\n", flush=True)
