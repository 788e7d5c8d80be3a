"""Every tabular learner on every task, at its defaults, with and without noise."""

import functools
from pathlib import Path
from typing import Any

import pandas as pd

import dilated_jax as dj
from study.common import Tables, fresh_seeds, ranked, relative_regret, table_cells
from study.figure import title_of
from study.tasks import LEARNERS, TASKS, TINY, Task, part_name


def play(task: Task, learner: Any, feedback: str, mdp: dj.MDP) -> Any:
    options: Any = {"episodes": task.episodes, "seeds": fresh_seeds(task.seeds), "records": 1}
    return dj.run(mdp, learner, task.adversaries, feedback=feedback, **options)


def board(title: str, played: dict[str, Any]) -> pd.DataFrame:
    """A row for each adversary, from the results of each learner that played."""
    regrets = {name: relative_regret(results) for name, results in played.items()}
    adversaries, rows = next(iter(regrets.values()))["adversary"].values, {}
    for adversary in adversaries:
        cells = ranked({name: x.sel(adversary=adversary) for name, x in regrets.items()})
        absent = {learner.name: "too slow" for learner in LEARNERS}
        rows[f"{title}, {adversary}" if len(adversaries) > 1 else title] = absent | cells
    return pd.DataFrame(rows).T.rename_axis("task")


def at_the_defaults(title: str, out: Path, quick: bool) -> Tables:
    task = TINY if quick else TASKS[title]
    mdp, able = task.build(), [one for one in LEARNERS if one.name not in task.too_slow]
    for name, feedback in {"mean": "mean", "noisy": task.noisy()}.items():
        played = {learner.name: play(task, learner, feedback, mdp) for learner in able}
        yield title_of(name), board(title, played)
        if mdp.reward_range is not None:
            results = list(played.values())
            returns = {"best": f"{dj.summarize(results[0]).best_return[0]:.3g}"}
            returns |= table_cells(results, "final_return")
            table = pd.DataFrame({title: returns}).T.rename_axis("task")
            yield f"Return of the final policy, {name} feedback", table


PARTS = {part_name("defaults", t): functools.partial(at_the_defaults, t) for t in TASKS}
