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
from dilated_jax.learners.builtin import runs_on_host
from dilated_jax.learners.interface import Estimates, Learner, Trajectory
from dilated_jax.learners.problem import Problem, as_arrays
from dilated_jax.learners.streams import Stream, checked_seed
from dilated_jax.stepping import episode as episodes
from dilated_jax.stepping import saving
from dilated_jax.stepping.discoveries import Discoveries, checked_mask, widened


class _Programs(NamedTuple):
    update: Callable[..., Any]  # also gives the next policy's table, which saves a call
    tabulate: Callable[..., Any]
    at_state: Callable[..., Any]


class Agent:
    """Holds one run of a learner: call `act` at every step and `learn` after every episode."""

    def __init__(self, learner: Learner, problem: Problem, seed: int = 0) -> None:
        found = Discoveries.none(learner, problem)
        self._begin(learner, found.with_slots(problem), checked_seed(seed), found)

    def _begin(self, learner: Learner, problem: Problem, seed: int, found: Discoveries) -> None:
        self.learner, self.problem, self.seed, self.episode = learner, problem, seed, 0
        self.state = learner.init(problem, Stream.INIT.root(seed))
        self._found, self._rng = found, np.random.default_rng(seed)
        self._root = jax.random.key_data(Stream.UPDATE.root(seed))

    @property
    def state(self) -> Any:
        """The learner's own state."""
        return self._state

    @state.setter
    def state(self, state: Any) -> None:
        self._state = state
        self._table: Any = None

    @property
    def policy(self) -> Any:
        """This episode's policy: `[H, S, A]`, or `(h, x) -> [A]` on continuous states."""
        if not self.problem.states:
            at_state = self._programs.at_state
            return lambda h, x: at_state(self.problem, self.state, h, _floats(x))
        if not isinstance(self._table, np.ndarray):
            table = self._table
            if table is None:
                table = self._programs.tabulate(self.problem, self.state)
            self._table = np.asarray(table)
        return self._table

    def act(self, h: int, state: Any, available: Any = None) -> int:
        """Draw an action for `state` in layer `h`, among those of the mask `available`, if any."""
        problem = self.problem
        h = episodes.index("h", h, problem.horizon)
        if problem.states:
            state = episodes.index("state", state, episodes.own_states(problem, h))
        odds = self._odds(h, state)
        if available is not None:
            mask = checked_mask(available, problem.actions)
            if problem.states:
                self._found, self.problem = self._found.note_mask(problem, h, state, mask)
            odds = odds * mask if odds @ mask != 0 else mask
        return self._draw(odds)

    def learn(
        self, states: Any, actions: Any, losses: Any = None, *, rewards: Any = None
    ) -> Estimates | None:
        """Update from one episode's H states, actions and losses.

        If the Problem has a `reward_range`, give `rewards` instead. There may then be fewer than H
        steps, which means that the episode ended, and that nothing more was paid.
        """
        problem, state = self.problem, self.state
        trajectory = episodes.checked_episode(problem, states, actions, losses, rewards)
        if self.episode >= problem.episodes:
            raise InputError(f"all {problem.episodes} episodes are played; set up a longer Problem")
        episodes.check_actions(problem, trajectory)
        if rest := range(len(trajectory.actions), problem.horizon):
            end = problem.states - 1 if problem.states else np.zeros(problem.state_shape)
            idle = [self._draw(self._odds(h, end)) if problem.states else 0 for h in rest]
            trajectory = episodes.ended(problem, trajectory, idle)
        episodes.check_moves(problem, trajectory)
        found, problem = self._found.note_episode(problem, trajectory)
        if found.moves and problem.slots.spilt_pairs.size > self.problem.slots.spilt_pairs.size:
            state = widened(state, self.learner.init(problem, Stream.INIT.root(self.seed)))
        state, estimates, table = self._programs.update(
            problem, state, trajectory, np.int32(self.episode), self._root
        )
        # In one step, so that Ctrl-C leaves a whole agent.
        vars(self).update(
            problem=problem, _found=found, _state=state, _table=table, episode=self.episode + 1
        )
        return estimates

    def save(self, path: str | os.PathLike) -> None:
        """Write all that the agent needs to go on. The file holds arrays and JSON, and no code."""
        run = self.learner, self.problem, self.seed, self._found
        generator = self._rng.bit_generator.state
        saving.write(Path(path), saving.Saved(*run, self.episode, generator, self.state))

    @classmethod
    def load(
        cls, path: str | os.PathLike, learner: Learner | None = None, problem: Problem | None = None
    ) -> Self:
        """The saved agent. A file cannot hold your own `learner`, or a `problem` with your own
        functions, so give those again.
        """
        saved, agent = saving.read(Path(path), learner, problem), cls.__new__(cls)
        agent._begin(*saved[:4])
        agent.episode, agent._rng.bit_generator.state = saved.episode, saved.generator
        like = agent.state
        if agent.episode:  # an update may change a state's shapes, as from a plain 0 to a table
            blank = episodes.blank(agent.problem), np.int32(0), agent._root
            like = jax.eval_shape(agent._programs.update, agent.problem, like, *blank)[0]
        with error_context(path):
            agent.state = stored.restore(like, saved.state)
        return agent

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_programs"}

    @functools.cached_property
    def _programs(self) -> _Programs:
        learner = self.learner

        def update(problem: Problem, state: Any, steps: Trajectory, episode: Any, root: Any) -> Any:
            key = jax.random.fold_in(jax.random.wrap_key_data(root, impl="threefry2x32"), episode)
            state, estimates = learner.update(problem, state, as_arrays(steps), episode, key)
            return state, estimates, learner.policy(problem, state) if problem.states else None

        def at_state(problem: Problem, state: Any, h: Any, x: Any) -> Any:
            return learner.policy(problem, state)(h, jnp.asarray(x))

        functions = update, lambda problem, state: learner.policy(problem, state), at_state
        on_host = runs_on_host(learner, self.problem)
        return _Programs(*(f if on_host else jax.jit(f) for f in functions))

    def _odds(self, h: int, state: Any) -> np.ndarray:
        return self.policy[h, state] if self.problem.states else np.asarray(self.policy(h, state))

    def _draw(self, odds: np.ndarray) -> int:
        """What `Generator.choice` would draw, without its overhead."""
        chances = odds.tolist()
        sums = list(itertools.accumulate(chances))
        if not (0 < sums[-1] < math.inf and min(chances) >= 0):
            raise DivergenceError(
                f"the learner diverged by episode {self.episode}: its policy has the row {chances}"
            )
        return bisect.bisect(sums, self._rng.random() * sums[-1], hi=len(sums) - 1)


def _floats(x: Any) -> Any:
    return jnp.asarray(x, float) if isinstance(x, jax.Array) else np.asarray(x, float)
