"""The linear learners on MDPs that did not choose their presets, and with and without a bonus."""

import itertools
from pathlib import Path
from typing import Any

import pandas as pd

import dilated_jax as dj
from dilated_jax.learners import LinearMDP, LinearQ
from study.common import FRESH_MDP, Tables, fresh_seeds, interval, relative_regret

# S, d and the concentration, which brings features closer together as it grows.
FAMILIES = [(20, 4, 0.3), (20, 4, 1), (20, 8, 1), (60, 6, 0.3), (200, 8, 1)]
DRAWS = 3
FIRST_DRAW = 200


def scores(mdp: dj.MDP, learners: Any, episodes: int, seeds: int) -> Any:
    results = dj.run(mdp, learners, episodes=episodes, seeds=fresh_seeds(seeds), records=1)
    return relative_regret(results)


def linear(out: Path, quick: bool) -> Tables:
    lengths = {LinearQ: 20} if quick else {LinearQ: 20_000, LinearMDP: 500_000}
    families, draws = ([(4, 3, 1)], 1) if quick else (FAMILIES, DRAWS)
    rows, seeds = {}, itertools.count(FIRST_DRAW)
    for S, d, concentration in families:
        mdps = [
            dj.mdps.low_rank(3, S, 4, d, concentration=concentration, seed=next(seeds))
            for _ in range(draws)
        ]
        rows[f"{S}, {d}, {concentration}"] = {
            kind.kind: ", ".join(f"{scores(mdp, kind(), T, 4).mean():.3f}" for mdp in mdps)
            for kind, T in lengths.items()
        }
    table = pd.DataFrame(rows).T.rename_axis("S, d, concentration")
    yield "Relative regret on low-rank MDPs", table
    if quick:
        return

    rows, scales = {}, {"no bonus": 0, "bonus": 1, "bonus × 10": 10}
    for kind, episodes in lengths.items():
        for horizon in (4, 6):
            mdp = dj.mdps.feature_lock(horizon, 3, 3, seed=FRESH_MDP)
            row = scores(mdp, kind(bonus_scale=list(scales.values())), episodes, 8)
            rows[f"{kind.kind}, H = {horizon}"] = dict(zip(scales, map(interval, row), strict=True))
    yield "Relative regret on the feature-space lock", pd.DataFrame(rows).T.rename_axis("learner")
