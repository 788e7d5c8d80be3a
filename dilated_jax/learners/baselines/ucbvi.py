"""UCBVI (Azar, Osband and Munos, 2017): optimistic value iteration, which assumes fixed losses."""

import functools
import math
import warnings
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from dilated_jax.kernels.transitions import at_layer
from dilated_jax.learners.baselines.greedy import best_values, greedy_update
from dilated_jax.learners.builtin import BuiltinLearner, Constants, log
from dilated_jax.learners.holding import Hold, holds
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.tabular import counts
from dilated_jax.learners.tabular.moments import Moments, Sum, Table
from dilated_jax.options import NonNegative, OpenShare, Sweepable

PRACTICAL_BERNSTEIN = {"bonus_scale": 1.0, "range_scale": 0.9}
VALUE_SHARE = 0.012  # how much the next values add to the range, which is 1 for the loss


class State(NamedTuple):
    constants: Constants
    visits: Int[Array, "#H S A"]
    moves: counts.Moves
    mean_losses: Table
    policy: Float[Array, "H S A"]
    excess: Table  # what rounding has added to the means
    squares: Sum | None
    hold: Hold | None = None


class UCBVI(BuiltinLearner):
    """Plans on the empirical model, less a bonus. Tied actions are equally likely.

    `practical` has `bonus_scale` 0.0005, or with Bernstein's bonus `bonus_scale` 1 and
    `range_scale` 0.9. `paper` has its authors' bonuses, with both scales 1.
    """

    kind = "ucbvi"
    needs = ("slots",)
    bonus: Sweepable[Literal["hoeffding", "bernstein"]] = "hoeffding"
    """With "hoeffding" it is 7 H ln(5 H S A T / δ) / √n. With "bernstein" it shrinks with the
    variance of a pair's loss and next values, and has a second term in 1/n."""
    bonus_scale: Sweepable[NonNegative | None] = None
    """Multiplies the term in 1/√n."""
    range_scale: Sweepable[NonNegative | None] = None
    """Multiplies Bernstein's term in 1/n."""
    delta: Sweepable[OpenShare] = 0.05
    """The δ of the bonus, which the practical Bernstein bonus does not use."""
    share_layers: Sweepable[bool | None] = None
    """Pools the moves over layers if the transitions are the same in each, and the losses too if
    the MDP's own tables are. By default only the practical Bernstein does."""
    hold: Sweepable[bool] = False
    """Keeps the policy until the visits of a pair have grown by half, or the episodes by a ninth.
    An episode between two plans then costs only its H steps. This is ours."""

    def constants(self, problem: Problem) -> Constants:
        paper, bernstein = self.preset == "paper", self.bonus == "bernstein"
        if self.range_scale is not None and not bernstein:
            warnings.warn('range_scale has no effect without bonus = "bernstein"', stacklevel=2)
        if "delta" in self.model_fields_set and bernstein and not paper:
            warnings.warn("delta has no effect on the practical Bernstein bonus", stacklevel=2)
        if bernstein:
            scales = {"bonus_scale": 1.0, "range_scale": 1.0} if paper else PRACTICAL_BERNSTEIN
            values = self.given(**scales) | {"as_published": int(paper)}
        else:
            values = self.given(bonus_scale=1.0 if paper else 0.0005)
        share = bernstein and not paper if self.share_layers is None else self.share_layers
        delta: Any = self.delta
        return Constants(
            **values,
            delta=delta,
            log_term=log(5.0 * math.prod(problem.shape) * problem.episodes / delta),
            share_layers=1 if share and problem.stationary else 0,
        )

    def start(self, problem: Problem, constants: Constants, key: Array) -> State:
        pooled, policy = bool(constants.share_layers), problem.uniform_policy()
        bernstein = self.bonus == "bernstein"
        visits, mean, squares = Moments.none(problem, pooled, squares=bernstein)
        one_layer = pooled or (bernstein and problem.horizon == 1)
        moves = counts.no_moves(problem, one_layer, bool(self.hold))
        hold = Hold.start(visits) if self.hold else None
        return State(constants, visits, moves, mean.value, policy, mean.excess, squares, hold)

    def holds(self, problem: Problem, state: State) -> Bool[Array, ""] | None:
        return holds(state.hold)

    def update(
        self, problem: Problem, state: State, trajectory: Trajectory, episode: Array, key: Array
    ) -> tuple[State, None]:
        c, visits, moves, mean, policy, excess, squares, hold = state
        q = functools.partial(_bernstein if self.bonus == "bernstein" else _hoeffding, problem, c)
        seen = Moments(visits, Sum(mean, excess), squares), moves, policy, hold
        losses, moves, policy, hold = greedy_update(problem, q, *seen, trajectory, episode)
        visits, (mean, excess), squares = losses
        return State(c, visits, moves, mean, policy, excess, squares, hold), None


def _hoeffding(problem: Problem, c: Constants, losses: Moments, moves: counts.Moves) -> Array:
    n = jnp.maximum(1, losses.visits).astype(float)
    bonus = c.bonus_scale * 7 * problem.horizon * c.log_term / jnp.sqrt(n)
    optimistic = losses.mean.value - bonus  # at most 0 where nothing was seen
    seen = counts.as_transitions(moves, problem.slots)
    tries = jnp.maximum(1, counts.departures(moves, problem.slots)).astype(float)

    def backup(h: Any, later: Array) -> Array:
        following = seen.expected(h, later) / at_layer(tries, h)
        return jnp.maximum(at_layer(optimistic, h) + following, 0)

    return best_values(problem, backup, jnp.maximum(optimistic[-1], 0))


def _bernstein(problem: Problem, c: Constants, losses: Moments, moves: counts.Moves) -> Array:
    (H, S, A), L = problem.shape, c.log_term
    tries = jnp.maximum(1, counts.departures(moves, problem.slots)).astype(float)
    P = counts.as_transitions(moves, problem.slots, tries)
    tables = losses.mean.value, losses.variance, 1 / jnp.maximum(1, losses.visits).astype(float)
    arrivals = jnp.maximum(1, losses.visits.astype(float).sum(-1))
    unsure = jnp.minimum((100.0 * S * L) ** 2 * float(H**3 * A) / arrivals, H**2)

    def backup(h: Any, later: Array) -> Array:
        """An untried pair gets the least of the next values; as published, it gets 0."""
        mean, variance, share = (at_layer(table, h) for table in tables)
        least = 0 if c.as_published else later.min()
        following = P.expected(h, later - least)
        variance += P.deviation(h, later - least, following) ** 2
        if c.as_published:
            slack = jnp.where(h < H - 1, P.expected(h, at_layer(unsure, h + 1)), 0)
            error = jnp.sqrt(8 * L * variance * share) + jnp.sqrt(8 * slack * share)
            extent = 14 * H * L / 3
        else:
            error, extent = jnp.sqrt(variance * share), 1 + VALUE_SHARE * following
        bonus = c.bonus_scale * error + c.range_scale * extent * share
        tried = at_layer(losses.visits, h) > 0
        return least + jnp.where(tried, jnp.maximum(mean + following - bonus, 0), 0)

    return best_values(problem, backup, backup(H - 1, jnp.zeros(S)))
