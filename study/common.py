"""What the study's parts share."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dilated_jax.experiment.summary import half_width

# Presets and the tournament's tuning use seeds below these.
FRESH_SEEDS = 1000
FRESH_MDP = 100

Tables = Iterator[tuple[str, pd.DataFrame]]


def fresh_seeds(count: int) -> list[int]:
    return list(range(FRESH_SEEDS, FRESH_SEEDS + count))


def relative_regret(results: Any) -> Any:
    """Each seed's final regret over the uniform policy's."""
    final = results.isel(episode=-1)
    return final["regret"] / (final["uniform_loss"] - final["best_loss"]).mean("seed")


def interval(samples: Any, digits: int = 3) -> str:
    samples = np.ravel(samples)
    return f"{samples.mean():.{digits}f} ± {half_width(samples):.{digits}f}"


def save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.grid(alpha=0.25, linewidth=0.5)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)
