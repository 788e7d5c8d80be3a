"""What an environment shows only when it is played: starts, available actions and moves."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from dilated_jax.errors import InputError
from dilated_jax.kernels.transitions import Slots
from dilated_jax.learners.builtin import needs_of
from dilated_jax.learners.interface import Learner, Trajectory
from dilated_jax.learners.problem import Problem
from dilated_jax.stepping.host import on_the_cpu

MOST_DENSE_STATES = 32
LEAST_OVERFLOW = 256


class Discoveries(NamedTuple):
    """Noting something gives new ones, and the `Problem` that the learner is to see next.

    Only `moves` grows in place, since it may be long.
    """

    starts: Int[np.ndarray, "S"]  # how often each state came first
    shown: Bool[np.ndarray, "#H S A"]  # the actions that some mask has allowed
    # The moves seen, in order, as (state · A + action) · S + next. None if they are not needed.
    moves: dict[int, None] | None
    overflowed: int | None = (
        None  # how many of them were not their pair's first, once that is counted
    )

    @classmethod
    def none(cls, learner: Learner, problem: Problem) -> "Discoveries":
        """A large environment's moves get slots, since a table of all would be nearly empty."""
        sparse = problem.reward_range is not None and problem.states > MOST_DENSE_STATES
        sparse &= "slots" in needs_of(learner)
        shown = np.zeros((1 if problem.stationary else problem.horizon, *problem.shape[1:]), bool)
        return cls(np.zeros(problem.states, np.int64), shown, {} if sparse else None)

    def note_mask(self, problem: Problem, h: int, x: int, mask: np.ndarray) -> "Noted":
        """A state has all actions until it shows a mask, and then those that some mask allowed."""
        place = h % len(self.shown), x
        if mask.tobytes() == self.shown[place].tobytes() or not (mask > self.shown[place]).any():
            return self, problem
        shown = self.shown.copy()
        shown[place] |= mask
        assumed = True if problem.available is None else np.asarray(problem.available)
        available = np.where(shown.any(-1, keepdims=True), shown, assumed)
        with on_the_cpu():
            table = jax.device_put(np.broadcast_to(available, problem.shape))
        return self._replace(shown=shown), dataclasses.replace(problem, available=table)

    def note_episode(self, problem: Problem, trajectory: Trajectory) -> "Noted":
        found, x, a = self, trajectory.states, trajectory.actions
        if not problem.start_known:
            starts = self.starts.copy()
            starts[x[0]] += 1
            found = found._replace(starts=starts)
            problem = dataclasses.replace(problem, start=starts / starts.sum())
        if self.moves is not None:
            codes = (x[:-1].astype(np.int64) * problem.actions + a[:-1]) * problem.states + x[1:]
            if new := dict.fromkeys(itertools.filterfalse(self.moves.__contains__, codes.tolist())):
                return found._note_moves(problem, self.moves, new)
        return found, problem

    def _note_moves(self, problem: Problem, moves: dict[int, None], new: Iterable[int]) -> "Noted":
        """A pair's first move takes its slot; later ones overflow in order, so none shifts."""
        states, overflowed = problem.states, self.overflowed
        if overflowed is None:
            overflowed = len(moves) - len({code // states for code in moves})
        slots, overflow = np.array(problem.slots.successors), np.stack(problem.slots[1:])
        for code in new:
            pair, successor = divmod(code, states)
            if pair * states + int(slots.flat[pair]) not in moves:
                slots.flat[pair] = successor
            else:
                if overflowed == overflow.shape[-1]:  # seldom, since each new size compiles
                    overflow = np.pad(
                        overflow, [(0, 0), (0, 0), (0, max(overflowed, LEAST_OVERFLOW))]
                    )
                overflow[:, 0, overflowed] = pair, successor
                overflowed += 1
            moves[code] = None
        arrays: Any = slots, *overflow
        return self._replace(overflowed=overflowed), dataclasses.replace(
            problem, slots=Slots(*arrays)
        )

    def with_slots(self, problem: Problem) -> Problem:
        """With empty slots, if moves are to be noted."""
        if self.moves is None:
            return problem
        shapes = (1, 1, *problem.shape[1:]), (1, 0), (1, 0)
        arrays: Any = (np.zeros(shape, np.int32) for shape in shapes)
        return dataclasses.replace(problem, slots=Slots(*arrays))


Noted = tuple[Discoveries, Problem]


def checked_mask(mask: Any, actions: int, empty: bool = False) -> Bool[np.ndarray, "A"]:
    """`empty` lets it allow nothing."""
    try:
        values = np.asarray(mask)
        seen = set(values.tolist()) if values.shape == (actions,) else {None}
    except (ValueError, TypeError):
        seen = {None}
    if not seen <= {0, 1}:
        raise InputError(
            f"the mask of actions is {mask!r}; it must be {actions} booleans, "
            f"such as [a in allowed for a in range({actions})]"
        )
    if not (empty or 1 in seen):
        raise InputError("the mask allows no action; end the episode in such a state")
    return values.astype(bool)


def widened(state: Any, fresh: Any) -> Any:
    """A learner's `state`, with the further entries that a `fresh` one has."""

    def widen(old: Any, new: Any) -> Any:
        if np.shape(old) == np.shape(new):
            return old
        return new.at[tuple(map(slice, old.shape))].set(old)

    return jax.tree.map(widen, state, fresh)
