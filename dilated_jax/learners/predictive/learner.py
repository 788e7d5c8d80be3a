"""Our predictive learner: the paper's recipe, with estimates that are centred on predictions."""

import math
import warnings
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from dilated_jax.errors import InputError
from dilated_jax.kernels.bellman import losses_to_go, revise_backward
from dilated_jax.kernels.long_sums import accumulate
from dilated_jax.kernels.reach import reach
from dilated_jax.kernels.weights import add_and_reweigh, only
from dilated_jax.learners.builtin import Constants
from dilated_jax.learners.interface import Estimates, Trajectory
from dilated_jax.learners.predictive.predictions import LONGEST_MEAN, Predictions
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.tabular import counts
from dilated_jax.learners.tabular.parts import Pairs, PolicyOptimizer, Step, checked, playable
from dilated_jax.options import NonNegative, Positive, Sweepable

LEAST_SURPRISE = 0.015  # over √(HSA)
RECENCY = 64  # the surprise is a mean over about the last 1/64 of the episodes
LEAST_GAP = 1e-4  # keeps rounding from choosing between actions that are tied


class State(NamedTuple):
    constants: Constants
    scores: Any
    policy: Float[Array, "H S A"]
    moves: counts.Moves
    predictions: Predictions
    surprise: Float[Array, ""]  # σ², the squared residual of the average pair


class Scores(NamedTuple):
    sums: Pairs  # centred in each state
    gaps: Float[Array, "*H S 1"]  # AdaHedge's Δ


class Later(NamedTuple):
    """The policy's means in the next layer."""

    predicted: Float[Array, "S"]  # U, of M
    estimated: Float[Array, "S"]  # V, of Q̂
    dilated: Float[Array, "S"]  # W, of B


