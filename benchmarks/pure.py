"""`simulate` and `Game.advance` in a user's own program, and batches of MDPs, beside `run`."""

import time
from collections.abc import Callable
from typing import Any

import jax

import dilated_jax as dj
from benchmarks.report import print_table
from dilated_jax import learners

SHAPE, SEEDS, RECORDS, TURNS = (5, 5, 3), (16, 128, 1024), 10, 3
# Each learner, and the episodes over all seeds that take it about half a second.
LEARNERS = {
    learners.Tabular: 250_000,
    learners.POMD: 250_000,
    learners.UOBREPS: 40_000,
    learners.Predictive: 400_000,
    learners.Watchful: 250_000,
    learners.UCBVI: 500_000,
    learners.PSRL: 80_000,
    learners.QLearning: 1_000_000,
}
Timer = Callable[[], float]


def by_run(mdp: Any, learner: Any, episodes: int, seeds: int) -> Timer:
    options: Any = {"episodes": episodes, "seeds": seeds, "records": RECORDS}
    return lambda: dj.run(mdp, learner, **options).attrs["run_seconds"]


def by_simulate(mdp: dj.MDP, learner: Any, episodes: int, *batch: int) -> Timer:
    def regret(key: jax.Array) -> jax.Array:
        return dj.simulate(key, mdp, learner, episodes=episodes, records=RECORDS).regret

    mapped: Any = regret
    for _ in batch:
        mapped = jax.vmap(mapped)
    compiled, keys = jax.jit(mapped), jax.random.split(jax.random.key(0), batch)
    return _timer(lambda: compiled(keys))


def by_advance(mdp: dj.MDP, learner: Any, episodes: int, seeds: int) -> Timer:
    game = dj.Game(mdp, learner, episodes=episodes)
    first = jax.jit(jax.vmap(game.init))(jax.random.split(jax.random.key(0), seeds))
    advance = jax.jit(jax.vmap(lambda state: game.advance(state, episodes // RECORDS)))

    def loop() -> Any:
        state = first
        for _ in range(RECORDS):
            state, sums = advance(state)
        return sums

    return _timer(loop)


def least_seconds(*timers: Timer) -> list[float]:
    """Taken in turns, after one that compiles, so that a busy spell favours none."""
    turns = [[timer() for timer in timers] for _ in range(1 + TURNS)][1:]
    return list(map(min, zip(*turns, strict=True)))


def row(kind: Any, length: float, batches: tuple[int, ...] = SEEDS) -> dict[str, str]:
    mdp, learner, cells = dj.mdps.random(*SHAPE), kind(), {"learner": kind.kind}
    for seeds in batches:
        case = mdp, learner, RECORDS * max(1, round(length * LEARNERS[kind] / seeds / RECORDS))
        timers = [way(*case, seeds) for way in (by_run, by_simulate, by_advance)]
        nested = [by_simulate(*case, 8, seeds // 8)] if seeds == 128 else []
        run, *others = least_seconds(*timers, *nested)
        cells[f"{seeds:,} seeds"] = ", ".join(f"{seconds / run:.2f}" for seconds in others[:2])
        if nested:
            cells["8 × 16, nested"] = f"{others[2] / run:.2f}"
    return cells


def simulate(length: float) -> None:
    rows = [row(kind, length) for kind in LEARNERS]
    print_table(f"Time over run's on one device, at {SHAPE}: simulate, Game.advance", rows)


def instances(length: float) -> None:
    dj.use_all_cores()
    dense = [dj.mdps.random(*SHAPE, seed=seed) for seed in range(128)]
    sparse = [dj.mdps.gridworld(20, 4, 4, slip=0.1 + seed / 500) for seed in range(128)]
    rows = []
    for task, mdps, learner, episodes in [
        (str(SHAPE)[1:-1], dense, learners.Tabular(), 20_000),
        (str(SHAPE)[1:-1], dense, learners.Predictive(), 20_000),
        ("4 × 4 grid, H = 20", sparse, learners.Predictive(), 4000),
    ]:
        episodes = max(1, round(length * episodes))
        timers = by_run(mdps[0], learner, episodes, len(mdps)), by_run(mdps, learner, episodes, 1)
        one, many = least_seconds(*timers)
        cells = {"MDP": task, "learner": learner.kind, "T": f"{episodes:,}"}
        rows.append(cells | {"time": f"{many / one:.2f}"})
    print_table("128 instances of one seed each, over 128 seeds of one instance", rows)


def _timer(function: Callable[[], Any]) -> Timer:
    def seconds() -> float:
        began = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - began

    return seconds
