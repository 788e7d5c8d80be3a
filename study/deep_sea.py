"""The episodes that it takes to solve the deep sea, against its size."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import dilated_jax as dj
from dilated_jax.experiment.curves import as_return
from dilated_jax.experiment.figures import learner_styles
from dilated_jax.learners import POMD, UCBVI, Predictive, Tabular
from study.common import FRESH_MDP, SEEDS, Tables, fresh_seeds, save

SIZES, EPISODES, RECORDS = (5, 7, 10, 14, 20, 28), 20_000, 400
LARGEST_WITH_BOUNDS = 10


def episodes_to_solve(results: Any) -> float:
    """The median over seeds of when the return first passes ½. Infinite if it does not."""
    episodes, losses = results["episode"].values, results["learner_loss"].values[0, 0]
    scale = results.attrs | {"horizon": results.sizes["layer"]}
    solved = as_return(scale, np.diff(losses, prepend=0) / np.diff(episodes, prepend=0)) > 0.5
    return float(np.median(np.where(solved.any(1), episodes[solved.argmax(1)], np.inf)))


def deep_sea(out: Path, quick: bool) -> Tables:
    learners = [UCBVI()] if quick else [Predictive(), UCBVI(), Tabular(), POMD()]
    options: Any = {"episodes": 400 if quick else EPISODES, "records": RECORDS}
    needed: dict[str, dict[int, float]] = {learner.kind: {} for learner in learners}
    for size in (2,) if quick else SIZES:
        mdp = dj.mdps.deep_sea(size, seed=FRESH_MDP)
        for learner in learners[: None if size <= LARGEST_WITH_BOUNDS else 2]:
            results = dj.run(mdp, learner, **options, seeds=fresh_seeds(SEEDS))
            needed[learner.kind][size] = episodes_to_solve(results)

    figure, styles = (
        Figure((5.5, 3.6), layout="constrained"),
        learner_styles({k: k for k in needed}),
    )
    axes = figure.subplots()
    for kind, curve in needed.items():
        axes.loglog(list(curve), list(curve.values()), ".", label=kind, **styles[kind])
    axes.set(xlabel="size", ylabel="episodes to solve")
    axes.set_xticks(SIZES, SIZES), axes.set_xticks([], minor=True)
    axes.legend(frameon=False, handlelength=3)
    save(figure, out / "deep_sea.png")

    def cell(episodes: float) -> str:
        return "too slow" if np.isnan(episodes) else f"{episodes:,.0f}".replace("inf", "unsolved")

    yield "Episodes to solve, by size", pd.DataFrame(needed).T.map(cell).rename_axis("learner")
