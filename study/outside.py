"""Tasks of other people's making, which tuned nothing here."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dilated_jax as dj
from dilated_jax.learners import PSRL, UCBVI, Predictive, Watchful
from study.common import Tables, fresh_seeds, table_cells
from study.tasks import LEARNERS

Cell = tuple[int, int]
SEEDS = 4
# Regret in rewards, as read from the plots of Tiapkin and others (2022).
PUBLISHED = {
    "grid": {"psrl": 11_000, "bernstein": 34_000, "ucbvi": 74_000},
    "five rooms": {"psrl": 5_900, "ucbvi": 29_000},
}


def maze(cells: list[Cell], start: Cell, paid: dict[Cell, float], success: float, H: int) -> dj.MDP:
    """A move into a wall stays. Any other succeeds, or goes to another neighbour. Cells pay."""
    number, directions = {c: i for i, c in enumerate(cells)}, [(0, -1), (0, 1), (-1, 0), (1, 0)]
    moves = np.zeros((len(cells), 4, len(cells)))
    for (row, column), x in number.items():
        aims = [number.get((row + down, column + right)) for down, right in directions]
        for a, aim in enumerate(aims):
            others = [y for y in aims if y not in (None, aim)]
            if aim is None:
                moves[x, a, x] = 1
            else:
                moves[x, a, others], moves[x, a, aim] = (1 - success) / len(others), success
    rewards = np.array([[paid.get(cell, 0.0)] * 4 for cell in cells])
    first = np.eye(len(cells))[number[start]]
    return dj.MDP(moves, rewards=rewards, horizon=H, start=first, axes="state action next")


def grid(side: int = 10, horizon: int = 50) -> dj.MDP:
    cells: Any = list(itertools.product(range(side), repeat=2))
    return maze(cells, cells[0], {cells[-1]: 1}, 0.8, horizon)


def five_rooms() -> dj.MDP:
    """Rooms of 5×5 in a row, with a door in each wall between them."""
    cells = [(r, c) for r in range(5) for c in range(29) if c % 6 < 5 or r == 2]
    return maze(cells, (2, 14), {(2, 2): 0.1, (2, 14): 0.01, (2, 26): 1}, 0.9, 30)


def as_published(mdp: dj.MDP, episodes: int) -> list[Any]:
    """Their bonuses have the steps that are left as a factor, and ours the mean of those."""
    left, log_term = (mdp.horizon + 1) / 2, math.log(5 * math.prod(mdp.shape) * episodes / 0.05)
    return [
        PSRL(name="psrl", preset="paper"),
        UCBVI(name="bernstein", bonus="bernstein", bonus_scale=1, range_scale=left),
        UCBVI(name="ucbvi", bonus_scale=left / 2 / (7 * mdp.horizon * log_term), share_layers=True),
    ]


def outside(out: Path, quick: bool) -> Tables:
    tasks = {"grid": (grid(), 10_000), "five rooms": (five_rooms(), 5000)}
    defaults = [Watchful(), Predictive(), *LEARNERS[5:8]]
    rows = {}
    for title, (mdp, episodes) in ({"grid": (grid(2, 3), 20)} if quick else tasks).items():
        settings = {"their constants": as_published(mdp, episodes), "our defaults": defaults}
        settings["our defaults, layers apart"] = [
            learner.model_copy(update={"share_layers": False})
            for learner in defaults
            if (title, learner.kind) != ("grid", "psrl")  # which would take ten minutes
        ]
        rows[f"{title}, published"] = {name: f"{x:,}" for name, x in PUBLISHED[title].items()}
        for setting, learners in settings.items():
            learners = learners[-1:] if quick else learners
            results = dj.run(mdp, learners, episodes=episodes, seeds=fresh_seeds(SEEDS), records=1)
            rows[f"{title}, {setting}"] = table_cells(results)  # rewards span 0 to 1
    yield "Regret in rewards", pd.DataFrame(rows).T.fillna("–").rename_axis("task")
