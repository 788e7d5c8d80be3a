"""Counting visits and moves, in a full table, in the slots of a sparse one, or in a list."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from dilated_jax.kernels.listed import Listed, MoveList
from dilated_jax.kernels.transitions import Empirical, LongTailed, Slots, Sparse, at_layer
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.problem import Problem

# L is H - 1, or 1 if the layers are pooled.
Moves = Int[Array, "L S A S"] | Int[Array, "L E"] | MoveList
Observed = Empirical | Sparse | Listed


def is_pair(problem: Problem, x: Int[Array, "*n"], a: Int[Array, "*n"]) -> Bool[Array, "*n S A"]:
    pair = (x * problem.actions + a)[..., None, None]
    pairs = jnp.arange(problem.states * problem.actions, dtype=pair.dtype)
    return pair == pairs.reshape(*[1] * jnp.ndim(x), *problem.shape[1:])


def visited_pairs(problem: Problem, trajectory: Trajectory) -> Bool[Array, "H S A"]:
    return is_pair(problem, trajectory.states, trajectory.actions)


def no_moves(problem: Problem, pooled: bool, held: bool = False) -> Moves:
    """For a `held` policy an episode may search no long list, so an overflow gives way to trees."""
    (horizon, states, actions), slots = problem.shape, problem.slots
    layers = 1 if pooled else horizon - 1
    # An agent that discovers its moves may overflow later.
    discovers = problem.reward_range is not None
    overflows = slots is not None and (slots.spilt_pairs.size > 0 or discovers)
    linked = held and overflows and horizon > 1 and states * actions * states < 2**31
    if linked or isinstance(slots, LongTailed):
        played = problem.listed_episodes * (horizon - 1 if pooled else 1)
        limits = played, slots.entries, linked * problem.possible_moves
        return MoveList.empty(layers, states, actions, min(filter(None, limits)), linked)
    entries = (states, actions, states) if slots is None else (slots.entries,)
    return jnp.zeros((layers, *entries), jnp.int32)


def count_moves(moves: Moves, trajectory: Trajectory, slots: Slots | None = None) -> Moves:
    """Add an episode's H - 1 moves; the state after its last action is not seen."""
    x, a, y = trajectory.states[:-1], trajectory.actions[:-1], trajectory.states[1:]
    if isinstance(moves, MoveList):
        return moves.add(x, a, y)
    place = find_moves(moves, trajectory, slots)
    return moves.at[place].add(1, mode="promise_in_bounds", wrap_negative_indices=False)


def find_moves(moves: Moves, trajectory: Trajectory, slots: Slots | None) -> tuple[Array, ...]:
    """The index of an episode's moves in `by_move(moves)`, once they are counted."""
    x, a, y = trajectory.states[:-1], trajectory.actions[:-1], trajectory.states[1:]
    h = jnp.arange(len(x), dtype=x.dtype)
    layer = h if len(by_move(moves)) > 1 else 0 * h
    if isinstance(moves, MoveList):
        return layer, moves.find(x, a, y)
    return (layer, x, a, y) if slots is None else (layer, slots.find(h, x, a, y))


def by_move(moves: Moves) -> Array:
    """The counts, as one table."""
    return moves.counts if isinstance(moves, MoveList) else moves


def with_weights(moves: Moves, weights: Array) -> Moves:
    """The same moves, with `weights` in place of that table."""
    return moves._replace(counts=weights) if isinstance(moves, MoveList) else weights


def departures(moves: Moves, slots: Slots | None) -> Int[Array, "L S A"]:
    """How many moves have been seen from each pair."""
    if isinstance(moves, MoveList):
        return moves.departures
    return moves.sum(-1, dtype=moves.dtype) if slots is None else slots.by_pair(moves)


def as_transitions(moves: Moves, slots: Slots | None, divisor: Array | None = None) -> Observed:
    """The counts as rows, each over its pair's `divisor` if that is given."""
    if isinstance(moves, MoveList):
        return Listed(moves, jnp.ones(moves.departures.shape) if divisor is None else divisor)
    rows = moves.astype(float)
    if divisor is not None:
        rows /= divisor[..., None] if slots is None else slots.by_entry(divisor)
    return Empirical(rows) if slots is None else Sparse(rows, slots)


class EmpiricalModel(NamedTuple):
    transitions: Observed  # the frequencies; zero at an untried pair
    # How far to doubt a pair after n moves:
    error: Float[Array, "L S A"]  # the factor on the deviation of its next values
    unseen: Float[Array, "L S A"]  # the chance of a next state that it has not shown yet

    @classmethod
    def of(cls, moves: Moves, slots: Slots | None, optimism: Array) -> "EmpiricalModel":
        tries = departures(moves, slots)
        n = jnp.maximum(1, tries).astype(float)
        unseen = jnp.where(tries > 0, jnp.minimum(optimism * (0.25 + 1 / n) / n, 1), 1)
        return cls(as_transitions(moves, slots, n), optimism / jnp.sqrt(n), unseen)

    def hoped(self, h: Any, values: Float[Array, "S"]) -> Float[Array, "S A"]:
        """Each pair's mean of the next values, less the doubt. An untried pair gets their least."""
        mean = self.transitions.expected(h, values)
        hoped = mean + at_layer(self.unseen, h) * (values.min() - mean)
        if self.transitions.deterministic:
            return hoped
        return hoped - at_layer(self.error, h) * self.transitions.deviation(h, values, mean)
