"""ICU-Sepsis (Choudhary, Gupta and Thomas, 2024), with its admissible actions, at full length."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.figure import Figure

import dilated_jax as dj
from benchmarks import sepsis as task
from dilated_jax.experiment.figures import line_style
from dilated_jax.learners import PSRL, UCBVI, QLearning, Watchful
from dilated_jax.mdps import planning
from study.common import Tables, interval, save
from study.outside import grid

MARK, RIVAL_SEEDS = 0.85, 2
# With their seeds. All constants are the defaults.
HOLDING = [
    (Watchful(hold=True, outcomes=True), task.SEEDS),
    (UCBVI(bonus="bernstein", hold=True), RIVAL_SEEDS),
    (PSRL(hold=True), RIVAL_SEEDS),
]


class Curve(NamedTuple):
    """Exact returns."""

    episodes: Float[np.ndarray, "points"]
    returns: Float[np.ndarray, "seeds points"]
    final: Float[np.ndarray, "seeds"]


def exact_return(mdp: dj.MDP, policy: Any) -> float:
    """Rewards span 0 to 1, so a step's loss is 1 less its reward."""
    return mdp.horizon - planning.expected_loss(mdp, np.asarray(policy), mdp.sampled().losses[0])


def curve_of(results: Any) -> Curve:
    """The mean return since the record before."""
    runs, horizon = results.squeeze(["learner", "adversary"]), results.sizes["layer"]
    episodes, sums = runs["episode"].values, runs["learner_loss"].values
    losses = np.diff(sums, prepend=0) / np.diff(episodes, prepend=0)
    return Curve(episodes, horizon - losses, horizon - runs["final_loss"].values)


def q_learning(mdp: dj.MDP, episodes: int) -> Curve:
    """Its policy changes in every episode, so only a few of them are evaluated."""
    game = dj.Game(mdp, QLearning(), episodes=episodes, feedback="sampled")
    ends = np.unique(np.geomspace(max(1, episodes // 500), episodes, 12).round().astype(int))

    @jax.jit
    def play(state: Any, count: int) -> Any:
        return jax.lax.fori_loop(0, count, lambda _, state: game.step(state)[0], state)

    returns = np.zeros((RIVAL_SEEDS, len(ends)))
    for seed in range(RIVAL_SEEDS):
        state = game.init(jax.random.key(seed))
        for point, count in enumerate(np.diff(ends, prepend=0)):
            state = play(state, count)
            returns[seed, point] = exact_return(mdp, game.policy(state))
    return Curve(ends, returns, returns[:, -1])


def levels(mdp: dj.MDP, clinicians: Any) -> dict[str, float]:
    best = planning.best_policy(mdp, mdp.sampled().losses[:1])[1][0]
    uniform = planning.uniform_policy(mdp)
    # In the task's own tables, an action that is not admissible acts as a uniform admissible one.
    clinicians = clinicians * (uniform > 0)
    clinicians += (1 - clinicians.sum(-1, keepdims=True)) * uniform
    policies = {"optimal": best, "clinicians": clinicians, "uniform": uniform}
    return {name: exact_return(mdp, np.broadcast_to(x, mdp.shape)) for name, x in policies.items()}


def row(curve: Curve) -> dict[str, str]:
    passed = [curve.episodes[above.argmax()] for above in curve.returns > MARK if above.any()]
    when = f"{len(passed)}, from {min(passed):,} to {max(passed):,}" if passed else "0"
    seeds = str(len(curve.final))
    return {"seeds": seeds, "final return": interval(curve.final), f"passing {MARK}": when}


def draw(curves: dict[str, Curve], lines: dict[str, float], path: Path) -> None:
    figure = Figure((6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for place, (name, (episodes, returns, _)) in enumerate(curves.items()):
        style = line_style(place)
        axes.plot(episodes, returns.mean(0), label=name, **style)
        extent = returns.min(0), returns.max(0)
        axes.fill_between(episodes, *extent, color=style["color"], alpha=0.15, linewidth=0)
    for name, level in lines.items():
        axes.axhline(level, color="grey", linewidth=0.8)
        align: Any = {"va": "top" if name == "uniform" else "bottom", "ha": "left"}
        axes.text(1.01, level, name, transform=axes.get_yaxis_transform(), **align)
    axes.set(xscale="log", xlabel="episode", ylabel="return (chance of survival)")
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(0, 0.93))
    save(figure, path)


def report(curves: dict[str, Curve], lines: dict[str, float], out: Path) -> Tables:
    draw(curves, lines, out / "sepsis.png")
    rows = {name: row(curve) for name, curve in curves.items()}
    rows |= {name: {"final return": f"{level:.3f}"} for name, level in lines.items()}
    yield "ICU-Sepsis", pd.DataFrame(rows).T.fillna("–").rename_axis("policy")


def sepsis(out: Path, quick: bool) -> Tables:
    if not (quick or task.installed()):
        raise SystemExit(1)
    mdp, episodes = (grid(2, 3), 20) if quick else (task.admissible_mdp(), task.PUBLISHED_EPISODES)
    curves = {
        learner.kind: curve_of(task.learn(mdp, learner, episodes, seeds))
        for learner, seeds in HOLDING[2 * quick :]
    }
    curves["q_learning"] = q_learning(mdp, episodes)
    return report(curves, levels(mdp, 0.25 if quick else task.table("expert_policy")), out)
