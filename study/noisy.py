"""The watchful learner and its rivals: on fixed tasks with noise, and against adversaries."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import dilated_jax as dj
from dilated_jax import adversaries, mdps
from dilated_jax.learners import PSRL, UCBVI, Predictive, QLearning, Watchful
from study.common import FRESH_MDP, SEEDS, Tables, fresh_seeds, ranked, relative_regret
from study.opponents import opponents, sly_opponents

OURS = [Watchful(), Predictive()]
RIVALS = [UCBVI(bonus="bernstein"), PSRL(), QLearning()]


class Task(NamedTuple):
    build: Callable[[], dj.MDP]
    episodes: int
    feedback: str


def arms() -> dj.MDP:
    return dj.MDP(np.ones((1, 11, 1)), np.linspace(0.4, 0.6, 11)[None], horizon=1)


def layers_alike() -> dj.MDP:
    drawn = mdps.random(10, 10, 4, seed=FRESH_MDP)
    return dj.MDP(drawn.transitions[0], drawn.losses[0, 0], horizon=10, axes="state action next")


def _sampled(build: Any, *sizes: Any, episodes: int, **options: Any) -> Task:
    return Task(functools.partial(build, *sizes, **options), episodes, "sampled")


def _coins(build: Any, *sizes: Any, episodes: int, **options: Any) -> Task:
    return _sampled(build, *sizes, episodes=episodes, **options)._replace(feedback="bernoulli")


GYM = mdps.from_gymnasium
FIXED = {
    "FrozenLake": _sampled(GYM, "FrozenLake-v1", 20, episodes=20_000),
    "slippery cliff": _sampled(GYM, "CliffWalking-v1", 50, is_slippery=True, episodes=3000),
    "slippery sea, 20": _sampled(mdps.deep_sea, 20, slip=0.05, seed=FRESH_MDP, episodes=10_000),
    "lock, H = 8, coins": _coins(mdps.combination_lock, 8, 3, seed=FRESH_MDP, episodes=20_000),
    "11 arms, coins": _coins(arms, episodes=10_000),
    "random (5, 5, 3), coins": _coins(mdps.random, 5, 5, 3, seed=FRESH_MDP, episodes=20_000),
    "random (10, 10, 4), alike, coins": _coins(layers_alike, episodes=10_000),
    # These chose no constant.
    "RiverSwim, coins": _coins(mdps.river_swim, 20, 6, episodes=10_000),
    "5×5 grid, coins": _coins(mdps.gridworld, 15, 5, 5, slip=0.2, episodes=5000),
    "Taxi": _sampled(GYM, "Taxi", 25, episodes=3000),
}


def alarms(results: Any, learner: str = "watchful") -> str:
    rung = results["alarm"].sel(learner=learner).values
    rung = rung[~np.isnan(rung)]
    return f"{rung.size}, at {np.median(rung):,.0f}" if rung.size else "0"


def regrets(results: Any) -> dict[str, str]:
    relative = relative_regret(results)
    return ranked({name: relative.sel(learner=name) for name in relative["learner"].values})


def fixed_row(task: Task, learners: list[Any], seeds: int) -> dict[str, str]:
    options: Any = {"seeds": fresh_seeds(seeds), "records": 1, "feedback": task.feedback}
    mdp = task.build()
    results = dj.run(mdp, learners, episodes=task.episodes, **options).squeeze("adversary")
    longer = dj.run(mdp, Watchful(), episodes=10 * task.episodes, **options).squeeze("adversary")
    row = {"T": f"{task.episodes:,}", **regrets(results), "alarms": alarms(results)}
    at_length = f"{relative_regret(longer).mean():.4f}"
    return row | {"watchful at 10 T": at_length, "alarms at 10 T": alarms(longer)}


def noisy(out: Path, quick: bool) -> Tables:
    tasks = {"tiny": _coins(arms, episodes=20)} if quick else FIXED
    learners, seeds = (OURS[:1], 2) if quick else (OURS + RIVALS, SEEDS)
    rows = {title: fixed_row(task, learners, seeds) for title, task in tasks.items()}
    yield "Relative regret on fixed losses", pd.DataFrame(rows).T.rename_axis("task")


def all_opponents(episodes: int) -> list[Any]:
    reacting = adversaries.Adaptive(tables=1, name="averaged with the policy")
    return [*opponents(episodes), reacting, *sly_opponents(episodes)]


def watch(out: Path, quick: bool) -> Tables:
    T, seeds = (20, 2) if quick else (20_000, SEEDS)
    mdp = arms() if quick else mdps.random(4, 3, 3, tables=3, seed=FRESH_MDP)
    against = sly_opponents(T) if quick else all_opponents(T)
    learners = OURS[:1] if quick else [*OURS, RIVALS[0], QLearning(restart=T // 10)]
    for feedback in ["bernoulli"] if quick else ["mean", "bernoulli"]:
        options: Any = {"episodes": T, "seeds": fresh_seeds(seeds), "feedback": feedback}
        results = dj.run(mdp, learners, against, records=1, **options)
        each = {name: results.sel(adversary=name) for name in results["adversary"].values}
        rows = {name: regrets(one) | {"alarms": alarms(one)} for name, one in each.items()}
        title = f"Relative regret against adversaries, with {feedback} feedback"
        yield title, pd.DataFrame(rows).T.rename_axis("adversary")
