"""`check_learner`: a few episodes that show what is wrong with a learner before a long run does."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dilated_jax import mdps
from dilated_jax.checking.agreement import Agreement
from dilated_jax.checking.trial import Trial
from dilated_jax.errors import InputError
from dilated_jax.learners import Problem, Trajectory
from dilated_jax.learners.builtin import BuiltinLearner, Constants, runs_on_host
from dilated_jax.learners.derived import overridden
from dilated_jax.learners.problem import as_arrays
from dilated_jax.mdps import MDP, ContinuousMDP
from dilated_jax.mdps.dynamics import dense_layer
from dilated_jax.simulation.players import TOLERANCE, checked_learner

RUNS, EPISODES, HOST_EPISODES = 4, 40, 2
LENGTHS = 1000, 10**6  # the first T that the learner accepts is the one it is told
MOST_POINTS = 5  # of a sweep


def check_learner(learner: Any, mdp: MDP | ContinuousMDP | None = None) -> None:
    """Try a learner for a few episodes. An `InputError` names the method that is at fault.

    Its methods must be traceable and pure, its state must keep its structure and shapes, its
    policies must be distributions over the available actions, and a batch of runs must give what
    single runs give. Of a sweep, up to five points are tried.

    Args:
        mdp: by default a small one, in which every action is available. It has features if the
            learner `needs` them.
    """
    needs = getattr(checked_learner(learner), "needs", ())
    if not isinstance(needs, tuple | list | set | frozenset):
        raise InputError(f'needs = {needs!r}; make it a tuple, such as ("features",)')
    if mdp is None:
        mdp = mdps.low_rank(3, 5, 2, 4) if "features" in needs else mdps.random(3, 5, 2)
    if not isinstance(mdp, MDP | ContinuousMDP):
        raise InputError(f"mdp is a {type(mdp).__name__}; wrap arrays in dilated_jax.MDP")
    for point in _points(learner):
        _check(Trial(point), mdp)


def _points(learner: Any) -> list[Any]:
    """All swept options go from their first value to their last together."""
    sweeps = learner.sweeps() if isinstance(learner, BuiltinLearner) else {}
    if not sweeps:
        return [learner]
    shares = np.linspace(0, 1, min(MOST_POINTS, max(map(len, sweeps.values()))))
    points = ({k: v[round(share * (len(v) - 1))] for k, v in sweeps.items()} for share in shares)
    return [overridden(learner, point) for point in points]


def _set_up(learner: Any, mdp: MDP | ContinuousMDP) -> tuple[Problem, Constants]:
    refusals = []
    for episodes in LENGTHS:
        problem = Problem.from_mdp(mdp, episodes, getattr(learner, "needs", ()))
        if not isinstance(learner, BuiltinLearner):
            return problem, Constants()
        if learner.runs_on_host(problem):  # its cost grows steeply with T
            problem = dataclasses.replace(problem, episodes=HOST_EPISODES)
        try:
            return problem, as_arrays(learner.resolve(problem))
        except InputError as refusal:
            refusals.append(refusal)
    raise refusals[0]


def _check(trial: Trial, mdp: MDP | ContinuousMDP) -> None:
    problem, constants = _set_up(trial.learner, mdp)
    init, policy, update = trial.init, trial.policy, trial.update
    on_host = runs_on_host(trial.learner, problem)  # such a learner is neither traced nor batched
    if not on_host:
        trial.trace(problem, constants)
        init, policy, update = jax.jit(init), jax.jit(policy), jax.jit(update)
        batches = (
            Agreement(trial, "policy", policy, problem),
            Agreement(trial, "update", update, problem),
        )

    rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), (EPISODES + 1, RUNS))
    states = [init(problem, constants, key) for key in keys[-1, : 1 if on_host else RUNS]]
    for t in range(HOST_EPISODES if on_host else EPISODES):
        played = [_play(trial, mdp, functools.partial(policy, problem, x), t, rng) for x in states]
        runs = list(zip(states, played, keys[t], strict=False))
        if not on_host:
            batches[0].compare([(state, trajectory.states) for state, trajectory, _ in runs])
            batches[1].compare(runs, (jnp.int32(t),))
        states = [update(problem, *run, jnp.int32(t)) for run in runs]


def _play(
    trial: Trial, mdp: MDP | ContinuousMDP, policy: Callable, t: int, rng: np.random.Generator
) -> Trajectory:
    """One episode. `policy(states)` gives the table, or the rows at those continuous states."""
    H, table = mdp.horizon, mdp.losses[rng.integers(len(mdp.losses))]

    def draw(odds: Any) -> int:
        odds = np.maximum(np.asarray(odds, float), 0)
        return rng.choice(len(odds), p=odds / odds.sum())

    steps: list[tuple] = []
    if isinstance(mdp, MDP):
        rows, x = np.asarray(policy(np.zeros(H, np.int32))), draw(mdp.start)
        _check_rows(trial, t, rows, mdp.available)
        for h in range(H):
            steps.append((np.int32(x), np.int32(a := draw(rows[h, x])), table[h, x, a]))
            if h + 1 < H:
                x = draw(dense_layer(mdp.dynamics.layers[h][[x * mdp.actions + a]]).ravel())
    else:
        keys = jax.random.split(jax.random.key(rng.integers(2**31)), H + 1)
        place = mdp.start(keys[H])
        for h in range(H):
            rows = np.asarray(policy(np.stack([place] * H)))
            _check_rows(trial, t, np.where(np.arange(H)[:, None] == h, rows, 1 / mdp.actions))
            a = draw(rows[h])
            steps.append((place, np.int32(a), np.asarray(mdp.features(h, place))[a] @ table[h]))
            place = mdp.step(keys[h], h, place, jnp.int32(a)) if h + 1 < H else place
    return Trajectory(*as_arrays([np.stack(part) for part in zip(*steps, strict=True)]))


def _check_rows(trial: Trial, t: int, rows: np.ndarray, available: Any = None) -> None:
    def refuse(bad: np.ndarray, fault: str) -> None:
        if bad.any():
            place = tuple(np.argwhere(bad)[0].tolist())
            where = ", state ".join(map(str, place))
            since = f"after {t} calls of update" if t else "after init"
            row = np.array2string(rows[place], precision=4, threshold=12)
            raise InputError(
                f"{trial.name('policy')} gives {row} in layer {where} {since}, {fault}"
            )

    sound = (np.abs(rows.sum(-1) - 1) < TOLERANCE) & (rows.min(-1) >= -TOLERANCE)
    refuse(~sound, "which is no distribution")
    if available is not None:
        forbidden = np.where(available, 0, rows).sum(-1) >= TOLERANCE
        refuse(forbidden, "which plays an unavailable action; see problem.available")
