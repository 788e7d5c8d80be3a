"""What `hold` and `outcomes` do to the watchful learner's regret, and to its watch."""

from pathlib import Path
from typing import Any

import pandas as pd

import dilated_jax as dj
from dilated_jax import mdps
from dilated_jax.learners import Watchful
from study.common import FRESH_MDP, SEEDS, Tables, fresh_seeds, interval, relative_regret
from study.noisy import FIXED, Task, alarms, all_opponents, arms

HELD = Watchful(name="held", hold=True, outcomes=True)


def row(results: Any) -> dict[str, str]:
    return {"held": interval(relative_regret(results)), "alarms": alarms(results, "held")}


def holding(out: Path, quick: bool) -> Tables:
    """With the tasks and seeds of the parts `watch` and `noisy`, which have the other learners."""
    options: Any = {"seeds": fresh_seeds(2 if quick else SEEDS), "records": 1}
    T, mdp = 20_000, mdps.random(4, 3, 3, tables=3, seed=FRESH_MDP)
    feedback: Any
    for feedback in () if quick else ("mean", "bernoulli"):
        results = dj.run(mdp, HELD, all_opponents(T), episodes=T, feedback=feedback, **options)
        rows = {name: row(results.sel(adversary=name)) for name in results["adversary"].values}
        title = f"With a held policy, against adversaries, with {feedback} feedback"
        yield title, pd.DataFrame(rows).T.rename_axis("adversary")

    tasks = {"tiny": Task(arms, 20, "bernoulli")} if quick else FIXED
    for factor, length in (1, "T"), (10, "10 T"):
        rows = {
            name: row(dj.run(build(), HELD, episodes=factor * T, feedback=feedback, **options))
            for name, (build, T, feedback) in tasks.items()
        }
        title = f"With a held policy, on fixed losses, at {length}"
        yield title, pd.DataFrame(rows).T.rename_axis("task")
