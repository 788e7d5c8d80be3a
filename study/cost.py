"""The time of an episode, against UOB-REPS."""

from pathlib import Path

import pandas as pd

import dilated_jax as dj
from dilated_jax.learners import POMD, UOBREPS, Tabular
from study.common import FRESH_MDP, Tables

SEEDS = 32


def cost(out: Path, quick: bool) -> Tables:
    learners = [
        Tabular(),
        POMD(),
        UOBREPS(),
        UOBREPS(name="uob_reps, tolerance 1e-3", tolerance=1e-3),
        Tabular(name="tabular, known", transitions="known"),
        UOBREPS(name="uob_reps, known", transitions="known"),
    ]
    sizes = {(2, 2, 2): 100} if quick else {(3, 3, 2): 20_000, (5, 5, 3): 5000, (10, 10, 4): 1000}
    columns = {}
    for shape, episodes in sizes.items():
        mdp, column = dj.mdps.random(*shape, seed=FRESH_MDP), {}
        for learner in learners[-2:] if quick else learners:
            results = dj.run(mdp, learner, episodes=episodes, seeds=SEEDS, records=1)
            column[results["learner"].item()] = (
                1e6 * results.attrs["run_seconds"] / (episodes * SEEDS)
            )
        first = next(iter(column.values()))
        columns[str(shape)] = {k: f"{v:.2f} µs ({v / first:.1f}×)" for k, v in column.items()}
    yield "Time an episode, by (H, S, A)", pd.DataFrame(columns).rename_axis("learner")
