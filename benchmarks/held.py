"""Learners that hold their policies: an episode's time against S, and ICU-Sepsis beside C."""

import resource
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import dilated_jax as dj
from benchmarks import sepsis
from benchmarks.baseline import c_seeds, run_c
from benchmarks.report import episodes_a_second, median_seconds, print_table
from dilated_jax.learners import PSRL, UCBVI, Watchful

HORIZON, RUNS, SIDES = 20, 8, (10, 32, 100)
HELD = Watchful(hold=True, outcomes=True)
LEARNERS = {
    "watchful": (HELD, 10_000),
    "ucbvi": (UCBVI(bonus="bernstein", hold=True), 10_000),
    "psrl": (PSRL(hold=True), 10_000),
    "watchful, without `hold`": (Watchful(), 16),
}


def episode_seconds(mdp: dj.MDP, learner: Any, episodes: int) -> float:
    """Late in a run, between two plans. What a call costs once is taken off."""
    game, late = dj.Game(mdp, learner, episodes=10**7), 10**6

    def start(key: jax.Array) -> Any:
        state = game.init(key)._replace(episode=jnp.int32(late))
        if hold := state.learner.hold:  # as if every pair had been visited often
            hold = hold._replace(age=jnp.int32(1), visits=hold.visits + late)
        return state._replace(learner=state.learner._replace(hold=hold))

    states = jax.jit(jax.vmap(start))(jax.random.split(jax.random.key(0), RUNS))
    advance = jax.jit(jax.vmap(game.advance, (0, None)))
    few, more = (median_seconds(lambda n=n: advance(states, n), 0.5) for n in (8, 8 + episodes))
    return (more - few) / episodes / RUNS


def held(length: float) -> None:
    rows = []
    for side in SIDES:
        mdp = dj.mdps.gridworld(HORIZON, side, side, slip=0.2)
        rows.append({"S": f"{mdp.states:,}"})
        for name, (learner, episodes) in LEARNERS.items():
            seconds = episode_seconds(mdp, learner, max(1, round(episodes * length)))
            rows[-1][name] = f"{1e6 * seconds:,.1f}"
    print_table(f"Microseconds for an episode of one run, at H = {HORIZON}", rows)


def run_c_held(mdp: dj.MDP, paid: np.ndarray, episodes: int, seeds: int) -> dict[str, Any]:
    """For an MDP that is the same in every layer, and its moves' losses `paid`, `[S, A, S]`."""
    available = np.ones(mdp.shape[1:], bool) if mdp.available is None else mdp.available[0]
    rows, paid = mdp.transitions[0][available], paid[available]
    counts, moves = (available.sum(1), (rows > 0).sum(1)), np.nonzero(rows)
    integers = np.concatenate([*(np.append(0, x.cumsum()) for x in counts), moves[1]])
    floats = np.concatenate([rows[moves], paid[moves], mdp.start])
    sizes = dict(zip("HSAPE", (*mdp.shape, len(rows), len(moves[1])), strict=True))
    data = integers.astype("i4").tobytes() + floats.astype("f").tobytes()
    return run_c("held.c", sizes, data, episodes, seeds)


def held_sepsis(length: float) -> None:
    if not sepsis.installed():
        return
    dj.use_all_cores()
    began, episodes = time.perf_counter(), round(sepsis.PUBLISHED_EPISODES * length)
    mdp = sepsis.admissible_mdp()
    results = sepsis.learn(mdp, HELD, episodes, sepsis.SEEDS)
    wall, unit = time.perf_counter() - began, 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    c = run_c_held(mdp, 1 - sepsis.table("r_mat"), episodes, c_seeds(4))
    speed, final = episodes_a_second(results), dj.summarize(results)["final_return"][0]
    row = {
        "final return": f"{final:.4f}",
        "in C": f"{mdp.horizon - np.mean([run['final_loss'] for run in c['runs']]):.4f}",
        "episodes/s": f"{speed:,.0f}",
        "C": f"{c['episodes_per_second']:,.0f}",
        "ratio": f"**{speed / c['episodes_per_second']:.2f}**",
        "in all": f"{wall:.0f} s",
        "peak": f"{peak:.2f} GB",
    }
    print_table(f"ICU-Sepsis with a held policy, {sepsis.SEEDS} seeds × {episodes:,}", [row])
