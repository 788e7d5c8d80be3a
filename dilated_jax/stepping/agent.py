"""Stepping a learner by hand, inside the user's own environment loop."""

import bisect
import functools
import itertools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from dilated_jax.errors import DivergenceError, InputError, error_context
from dilated_jax.learners import stored
from dilated_jax.learners.builtin import needs_of, runs_on_host
from dilated_jax.learners.interface import Estimates, Learner, Trajectory
from dilated_jax.learners.problem import Problem, as_arrays
from dilated_jax.learners.streams import Stream, checked_seed, seed_key
from dilated_jax.simulation.players import EpisodeKeys, Player, blank_trajectory
from dilated_jax.stepping import episode as episodes
from dilated_jax.stepping import saving
from dilated_jax.stepping.discoveries import Discoveries, checked_mask, widened
from dilated_jax.stepping.host import on_the_cpu, to_the_cpu, tuned_jit, uninterrupted


class _Compiled(NamedTuple):
    update: Callable[..., Any]
    policy: Callable[..., Any]
    in_place: bool  # the update uses up the old state's arrays


class Agent:
    """One run of a learner, on the CPU: call `act` at every step and `learn` after every episode.

    Args:
        learner: any learner, with one value for each option.
        problem: what the learner is told, from `Problem.from_sizes` or `Problem.from_mdp`.
        seed: for the learner and its actions, from 0 to 2⁶⁴ - 1.

    Attributes:
        episode: how many it has learnt from.
        spaces: what its states and actions stand for, if `play` has trained it.
    """

    spaces: dict[str, Any] | None = None

    def __init__(self, learner: Learner, problem: Problem, seed: int = 0) -> None:
        if "losses" in needs_of(learner):
            raise InputError("this learner needs all the losses, and stepping shows few; use `run`")
        found = Discoveries.none(learner, problem)
        self._begin(learner, found.with_slots(problem), checked_seed(seed), found)

    @on_the_cpu()
    def _begin(self, learner: Learner, problem: Problem, seed: int, found: Discoveries) -> None:
        self.learner, self.problem, self.seed, self.episode = learner, to_the_cpu(problem), seed, 0
        self.state = learner.init(self.problem, Stream.INIT.root(seed))
        self._found, self._rng = found, np.random.default_rng(seed)

    @property
    def state(self) -> Any:
        """The learner's own state."""
        self._shared = True  # so the next update must leave these arrays alone
        return self._state

    @state.setter
    def state(self, state: Any) -> None:
        self._state, self._shared = to_the_cpu(state), True
        self._table: Any = None

    @property
    def policy(self) -> Any:
        """This episode's policy: `[H, S, A]`, or `(h, x) -> [A]` on continuous states."""
        if not self.problem.states:
            return lambda h, x: self._ask(h, _floats(x))
        if not isinstance(self._table, np.ndarray):
            self._table = np.asarray(self._ask() if self._table is None else self._table)
        return self._table

    def act(
        self,
        h: int,
        state: Any,
        available: Any = None,
        *,
        greedy: bool = False,
        rng: np.random.Generator | None = None,
    ) -> int:
        """An action for `state` in layer `h`.

        Args:
            h: the step of the episode, from 0.
            state: its number, or on continuous states its array.
            available: `[A]` booleans, the actions that are allowed now.
            greedy: take the likeliest allowed action, and leave the agent as it was.
            rng: draw from this generator, and leave the agent as it was.
        """
        problem = self.problem
        h = episodes.index("h", h, problem.horizon)
        if problem.states:
            state = episodes.index("state", state, episodes.own_states(problem, h))
        mask = None if available is None else checked_mask(available, problem.actions)
        if mask is not None and problem.states and not (greedy or rng):
            self._found, self.problem = self._found.note_mask(problem, h, state, mask)
        return self._choose(None if greedy else rng or self._rng, h, state, mask)

    def learn(
        self, states: Any, actions: Any, losses: Any = None, *, rewards: Any = None
    ) -> Estimates | None:
        """Update from one episode, and give the learner's estimates if it has any.

        Args:
            states: the state of each step.
            actions: the action of each step.
            losses: H numbers in [0, 1].
            rewards: in their place, if the Problem has a `reward_range`. There may then be fewer
                than H steps, which means that the episode ended, and that nothing more was paid.
        """
        problem = self.problem
        x, a, paid = episodes.checked_episode(problem, states, actions, losses, rewards)
        if self.episode >= problem.episodes:
            raise InputError(f"all {problem.episodes} episodes are played; set up a longer Problem")
        trajectory = episodes.completed(problem, x, a + self._after_the_end(len(a)), paid)
        episodes.check_moves(problem, trajectory)
        with on_the_cpu(), uninterrupted():
            compiled, state = self._compiled, self._state
            found, problem = self._found.note_episode(problem, trajectory)
            if found.moves and problem.slots.spilt_pairs.size > self.problem.slots.spilt_pairs.size:
                state = widened(state, self.learner.init(problem, Stream.INIT.root(self.seed)))
            if compiled.in_place and (self._shared or state is not self._state):
                state = jax.tree.map(jnp.array, state)
            self._state, estimates, holds, table = compiled.update(
                problem, state, trajectory, np.int32(self.episode), self._seed_words
            )
            self.problem, self._found, self._shared = problem, found, False
            self.episode += 1
            if not np.asarray(holds):
                self._table = table
        return estimates

    def save(self, path: str | os.PathLike) -> None:
        """Write all that the agent needs to go on. The file holds arrays and JSON, and no code."""
        run = self.learner, self.problem, self.seed, self._found, self.episode
        saved = saving.Saved(*run, self._rng.bit_generator.state, self.spaces, self.state)
        with on_the_cpu():
            saving.write(Path(path), saved)

    @classmethod
    def load(
        cls, path: str | os.PathLike, learner: Learner | None = None, problem: Problem | None = None
    ) -> Self:
        """The saved agent.

        Args:
            path: the file that `save` wrote.
            learner: the same learner again, if it is your own, since a file holds no code.
            problem: likewise, if it holds functions of your own.
        """
        with on_the_cpu():
            saved, agent = saving.read(Path(path), learner, problem), cls.__new__(cls)
            agent._begin(*saved[:4])
            agent.episode, agent._rng.bit_generator.state = saved.episode, saved.generator
            agent.spaces, like = saved.spaces, agent.state
            if agent.episode:  # an update may change a state's shapes, as from a plain 0 to a table
                update = functools.partial(_update, agent.learner)
                blank = blank_trajectory(agent.problem), np.int32(0), agent._seed_words
                like = jax.eval_shape(update, agent.problem, like, *blank)[0]
            with error_context(path):
                agent.state = stored.restore(like, saved.state)
        return agent

    def __getstate__(self) -> dict[str, Any]:
        kept = {k: x for k, x in vars(self).items() if k not in ("_compiled", "_seed_words")}
        return kept | {"_state": self.state}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        self.problem, self.state = to_the_cpu(self.problem), self._state

    @functools.cached_property
    def _seed_words(self) -> jax.Array:
        return jax.random.key_data(seed_key(self.seed))

    @functools.cached_property
    def _compiled(self) -> _Compiled:
        learner = self.learner
        update, policy = (functools.partial(f, learner) for f in (_update, _policy))
        if runs_on_host(learner, self.problem):
            return _Compiled(update, policy, False)
        # A held episode must copy no table.
        holds = jax.eval_shape(Player(learner, self.problem).holds, self._state) is not None
        return _Compiled(tuned_jit(update, donate_argnums=(1,) * holds), jax.jit(policy), holds)

    @on_the_cpu()
    def _ask(self, *place: Any) -> Any:
        return self._compiled.policy(self.problem, self._state, *place)

    def _choose(self, rng: np.random.Generator | None, h: int, state: Any, mask: Any) -> int:
        """What `rng.choice` would draw, without its overhead. Without `rng`, the likeliest."""
        odds = self.policy[h, state] if self.problem.states else np.asarray(self.policy(h, state))
        chances = (odds if mask is None else odds * mask).tolist()
        if mask is not None and not any(chances):
            chances = mask.tolist()
        sums = list(itertools.accumulate(chances))
        if not (0 < sums[-1] < math.inf and min(chances) >= 0):
            raise DivergenceError(
                f"the learner diverged by episode {self.episode}: its policy has the row {chances}"
            )
        if rng is None:
            return chances.index(max(chances))
        return bisect.bisect(sums, rng.random() * sums[-1], hi=len(sums) - 1)

    def _after_the_end(self, steps: int) -> list[int]:
        """The actions in the added state, where a learner that heeds `available` has only one."""
        rest = range(steps, self.problem.horizon)
        if rest and self.problem.states:
            if np.count_nonzero(self.policy[steps:, -1, 1:]):
                return [self._choose(self._rng, h, -1, None) for h in rest]
            self._rng.random(len(rest))  # as if they were drawn
        return [0] * len(rest)


def _update(
    learner: Learner, problem: Problem, state: Any, steps: Trajectory, episode: Any, seed: Any
) -> tuple:
    player = Player(learner, problem, with_estimates=True)
    keys = EpisodeKeys(episode, jax.random.wrap_key_data(seed, impl="threefry2x32"))
    state, estimates = player.update(state, as_arrays(steps), keys)
    holds = player.holds(state)
    # A policy that is never held comes along, which saves a call.
    table = _policy(learner, problem, state) if holds is None and problem.states else None
    return state, estimates, holds, table


def _policy(learner: Learner, problem: Problem, state: Any, *place: Any) -> Any:
    """Not the Player's, which refuses weight on a masked action, where `act` just drops it."""
    policy = learner.policy(problem, state)
    return policy(place[0], jnp.asarray(place[1])) if place else policy


def _floats(x: Any) -> Any:
    return to_the_cpu(x.astype(float)) if isinstance(x, jax.Array) else np.asarray(x, float)
