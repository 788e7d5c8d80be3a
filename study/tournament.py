"""Every tabular learner against every adversary, with equal tuning."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import dilated_jax as dj
from dilated_jax import adversaries as opponents
from dilated_jax.learners import POMD, UCBVI, UOBREPS, Tabular
from study.common import FRESH_MDP, Tables, fresh_seeds, interval

TUNING_SEEDS = 2


def trap(mdp: dj.MDP, episodes: int) -> np.ndarray:
    """An oblivious sequence that defeats UCBVI.

    Everything costs 1 for a while, which makes every estimate confident. Then action 0 gets
    cheaper, and once it leads, the other actions turn free; UCBVI never tries them again.
    """
    losses = np.ones((episodes, *mdp.shape))
    losses[episodes // 10 :, ..., 0] = 0.6
    losses[episodes // 8 :, ..., 1:] = 0
    return losses


def candidates(kind: Any, mdp: dj.MDP, episodes: int) -> list[Any]:
    """Nine settings around `practical`."""
    c = kind().resolve(dj.Problem.from_mdp(mdp, episodes))
    if kind is UCBVI:
        settings = [{"bonus_scale": c.bonus_scale * 3.0**power} for power in range(-1, 8)]
    else:
        second = "bonus_scale" if kind is Tabular else "gamma"
        factors = itertools.product([1 / 3, 1, 3], [0.1, 1, 10])
        settings = [{"eta": c.eta * a, second: getattr(c, second) * b} for a, b in factors]
    return [kind(name=str(index), **setting) for index, setting in enumerate(settings)]


def contest(
    mdp: dj.MDP, adversaries: list[Any], kinds: list[Any], episodes: int, seeds: int
) -> Any:
    """For each adversary, each learner's best setting, run again on fresh seeds."""
    settings = {kind: candidates(kind, mdp, episodes) for kind in kinds}
    best = {}
    for kind, entrants in settings.items():
        trial = dj.run(mdp, entrants, adversaries, episodes=episodes, seeds=TUNING_SEEDS, records=1)
        best[kind] = trial["regret"].mean(["seed", "episode"]).argmin("learner").values
    finals = []
    for index, adversary in enumerate(adversaries):
        winners = [settings[k][best[k][index]].model_copy(update={"name": k.kind}) for k in kinds]
        results = dj.run(
            mdp,
            [*winners, dj.learners.Uniform()],
            adversary,
            episodes=episodes,
            seeds=fresh_seeds(seeds),
        )
        finals.append(results[["regret", "uniform_loss", "best_loss"]])
    return xr.concat(finals, "adversary")


def tournament(out: Path, quick: bool) -> Tables:
    episodes, seeds = (300, 2) if quick else (20_000, 16)
    mdp = dj.mdps.random(2 if quick else 4, 3, 3, tables=3, seed=FRESH_MDP)
    adversaries = [
        opponents.Fixed(),
        opponents.Stochastic(),
        opponents.Switching(period=episodes // 4),
        opponents.Drifting(period=episodes // 4),
        opponents.Adaptive(),
        opponents.Recorded(name="trap", sequence=trap(mdp, episodes)),
    ]
    kinds = [UCBVI] if quick else [Tabular, POMD, UOBREPS, UCBVI]
    results = contest(mdp, adversaries[-1:] if quick else adversaries, kinds, episodes, seeds)
    dj.plot(results).savefig(out / "tournament.png", dpi=110)
    final = results["regret"].isel(episode=-1).to_series()
    table = (
        final.groupby(["adversary", "learner"], sort=False).apply(interval, 0).unstack(sort=False)
    )
    yield "Final regret", table
