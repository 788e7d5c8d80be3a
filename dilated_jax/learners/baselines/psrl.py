"""Posterior sampling (Osband, Russo and Van Roy, 2013): the best policy of a drawn MDP."""

import functools
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float
from pydantic import Field

from dilated_jax.kernels.gamma import gammas, uniforms
from dilated_jax.kernels.sampling import lookup
from dilated_jax.kernels.transitions import at_layer, row_sums
from dilated_jax.learners.baselines.greedy import best_values, greedy_update
from dilated_jax.learners.builtin import BuiltinLearner, Constants
from dilated_jax.learners.holding import Hold, holds
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.tabular import counts
from dilated_jax.learners.tabular.moments import Moments
from dilated_jax.options import Positive, Sweepable

PRACTICAL = {"data_weight": 3.0, "move_prior": 0.2, "loss_prior": 0.25}
STICKS = 6  # the rest has 3⁻⁶ of the prior's variance, or less
TINY = 1e-30


class State(NamedTuple):
    constants: Constants
    losses: Moments
    moves: counts.Moves
    policy: Float[Array, "H S A"]
    hold: Hold | None = None


class PSRL(BuiltinLearner):
    """Draws each row from Dirichlet(w n + move_prior / S), over all S states, and each mean loss
    from Beta(loss_prior + w Σ loss, loss_prior + w Σ (1 - loss)). It assumes fixed losses.

    `practical` has `data_weight` 3, `move_prior` 0.2 and `loss_prior` 0.25. `paper` has 1 for each.
    """

    kind = "psrl"
    needs = ("slots",)
    data_weight: Sweepable[Positive | None] = None
    """The weight w of the data. At 1 this is Bayes' rule, and more explores less."""
    move_prior: Sweepable[Annotated[Positive, Field(le=1)] | None] = None
    """How many moves the prior of a row counts for; at most 1."""
    loss_prior: Sweepable[Positive | None] = None
    """How many losses of 0, and how many of 1, the prior of a mean counts for."""
    share_layers: Sweepable[bool] = True
    """Pools what is seen over the layers, if the MDP is the same in each."""
    hold: Sweepable[bool] = False
    """Keeps the policy until the visits of a pair have grown by half, or the episodes by a ninth.
    An episode between two plans then costs only its H steps. This is ours."""

    def constants(self, problem: Problem) -> Constants:
        defaults = dict.fromkeys(PRACTICAL, 1.0) if self.preset == "paper" else PRACTICAL
        pooled = 1 if self.share_layers and problem.stationary else 0
        return Constants(**self.given(**defaults), share_layers=pooled)

    def start(self, problem: Problem, constants: Constants, key: Array) -> State:
        losses = Moments.none(problem, constants.share_layers, squares=False)
        one_layer = constants.share_layers or problem.horizon == 1
        moves = counts.no_moves(problem, one_layer, bool(self.hold))
        hold = Hold.start(losses.visits) if self.hold else None
        return State(constants, losses, moves, problem.uniform_policy(), hold)

    def holds(self, problem: Problem, state: State) -> Bool[Array, ""] | None:
        return holds(state.hold)

    def update(
        self, problem: Problem, state: State, trajectory: Trajectory, episode: Array, key: Array
    ) -> tuple[State, None]:
        q = functools.partial(drawn_values, problem, state.constants, key=key)
        new = greedy_update(problem, q, *state[1:], trajectory, episode)
        return State(state.constants, *new), None

    def workspace(self, problem: Problem, constants: Constants) -> int:
        H, S, A = problem.shape
        entries = S * A * S if problem.slots is None else problem.slots.entries
        return (1 if constants.share_layers else H) * (8 * entries + (24 + 4 * STICKS) * S * A)


def drawn_values(
    problem: Problem, c: Constants, losses: Moments, moves: counts.Moves, key: Array
) -> Float[Array, "H S A"]:
    """The optimal Q of an MDP drawn from the posterior.

    A Dirichlet row is independent Gammas over their sum. Those of the prior are merged into one,
    which is shared out by stick-breaking among a few random states, so no row is ever dense.
    """
    S, (for_gammas, for_sticks) = problem.states, jax.random.split(key)
    rows, n = (
        counts.departures(moves, problem.slots).shape,
        c.data_weight * losses.visits.astype(float),
    )
    mean = jnp.clip(losses.mean.value, 0, 1)
    high, low, seen, prior = gammas(
        for_gammas,
        c.loss_prior + n * mean,
        c.loss_prior + n * (1 - mean),
        c.data_weight * counts.by_move(moves).astype(float),
        jnp.full(rows, c.move_prior),
    )
    immediate = (high + TINY) / (high + low + 2 * TINY)
    observed = counts.as_transitions(counts.with_weights(moves, seen), problem.slots)
    total = row_sums(observed, *rows[:2]) + prior + TINY

    rest, sticks = (prior + TINY) / total, []
    for cut, place in uniforms(for_sticks, (STICKS, 2, *rows)):
        kept = rest * jnp.exp(jnp.log(cut) / c.move_prior)
        sticks.append((rest - kept, jnp.minimum((place * S).astype(jnp.int32), S - 1)))
        rest = kept

    def backup(h: Any, later: Array) -> Array:
        following = observed.expected(h, later) / at_layer(total, h)
        for share, state in sticks:
            following += at_layer(share, h) * lookup(later, at_layer(state, h))
        return at_layer(immediate, h) + following + at_layer(rest, h) * later.mean()

    return best_values(problem, backup, immediate[-1])
