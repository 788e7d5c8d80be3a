"""What the study's parts share."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import dilated_jax as dj
from dilated_jax.experiment.curves import Estimate, estimate
from dilated_jax.experiment.figures import decorate
from dilated_jax.experiment.tables import FORMATS, with_interval

SEEDS = 16
TUNING_SEEDS = 2
# Presets and tuning use seeds below these.
FRESH_SEEDS = 1000
FRESH_MDP = 100

Tables = Iterator[tuple[str, pd.DataFrame]]


def fresh_seeds(count: int) -> list[int]:
    return list(range(FRESH_SEEDS, FRESH_SEEDS + count))


def relative_regret(results: Any) -> Any:
    """Each seed's final regret over the uniform policy's."""
    final = results.isel(episode=-1)
    return final["regret"] / (final["uniform_loss"] - final["best_loss"]).mean("seed")


def table_cells(results: Any, value: str = "regret") -> dict[str, str]:
    """Each learner's cell of `table`, against one adversary."""
    rows = dj.table(results, "markdown", value=value).replace("\\", "").splitlines()[2:]
    return dict(row[2:-2].split(" | ") for row in rows)


def interval(samples: Any, digits: int = 3) -> str:
    return with_interval(estimate(np.ravel(samples)[None]), digits)


def ranked(samples: dict[str, Any]) -> dict[str, str]:
    """Intervals, in bold for the least mean and for those that are within noise of it."""
    means = {name: estimate(np.ravel(values)[None]) for name, values in samples.items()}
    best = min(means.values())

    def cell(mean: Estimate) -> str:
        close = mean.mean - best.mean <= np.hypot(mean.half_width, best.half_width)
        return (FORMATS["markdown"].bold if close else str)(with_interval(mean, 3))

    return {name: cell(mean) for name, mean in means.items()}


def tuned(
    learner: Any, settings: list[dict[str, float]], mdp: dj.MDP, adversaries: Any, episodes: int
) -> Any:
    """The learner at the setting with the least relative regret, averaged over the adversaries."""
    entrants = [learner.model_copy(update=x | {"name": str(n)}) for n, x in enumerate(settings)]
    trial = dj.run(mdp, entrants, adversaries, episodes=episodes, seeds=TUNING_SEEDS, records=1)
    best = relative_regret(trial).mean(["adversary", "seed"]).values.argmin()
    return learner.model_copy(update=settings[best])


def save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        decorate(axes)
    figure.savefig(path, dpi=130)
