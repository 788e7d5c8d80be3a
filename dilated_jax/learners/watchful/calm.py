"""The calm learner: soft optimistic planning, as if the losses were fixed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from dilated_jax.batching.control import barrier
from dilated_jax.kernels.bellman import revise_backward
from dilated_jax.kernels.transitions import at_layer
from dilated_jax.kernels.weights import decay, normalised, only
from dilated_jax.learners.builtin import Constants
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.tabular import counts
from dilated_jax.learners.tabular.moments import Moments, Sum, Table

UNSEEN_MOVE = 0.3  # scales the chance of a next state that a pair has not shown yet
UNSEEN_LOSS = 0.1  # and that of a loss of 0
BORROWED = 2  # how many losses the variance of all pairs counts for, in that of one
LEAST_DOUBT = 1e-9


class Calm(NamedTuple):
    losses: Moments
    recency: Sum  # a visit in episode u adds √u, so a pair that is left alone grows doubtful again
    policy: Float[Array, "H S A"]

    @classmethod
    def start(cls, problem: Problem, share_layers: bool) -> "Calm":
        losses = Moments.none(problem, share_layers)
        return cls(losses, Sum.zeros(losses.visits.shape), problem.uniform_policy())

    def meet(self, problem: Problem, trajectory: Trajectory, t: Array) -> "Calm":
        old, new = self.losses, self.losses.meet(problem, trajectory)
        # A loss that seemed certain and then falls makes the earlier visits worthless.
        upset = (new.variance > 4 * old.variance + 1e-6) & (new.mean.value < old.mean.value)
        recency = Sum(*(jnp.where(upset, 0, table) for table in self.recency))
        return Calm(new, recency.plus(jnp.sqrt(t) * (new.visits - old.visits)), self.policy)

    def noise(self) -> Table:
        """σ²: each pair's variance, drawn towards that of all pairs."""
        k, variance = self.losses.visits.astype(float), self.losses.variance
        unbiased = variance * k / jnp.maximum(1, k - 1)
        typical = (0.25 + unbiased.sum()) / (1 + jnp.where(k > 1, 1.0, 0).sum())
        return (k * variance + BORROWED * typical) / (k + BORROWED)

    def plan(self, problem: Problem, c: Constants, moves: counts.Moves, t: Array) -> "Calm":
        mean, tried = self.losses.mean.value, self.losses.visits > 0
        staleness = jnp.where(tried, jnp.sqrt(t) / jnp.maximum(1, self.recency.value), 0)  # 1/c
        noise, luck = self.noise() * staleness, UNSEEN_LOSS * mean * staleness
        n = jnp.maximum(1, counts.departures(moves, problem.slots)).astype(float)
        P, shares = counts.as_transitions(moves, problem.slots, n), 1 / n
        # A soft start costs least against an adversary that reacts.
        sharpness = c.sharpness * t ** (1 / 3)
        stray = jnp.minimum(c.exploration / (problem.horizon * jnp.sqrt(t)), 1)

        def revise(h: Any, U: Float[Array, "S"], _: Array) -> tuple[Array, Array, None]:
            """U is shifted to a least value of 0, which is what an untried pair hopes for."""
            tables = [at_layer(table, h) for table in (mean, noise, luck, shares)]
            (loss, variance, doubt, share), following = barrier(*tables), P.expected(h, U)
            if not P.deterministic:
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


def plan_is_due(episode: Array) -> Array:
    """Ever less is learnt in one episode, so plans grow rarer, up to one in 8."""
    t = episode + 1
    return t % jnp.minimum(1 + (jnp.sqrt(t.astype(float)) / 16).astype(t.dtype), 8) == 0
