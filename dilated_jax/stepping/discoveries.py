"""What an environment shows only when it is played: starts, available actions and moves."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from dilated_jax.errors import InputError
from dilated_jax.kernels.transitions import Slots
from dilated_jax.learners.interface import Learner, Trajectory
from dilated_jax.learners.problem import Problem

MOST_DENSE_STATES = 32
LEAST_SPILL = 256


class Discoveries(NamedTuple):
    """Noting something gives new ones, and the `Problem` that the learner is to see next."""

    starts: Int[np.ndarray, "S"]  # how often each state came first
    shown: Bool[np.ndarray, "#H S A"]  # the actions that some mask has allowed
    # The moves seen, in order, as (state · A + action) · S + next. None if they are not needed.
    moves: dict[int, None] | None

    @classmethod
    def none(cls, learner: Learner, problem: Problem) -> "Discoveries":
        """A large environment's moves get slots, since a table of all would be nearly empty."""
        sparse = problem.reward_range is not None and problem.states > MOST_DENSE_STATES
        sparse &= "slots" in getattr(learner, "needs", ())
        shown = np.zeros((1 if problem.stationary else problem.horizon, *problem.shape[1:]), bool)
        return cls(np.zeros(problem.states, np.int64), shown, {} if sparse else None)

    def note_mask(self, problem: Problem, h: int, x: int, mask: np.ndarray) -> "Noted":
        """A state has all actions until it shows a mask, and then those that some mask allowed."""
        place = h % len(self.shown), x
        if not (mask > self.shown[place]).any():
            return self, problem
        shown = self.shown.copy()
        shown[place] |= mask
        assumed = True if problem.available is None else np.asarray(problem.available)
        available = np.where(shown.any(-1, keepdims=True), shown, assumed)
        table = jax.device_put(np.broadcast_to(available, problem.shape))
        return self._replace(shown=shown), dataclasses.replace(problem, available=table)

    def note_episode(self, problem: Problem, trajectory: Trajectory) -> "Noted":
        found, (x, a, _) = self, trajectory
        if not problem.start_known:
            starts = self.starts + (np.arange(problem.states) == x[0])
            found = found._replace(starts=starts)
            problem = dataclasses.replace(problem, start=starts / starts.sum())
        if self.moves is not None:
            codes = (x[:-1].astype(np.int64) * problem.actions + a[:-1]) * problem.states + x[1:]
            if new := {code: None for code in codes.tolist() if code not in self.moves}:
                found = found._replace(moves=self.moves | new)
                problem = found.with_slots(problem)
        return found, problem

    def with_slots(self, problem: Problem) -> Problem:
        """A pair's first move takes its slot, and later ones spill in order, so no entry shifts."""
        if self.moves is None:
            return problem
        _, states, actions = problem.shape
        pairs, successors = np.divmod(np.fromiter(self.moves, np.int64), states)
        met, first = np.unique(pairs, return_index=True)
        slots = np.zeros(states * actions, np.int32)
        slots[met] = successors[first]
        spilt = np.delete(np.stack([pairs, successors]), first, 1).astype(np.int32)
        room = LEAST_SPILL if spilt.size else 0
        while room < spilt.shape[1]:  # seldom, since each new size compiles
            room *= 2
        spilt = np.pad(spilt, [(0, 0), (0, room - spilt.shape[1])])
        arrays: Any = slots.reshape(1, 1, states, actions), spilt[:1], spilt[1:]
        return dataclasses.replace(problem, slots=jax.device_put(Slots(*arrays)))


Noted = tuple[Discoveries, Problem]


def checked_mask(mask: Any, actions: int) -> Bool[np.ndarray, "A"]:
    values = np.asarray(mask)
    if values.shape != (actions,) or not set(values.tolist()) <= {0, 1}:
        raise InputError(f"the mask of actions is {mask!r}; it must be {actions} booleans")
    if not values.any():
        raise InputError("the mask allows no action; end the episode in such a state")
    return values.astype(bool)


def widened(state: Any, fresh: Any) -> Any:
    """A learner's `state`, with the further entries that a `fresh` one has."""

    def widen(old: Any, new: Any) -> Any:
        if np.shape(old) == np.shape(new):
            return old
        return new.at[tuple(map(slice, old.shape))].set(old)

    return jax.tree.map(widen, state, fresh)
