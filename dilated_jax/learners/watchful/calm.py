"""The calm learner: soft optimistic planning, as if the losses were fixed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from dilated_jax.batching.control import barrier
from dilated_jax.kernels.bellman import revise_backward
from dilated_jax.kernels.sampling import flat_index
from dilated_jax.kernels.transitions import at_layer
from dilated_jax.kernels.weights import decay, normalised, only
from dilated_jax.learners.builtin import Constants
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.tabular import counts
from dilated_jax.learners.tabular.moments import Moments, Sum, Table, put, steps_in, take

UNSEEN_MOVE = 0.3  # scales the chance of a next state that a pair has not shown yet
UNSEEN_LOSS = 0.1  # and that of a loss of 0
BORROWED = 2  # how many losses the variance of all pairs counts for, in that of one
LEAST_DOUBT = 1e-9


class Calm(NamedTuple):
    losses: Moments
    recency: Sum  # a visit in episode u adds √u, so a pair that is left alone grows doubtful again
    policy: Float[Array, "H S A"]
    outcomes: Sum | None = None  # the mean loss of each move, laid out as the moves' counts

    @classmethod
    def start(cls, problem: Problem, share_layers: bool, moves: counts.Moves | None) -> "Calm":
        """With `moves`, it keeps their outcomes."""
        losses = Moments.none(problem, share_layers)
        outcomes = None if moves is None else Sum.zeros(counts.by_move(moves).shape)
        return cls(losses, Sum.zeros(losses.visits.shape), problem.uniform_policy(), outcomes)

    def meet(self, problem: Problem, trajectory: Trajectory, t: Array) -> "Calm":
        new = self.losses.meet(problem, trajectory)
        return self._replace(losses=new, recency=_recency(self.recency, self.losses, new, t))

    def meet_in_place(self, trajectory: Trajectory, t: Array) -> "Calm":
        """`meet` with no pass over the tables."""
        place = steps_in(self.losses.visits, trajectory)
        old, trajectory = barrier(take(self.losses, place), trajectory)
        new = self.losses.meet_in_place(trajectory)
        recency = _recency(take(self.recency, place), old, take(new, place), t)
        return self._replace(losses=new, recency=put(self.recency, place, recency))

    def meet_outcomes(
        self, problem: Problem, trajectory: Trajectory, moves: counts.Moves
    ) -> "Calm":
        """`moves` has counted this episode. The last step's outcome is not seen."""
        if self.outcomes is None:
            return self
        seen = counts.by_move(moves)
        place = flat_index(seen, *counts.find_moves(moves, trajectory, problem.slots))
        mean, n = take((self.outcomes.value, seen), place)
        shifts = (trajectory.losses[:-1] - mean) / n.astype(float)
        return self._replace(outcomes=self.outcomes.plus_at(place, shifts))

    def noise(self, explained: Table | float, means: Table | float) -> Table:
        """σ²: each pair's variance, drawn towards that of all pairs.

        A pair's losses are taken about so many `means`, which have `explained` some of the squares.
        """
        k = self.losses.visits.astype(float)
        squares = jnp.maximum(k * self.losses.variance - explained, 0)
        unbiased = jnp.where(k > means, squares / jnp.maximum(1, k - means), 0)
        typical = (0.25 + unbiased.sum()) / (1 + jnp.where(k > means, 1.0, 0).sum())
        return (squares + BORROWED * typical) / (k + BORROWED)

    def by_outcome(self, problem: Problem, moves: counts.Moves, n: Array) -> tuple[Table, Table]:
        """Each pair's mean loss over its n moves, and its σ² about each outcome's own mean."""
        assert self.outcomes is not None
        seen, paid, ones = counts.by_move(moves), self.outcomes.value, jnp.ones(problem.states)
        P, paying, distinct = (
            counts.as_transitions(counts.with_weights(moves, weights), problem.slots)
            for weights in (seen, seen.astype(float) * paid, seen > 0)
        )

        def sums(h: Any, _: None, row: Array) -> tuple[None, Array, tuple]:
            explained = P.deviation(h, 0 * ones, at_layer(self.losses.mean.value, h), paid) ** 2
            return None, row, (paying.expected(h, ones), explained, distinct.expected(h, ones))

        total, *tables = revise_backward(sums, None, n)[1]
        last = [(0, len(self.losses.visits) - len(n)), (0, 0), (0, 0)]  # a layer with no moves
        explained, means = (jnp.pad(table, last) for table in tables)
        return total / n, self.noise(explained, jnp.maximum(1, means))

    def plan(self, problem: Problem, c: Constants, moves: counts.Moves, t: Array) -> "Calm":
        mean, tried = self.losses.mean.value, self.losses.visits > 0
        staleness = jnp.where(tried, jnp.sqrt(t) / jnp.maximum(1, self.recency.value), 0)  # 1/c
        n = jnp.maximum(1, counts.departures(moves, problem.slots)).astype(float)
        P, shares = counts.as_transitions(moves, problem.slots, n), 1 / n
        if self.outcomes is None:
            noise = self.noise(0.0, 1.0)
        else:
            paid, noise = self.by_outcome(problem, moves, n)
        noise, luck = noise * staleness, UNSEEN_LOSS * mean * staleness
        # A soft start costs least against an adversary that reacts.
        sharpness = c.sharpness * t ** (1 / 3)
        stray = jnp.minimum(c.exploration / (problem.horizon * jnp.sqrt(t)), 1)

        def revise(h: Any, U: Float[Array, "S"], _: Array) -> tuple[Array, Array, None]:
            """U is shifted to a least value of 0, which is what an untried pair hopes for."""
            tables = [at_layer(table, h) for table in (mean, noise, luck, shares)]
            (loss, variance, doubt, share), following = barrier(*tables), P.expected(h, U)
            if self.outcomes is not None:
                centre = at_layer(paid, h) + following
                (deviation,) = barrier(P.deviation(h, U, centre, self.outcomes.value))
                has_moves = (len(mean) == 1) | (h < problem.horizon - 1)
                variance += jnp.where(has_moves, deviation**2 * share, 0)
            elif not P.deterministic:
                (deviation,) = barrier(P.deviation(h, U, following))
                variance += deviation**2 * share
            doubt += c.doubt_scale * jnp.sqrt(variance) + UNSEEN_MOVE * share**2 * following
            hoped = jnp.maximum(loss + following - doubt, 0)

            available = problem.available_at(h)
            least = only(available, hoped, jnp.inf).min(-1)
            gaps = only(available, hoped - least[:, None], 0)
            soft = normalised(only(available, decay(sharpness, gaps / (doubt + LEAST_DOUBT)), 0))
            U = least + (soft * gaps).sum(-1)
            even = 1 / problem.actions if available is None else normalised(available.astype(float))
            return U - U.min(), (1 - stray) * soft + stray * even, None

        policy, _ = revise_backward(revise, jnp.zeros(problem.states), self.policy)
        return self._replace(policy=policy)


def _recency(recency: Sum, old: Moments, new: Moments, t: Array) -> Sum:
    # A loss that seemed certain and then falls makes the earlier visits worthless.
    upset = (new.variance > 4 * old.variance + 1e-6) & (new.mean.value < old.mean.value)
    recency = Sum(*(jnp.where(upset, 0, table) for table in recency))
    return recency.plus(jnp.sqrt(t) * (new.visits - old.visits).astype(float))


def plan_is_due(episode: Array) -> Array:
    """Ever less is learnt in one episode, so plans grow rarer, up to one in 8."""
    t = episode + 1
    return t % jnp.minimum(1 + (jnp.sqrt(t.astype(float)) / 16).astype(t.dtype), 8) == 0
