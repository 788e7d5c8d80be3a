"""`check_learner`: a few episodes that show what is wrong with a learner before a long run does."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dilated_jax import mdps
from dilated_jax.adversaries.base import FromFunction
from dilated_jax.checking.agreement import Agreement
from dilated_jax.checking.player import CheckedPlayer
from dilated_jax.errors import InputError
from dilated_jax.learners import Learner, Problem
from dilated_jax.learners.builtin import (
    BuiltinLearner,
    Constants,
    needs_of,
    resolve_with,
    runs_on_host,
)
from dilated_jax.learners.derived import overridden
from dilated_jax.learners.problem import as_arrays
from dilated_jax.mdps import MDP, ContinuousMDP
from dilated_jax.simulation.continuous_world import ContinuousWorld
from dilated_jax.simulation.episode import Run
from dilated_jax.simulation.feedback import Mean
from dilated_jax.simulation.finite_world import FiniteWorld
from dilated_jax.simulation.match import Match
from dilated_jax.simulation.players import TOLERANCE, EpisodeKeys, Opponent, checked_learner, shown

RUNS, EPISODES, HOST_EPISODES = 4, 40, 2
HELD_EPISODES = 1000  # since a learner that holds its policy seldom changes it
ROUNDING = 1e-6  # by which a held probability may move
LENGTHS = 1000, 10**6  # the first T that the learner accepts is the one it is told
MOST_POINTS = 5  # of a sweep


def check_learner(learner: Learner, mdp: MDP | ContinuousMDP | None = None) -> None:
    """Try a learner for a few episodes. An `InputError` names the method that is at fault.

    Its methods must be traceable and pure, its state must keep its structure and shapes, its
    policies must be distributions over the available actions, and a batch of runs must give what
    single runs give. If it has `holds`, the policy must stay as it was whenever that says so, over
    1,000 episodes. Of a sweep, up to five points are tried.

    Args:
        learner: a learner of your own, or a subclass of ours.
        mdp: by default a small one, in which every action is available. It has features if the
            learner `needs` them.
    """
    needs = needs_of(checked_learner(learner))
    if mdp is None:
        mdp = mdps.low_rank(3, 5, 2, 4) if "features" in needs else mdps.random(3, 5, 2)
    if not isinstance(mdp, MDP | ContinuousMDP):
        raise InputError(f"mdp is a {type(mdp).__name__}; wrap arrays in dilated_jax.MDP")
    for point in _points(learner):
        _check(point, mdp)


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
        problem = Problem.from_mdp(mdp, episodes, needs_of(learner))
        if runs_on_host(learner, problem):  # its cost grows steeply with T
            problem = dataclasses.replace(problem, episodes=HOST_EPISODES)
        try:
            return problem, resolve_with(learner, problem, {})
        except InputError as refusal:
            refusals.append(refusal)
    raise refusals[0]


def _check(learner: Any, mdp: MDP | ContinuousMDP) -> None:
    problem, constants = _set_up(learner, mdp)
    player, on_host = CheckedPlayer(learner, problem), runs_on_host(learner, problem)
    player = player if on_host else player.traced(constants)
    world: Any = FiniteWorld if isinstance(mdp, MDP) else ContinuousWorld
    any_table = FromFunction(lambda _, key, __: jax.random.choice(key, mdp.losses))
    match = Match(as_arrays(world(mdp, Mean()).environment()), player, Opponent(any_table, None))

    def episode(arrays: tuple, run: Run, keys: EpisodeKeys) -> tuple:
        placed: Any = match.with_arrays(arrays)
        following, _, played = placed.episode(run, keys)
        trajectory = shown(learner, played.trajectory, played.losses)
        rows = placed.player.rows(run.learner, trajectory.states)
        return following, trajectory, rows, placed.player.holds(following.learner)

    def policy(problem: Problem, state: Any, trajectory: Any, seed: Any) -> Any:
        return player._replace(problem=problem).rows(state, trajectory.states)

    def update(shared: tuple, state: Any, trajectory: Any, seed: Any) -> Any:
        keys = EpisodeKeys(shared[1], seed)
        return player._replace(problem=shared[0]).update(state, trajectory, keys)[0]

    if on_host:  # such a learner is neither traced nor batched
        list(_play(match, episode, match.start(constants, jnp.uint32(0)), jnp.uint32(0)))
        return
    start, step = jax.jit(match.start), jax.jit(episode)
    runs = [_play(match, step, start(constants, n), n) for n in np.arange(RUNS, dtype=np.uint32)]
    policies, updates = (Agreement(player, f, match.in_lanes) for f in (policy, update))
    for t, batch in enumerate(itertools.islice(zip(*runs, strict=True), EPISODES)):
        arguments, rows, states = map(list, zip(*batch, strict=True))
        policies.compare(problem, arguments, rows)
        updates.compare((problem, np.int32(t)), arguments, states)
    for _ in runs[0]:  # one that holds its policy goes on
        pass


def _play(match: Any, step: Callable, run: Run, seed: Any) -> Iterator[tuple]:
    """Check each episode's policy; give the arguments of its update, the policy and the result."""
    player, problem, holds, held = match.player, match.player.problem, None, None
    name = player.name("policy")
    episodes: Any = np.arange(min(problem.episodes, HELD_EPISODES), dtype=np.int32)
    for t in episodes:
        following, trajectory, rows, says = step(match.arrays, run, EpisodeKeys(t, seed))
        _check_rows(name, t, rows := np.asarray(rows), problem.available)
        held = held if holds and problem.states else rows
        if (change := np.abs(rows - held)).max() > ROUNDING:
            h, x, _ = np.unravel_index(change.argmax(), change.shape)
            raise InputError(
                f"{player.name('holds')} is true after {t} calls of update, but the policy has "
                f"changed by {change.max():.2g} in layer {h}, state {x}; it must be false after "
                "every update that changes the policy"
            )
        yield (run.learner, trajectory, seed), rows, following.learner
        run, holds = following, says
        if holds is None and t >= EPISODES:
            return


def _check_rows(name: str, t: int, rows: np.ndarray, available: Any) -> None:
    def refuse(bad: np.ndarray, fault: str) -> None:
        if bad.any():
            place = tuple(np.argwhere(bad)[0].tolist())
            where = ", state ".join(map(str, place))
            since = f"after {t} calls of update" if t else "after init"
            row = np.array2string(rows[place], precision=4, threshold=12)
            raise InputError(f"{name} gives {row} in layer {where} {since}, {fault}")

    sound = (np.abs(rows.sum(-1) - 1) < TOLERANCE) & (rows.min(-1) >= -TOLERANCE)
    refuse(~sound, "which is no distribution")
    if available is not None:
        forbidden = np.where(available, 0, rows).sum(-1) >= TOLERANCE
        refuse(forbidden, "which plays an unavailable action; see problem.available")