class Predictive(PolicyOptimizer):
    """Dilated bonuses on predicted losses and empirical transitions. Ours; it has no theorem.

    `eta` is the one step size without `adaptive_rate`, 2/√(HT) by default, and `bonus_scale` is 1
    by default. A subclass may replace `estimate_loss`, `bonus` or `improve`.
    """

    kind = "predictive"
    needs = ("slots",)
    prediction: Sweepable[bool] = True
    """Whether to predict the losses. Without it, the bonus is zero too."""
    adaptive_rate: Sweepable[bool | None] = None
    """Gives each state its own step size, by AdaHedge; on unless `eta` is given."""
    rate_scale: Sweepable[Positive] = 0.3
    """Multiplies AdaHedge's step size."""
    share_layers: Sweepable[bool] = True
    """Pools what is seen over the layers, if the MDP is the same in each."""
    gamma_scale: Sweepable[Positive] = 2.5
    """The size of implicit exploration."""
    optimism: Sweepable[NonNegative] = 0.3
    """The size of the doubt about a tried pair's transitions."""

    @property
    def note(self) -> str:
        return "ours, with no theorem"

    def constants(self, problem: Problem) -> Constants:
        if self.preset == "paper":
            raise InputError('this learner is not in the paper; remove preset = "paper"')
        adaptive = self.eta is None if self.adaptive_rate is None else self.adaptive_rate
        unused = "eta" if adaptive else "rate_scale"
        if unused in self.model_fields_set and getattr(self, unused) is not None:
            message = f"{unused} has no effect with adaptive_rate = {str(adaptive).lower()}"
            warnings.warn(message, stacklevel=2)
        H, T = problem.horizon, problem.episodes
        return Constants(
            **self.given(eta=2 / math.sqrt(H * T), bonus_scale=1.0, dilation=1 + 1 / H),
            prediction=1.0 if self.prediction else 0.0,
            adaptive_rate=1.0 if adaptive else 0.0,
            rate_scale=self.rate_scale,
            share_layers=1 if self.share_layers and problem.stationary else 0,
            gamma_scale=self.gamma_scale,
            optimism=self.optimism,
        )

    def start(self, problem: Problem, constants: Constants, key: Array) -> State:
        scores, policy = self.parts(constants).first_scores(problem), problem.uniform_policy()
        moves = counts.no_moves(problem, pooled=constants.share_layers or problem.horizon == 1)
        return State(constants, scores, policy, moves, Predictions.none(problem), jnp.zeros(()))

    def update(
        self, problem: Problem, state: State, trajectory: Trajectory, episode: Array, key: Array
    ) -> tuple[State, Estimates]:
        c, scores, policy, moves, predictions, surprise = state
        x, a, losses = trajectory

        # Step 1: count the moves, and learn to predict the losses.
        moves = counts.count_moves(moves, trajectory, problem.slots)
        shown = Trajectory(x, a, c.prediction * losses)
        predictions, expected = predictions.meet(shown, pool=c.share_layers)

        # Step 2: the occupancy under the empirical transitions.
        model = counts.EmpiricalModel.of(moves, problem.slots, c.optimism)
        reached, layers = reach(policy, model.transitions, problem.start), jnp.arange(len(x))

        # Step 3: explore as much as the losses have surprised.
        chances = reached[layers, x] * policy[layers, x, a]
        surprise, gamma = _explore(problem, c, episode, surprise, losses - expected, chances)

        # Steps 4 and 5, last layer first.
        def revise(h: Any, later: Later, old: tuple[Any, Pairs]) -> tuple[Later, tuple, tuple]:
            scores, policy = old
            q, visited = reached[h][:, None] * policy, counts.is_pair(problem, x[h], a[h])
            met = losses[h, None, None], to_go[h, None, None], problem.available_at(h)
            predicted = jnp.where(visited, expected[h], predictions.at_layer(h))
            step = Step(problem, episode, key, policy, q, q, gamma, visited, *met, None, predicted)
            if hasattr(trajectory, "table"):
                step = step._replace(table=trajectory.table[h])
            return self.parts(c).revise_layer(step, h, model, later, scores)

        zero, to_go = jnp.zeros(problem.states), losses_to_go(losses)
        new, tables = revise_backward(revise, Later(zero, zero, zero), (scores, policy))
        (q, bonus, dilated), occupancy = tables, reached[..., None] * policy
        estimates = Estimates(policy, q, bonus, dilated, occupancy, occupancy)
        return State(c, new[0], new[1], moves, predictions, surprise), estimates

    def revise_layer(
        self, step: Step, h: Any, model: counts.EmpiricalModel, later: Later, scores: Any
    ) -> tuple[Later, tuple, tuple]:
        # Step 4: M, Q̂ and B.
        c, P, (U, V, W) = cast(Constants, self), model.transitions, later
        predicted = step.predicted + model.hoped(h, U)
        loss = checked("estimate_loss", self.estimate_loss(step), step)
        q = predicted + (loss - step.predicted) + P.expected(h, V - U)
        bonus = c.bonus_scale * checked("bonus", self.bonus(step), step)
        dilated = bonus + c.dilation * P.expected(h, W)

        # Step 5: the policy.
        losses = q - dilated
        scores, policy = self.improve(step, scores, losses)
        U, net, W = ((step.policy * table).sum(-1) for table in (predicted, losses, dilated))
        report = q, jnp.broadcast_to(bonus, q.shape), dilated
        return Later(U, net + W, W), (scores, playable(policy, step)), report

    def estimate_loss(self, step: Step) -> Pairs:
        """The prediction, corrected by its weighted residual."""
        weighted = (step.loss - step.predicted) / (step.high + step.gamma)
        return step.predicted + jnp.where(step.visited, weighted, 0)

    def bonus(self, step: Step) -> Pairs:
        """What implicit exploration would have taken from the predicted loss."""
        return step.gamma * step.predicted / (step.high + step.gamma)

    def first_scores(self, problem: Problem) -> Any:
        return Scores(jnp.zeros(problem.shape), jnp.zeros((*problem.shape[:2], 1)))

    def improve(self, step: Step, scores: Any, losses: Pairs) -> tuple[Any, Pairs]:
        """AdaHedge in each state, with a bound on the mixability gap that needs no logarithm."""
        c = cast(Constants, self)

        def rate(gaps: Array) -> Array:
            adaptive = c.rate_scale * math.log(losses.shape[-1]) / jnp.maximum(gaps, LEAST_GAP)
            return jnp.where(c.adaptive_rate, adaptive, c.eta)

        least = only(step.available, losses, jnp.inf).min(-1, keepdims=True)
        regret = (step.policy * (losses - least)).sum(-1, keepdims=True)
        variance = (step.policy * (losses - (least + regret)) ** 2).sum(-1, keepdims=True)
        gap = jnp.minimum(rate(scores.gaps) * variance / 2, regret)
        gaps = accumulate(scores.gaps, gap, step.episode)
        sums, policy = add_and_reweigh(
            scores.sums, losses, rate(gaps), step.available, step.episode
        )
        return Scores(sums, gaps), policy


def _explore(
    problem: Problem,
    c: Constants,
    episode: Array,
    surprise: Array,
    residuals: Array,
    chances: Array,
) -> tuple[Array, Array]:
    """The next σ² and γ. A residual weighs more at a rare pair, which stands for many like it."""
    t, pairs = (episode + 1).astype(float), float(math.prod(problem.shape))

    def gamma(surprise: Array) -> Array:
        return c.gamma_scale * jnp.sqrt((LEAST_SURPRISE / pairs**0.5 + surprise) / (t * pairs))

    latest = (residuals**2 / (chances + gamma(surprise))).sum() / pairs
    surprise += (latest - surprise) * RECENCY / jnp.minimum(t + RECENCY - 1, RECENCY * LONGEST_MEAN)
    return surprise, gamma(surprise)
