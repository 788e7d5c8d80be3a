"""Step 4 of Algorithm 1: counts, epochs and the confidence set."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from dilated_jax.batching.control import barrier, when
from dilated_jax.kernels.bellman import q_values
from dilated_jax.kernels.intervals import Bounds, Intervals, prepare, refresh
from dilated_jax.kernels.reach_bounds import HIGH, LOW, reach_bounds
from dilated_jax.kernels.revision import revise, revising_pays
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.tabular.counts import count_moves, visited_pairs

FEW_MOVES = 1000  # entries, up to which adding to all is faster than a scatter

Table = Float[Array, "H S A"]


class ConfidenceSet(NamedTuple):
    """The transitions that a learner thinks possible. Keep it in the learner's state.

    An update should call `renew` first, then use the set, and call `observe` last. In that order
    XLA changes the counts in place, and need not copy them.

    Attributes:
        visits: how often each pair has been played.
        moves: how often it has led to each next state.
    """

    visits: Int[Array, "H S A"]
    epoch_visits: Int[Array, "H S A"]  # the visits when this epoch began
    moves: Int[Array, "H-1 S A S"]
    intervals: Intervals | Bounds

    @classmethod
    def everything(cls, problem: Problem) -> "ConfidenceSet":
        """The set before the first episode."""
        visits = jnp.zeros(problem.shape, jnp.int32)
        moves = jnp.zeros((problem.horizon - 1, *problem.shape[1:], problem.states), jnp.int32)
        upper = jnp.broadcast_to(problem.exists[1:, None, None], moves.shape).astype(float)
        return cls(visits, visits, moves, prepare(Bounds(jnp.zeros_like(upper), upper)))

    @property
    def bounds(self) -> Bounds:
        """`lower` and `upper`, each `[H-1, S, A, S]`."""
        return self.intervals.bounds()

    @jax.named_scope("counts")
    def observe(self, problem: Problem, trajectory: Trajectory) -> "ConfidenceSet":
        """Count an episode. The bounds stay as they are."""
        visits, epoch_visits, moves = barrier(*self[:3])
        visited = visited_pairs(problem, trajectory).astype(visits.dtype)
        if moves.size <= FEW_MOVES:
            arrived = jax.nn.one_hot(trajectory.states[1:], problem.states, dtype=moves.dtype)
            counted: Any = moves + visited[:-1, :, :, None] * arrived[:, None, None]
        else:
            counted = count_moves(moves, trajectory)
        return ConfidenceSet(visits + visited, epoch_visits, counted, self.intervals)

    @jax.named_scope("epochs")
    def renew(self, problem: Problem, radius: Callable[[Array, Array], Array]) -> "ConfidenceSet":
        """Begin an epoch, if some pair's visits have doubled in this one.

        `radius(mean, visits)` is the half-width around empirical probabilities `[H-1, S, A, S]`,
        given their pairs' visits `[H-1, S, A, 1]`, which are at least 1.
        """
        doubled = self._has_doubled()

        def begin_epoch(old: tuple[Array, Bounds]) -> tuple[Array, Bounds]:
            # Tied to `old`, this work cannot be done beforehand, in every episode.
            before, so_far, moves = barrier(old[0], self.visits, self.moves)
            bounds = _around(radius, moves, so_far[:-1, :, :, None], problem.exists[1:, None, None])
            return jnp.maximum(before, so_far), bounds

        epoch_visits, (lower, upper) = when(doubled, begin_epoch, (self.epoch_visits, self.bounds))
        intervals = refresh(self.intervals._replace(lower=lower, upper=upper), doubled)
        return self._replace(epoch_visits=epoch_visits, intervals=intervals)

    def occupancy_bounds(self, problem: Problem, policy: Table) -> tuple[Table, Table]:
        """The least and greatest occupancy of each pair: Comp-LOB and Comp-UOB."""
        low, high = self._occupancies(problem, policy, LOW, HIGH)
        return low, high

    def upper_occupancy(self, problem: Problem, policy: Table) -> Table:
        """Comp-UOB alone, at half the cost."""
        return self._occupancies(problem, policy, HIGH)[0]

    def dilated_backup(self, bonus: Table, policy: Table, dilation: Array | float) -> Table:
        """The largest solution of B = bonus + dilation · E[policy · B] that the set allows."""
        return q_values(bonus, policy, self.intervals, dilation)

    def q_values(self, losses: Table, policy: Table) -> Table:
        """The least Q-function of these losses under `policy` that the set allows."""
        return -self.dilated_backup(-losses, policy, 1.0)

    def _has_doubled(self) -> Bool[Array, ""]:
        # Written as a difference, so that doubling cannot overflow.
        return (self.visits - self.epoch_visits - jnp.maximum(1, self.epoch_visits)).max() >= 0

    def _occupancies(self, problem: Problem, policy: Table, *sides: int) -> list[Table]:
        bounds = reach_bounds(policy, self.intervals, problem.start, problem.start_states, sides)
        return [bound[..., None] * policy for bound in bounds]


def renew_visited(
    model: ConfidenceSet, problem: Problem, radius: Callable[..., Array], *constants: Array
) -> ConfidenceSet:
    """`renew`, which on many states leaves alone the pairs that this epoch has not visited.

    So `radius(mean, visits, *constants)` must act entry by entry, and read nothing else.
    """
    if isinstance(model.intervals, Bounds) or not revising_pays(problem.states):
        return model.renew(problem, lambda mean, visits: radius(mean, visits, *constants))

    def bound(moves: Array, visits: Array, exists: Array, constants: tuple) -> Bounds:
        return _around(lambda mean, n: radius(mean, n, *constants), moves, visits, exists)

    with jax.named_scope("epochs"):
        now = jnp.where(model._has_doubled(), model.visits, model.epoch_visits)
        stale, exists = (now > model.epoch_visits)[:-1], problem.exists[1:, None, None]
        tables = model.moves, now[:-1, :, :, None], exists, constants
        intervals = revise(model.intervals, stale, bound, *tables)
    return model._replace(epoch_visits=now, intervals=intervals)


def _around(
    radius: Callable[[Array, Array], Array], moves: Array, visits: Array, exists: Any
) -> Bounds:
    n = jnp.maximum(1, visits).astype(float)
    mean = moves.astype(float) * (1 / n)
    # A pair never visited has no empirical row: it allows every distribution.
    width = jnp.where(visits > 0, radius(mean, n), 1)
    return Bounds(jnp.maximum(mean - width, 0), jnp.minimum(mean + width, exists.astype(float)))
