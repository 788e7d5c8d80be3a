"""The linear learners on MDPs that did not choose their presets, and with and without a bonus."""

from pathlib import Path
from typing import Any

import pandas as pd

import dilated_jax as dj
from dilated_jax.learners import LinearMDP, LinearQ
from study.common import FRESH_MDP, Tables, fresh_seeds, interval, relative_regret


def scores(mdp: dj.MDP, learners: Any, episodes: int, seeds: int) -> list[str]:
    results = dj.run(mdp, learners, episodes=episodes, seeds=fresh_seeds(seeds), records=1)
    return [interval(row) for row in relative_regret(results)]


def linear(out: Path, quick: bool) -> Tables:
    lengths = {LinearQ: 20} if quick else {LinearQ: 20_000, LinearMDP: 500_000}
    sizes = (
        [(4, 3, 1)]
        if quick
        else [(20, 4, 0.3), (20, 4, 1), (60, 6, 0.3), (200, 8, 0.3), (200, 8, 1)]
    )
    rows = {}
    for number, (states, d, concentration) in enumerate(sizes):
        mdp = dj.mdps.low_rank(
            3, states, 4, d, concentration=concentration, seed=FRESH_MDP + number
        )
        row = {kind.kind: scores(mdp, kind(), T, 4)[0] for kind, T in lengths.items()}
        rows[f"{states}, {d}, {concentration}"] = row
    yield (
        "Relative regret on low-rank MDPs",
        pd.DataFrame(rows).T.rename_axis("S, d, concentration"),
    )
    if quick:
        return

    rows, scales = {}, {"no bonus": 0, "bonus": 1, "bonus × 10": 10}
    for kind, episodes in lengths.items():
        for horizon in (4, 6):
            mdp = dj.mdps.feature_lock(horizon, 3, 3, seed=FRESH_MDP)
            row = scores(mdp, kind(bonus_scale=list(scales.values())), episodes, 8)
            rows[f"{kind.kind}, H = {horizon}"] = dict(zip(scales, row, strict=True))
    yield "Relative regret on the feature-space lock", pd.DataFrame(rows).T.rename_axis("learner")
