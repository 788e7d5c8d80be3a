"""The linear predictive learner: dilated bonuses by least squares. It has no theorem."""

import functools
import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from dilated_jax.errors import InputError
from dilated_jax.kernels import geometric_resampling
from dilated_jax.kernels.least_squares import (
    as_policy,
    first_moment,
    linear_form,
    lowest,
    over_actions,
    quadratic_form,
    ridge_inverse,
    second_moment,
)
from dilated_jax.kernels.long_sums import accumulate
from dilated_jax.kernels.matrices import matmul
from dilated_jax.learners.builtin import Constants
from dilated_jax.learners.linear.sample import Choices, Sample, SampleLearner, Steps
from dilated_jax.learners.problem import Problem
from dilated_jax.options import Count, NonNegative, Positive, Share, Sweepable

LEAST_NOISE = 0.1  # in σ
LEAST_SPAN = 0.1  # of the next layer's values, in the bonus
FIRST_GAP = 1e-3  # keeps the first η finite


class Predictor(NamedTuple):
    weights: Float[Array, "H d"]  # m
    moment: Float[Array, "H d d"]  # Σ φφᵀ over all episodes, the older ones discounted
    squares: Float[Array, "H"]  # Σ r²


class Scores(NamedTuple):
    """Σ (Q̂ - B) over the epochs is φ·w - φᵀMφ."""

    weights: Float[Array, "H d"]  # w
    matrices: Float[Array, "H d d"]  # M
    gap: Float[Array, "H"]  # AdaHedge's Δ
    eta: Float[Array, "H"]
    bonus: Float[Array, "H d d"]  # the last C, which is only reported


class Model(NamedTuple):
    predictor: Predictor
    scores: Scores


class LinearPredictive(SampleLearner):
    """Exponential weights on Q̂ - B from features and its own episodes. It has no theorem."""

    kind = "linear_predictive"
    eta_scale: Sweepable[Positive] = 1.0
    """Multiplies AdaHedge's step size."""
    gamma_scale: Sweepable[Positive] = 1.0
    """Multiplies γ = σ/√(t·H·d), the regulariser of the covariance."""
    beta: Sweepable[NonNegative] = 0.1
    """The size of the bonus for uncertain transitions."""
    forgetting: Sweepable[Share] = 0.001
    """The share of its data that the loss predictor forgets in each episode."""
    prediction: Sweepable[bool] = True
    """Whether the estimates of the losses are centred on a prediction."""
    bonus_scale: Sweepable[NonNegative] = 1.0
    """Multiplies the whole bonus; 0 turns it off."""
    dilation: Sweepable[NonNegative | None] = None
    """The factor on later bonuses; 1 + 1/H by default, and 1 turns it off."""
    inverse: Sweepable[Literal["exact", "resampled"]] = "exact"
    """With "resampled", GeometricResampling estimates (γI + Σ)⁻¹."""
    M: Sweepable[Count | None] = None
    """The number of series that resampling averages; 1 by default."""
    N: Sweepable[Count | None] = None
    """The number of samples in each series; 256 by default."""

    @property
    def note(self) -> str:
        return "this learner is ours, not the paper's, and has no theorem"

    def constants(self, problem: Problem) -> Constants:
        if self.preset == "paper":
            raise InputError(
                'linear_predictive is not from the paper, so it has no preset = "paper"; '
                "remove the preset, or use linear_q or linear_mdp"
            )
        if self.inverse == "exact" and (self.M or self.N):
            raise InputError('M and N have no effect unless inverse = "resampled"; remove them')
        plain = ("eta_scale", "gamma_scale", "beta", "forgetting", "prediction", "bonus_scale")
        return Constants(
            **{name: 1.0 * getattr(self, name) for name in plain},
            **self.sizes(problem),
            **self.given(ridge=0.01, dilation=1 + 1 / problem.horizon),
            **(self.given(M=1, N=256) if self.inverse == "resampled" else {}),
        )

    def workspace(self, problem: Problem, constants: Constants) -> int:
        draws = constants.M * constants.N if self.inverse == "resampled" else 0
        resampling = 4 * draws * problem.horizon * problem.dimension
        return super().workspace(problem, constants) + resampling

    def blank_model(self, problem: Problem) -> Model:
        H, d = problem.horizon, problem.dimension
        numbers, vectors, matrices = jnp.zeros(H), jnp.zeros((H, d)), jnp.zeros((H, d, d))
        scores = Scores(vectors, matrices, numbers + FIRST_GAP, numbers, matrices)
        return Model(Predictor(vectors, matrices, numbers), scores)

    def odds(self, c: Constants, model: Model, choices: Choices) -> Float[Array, "A *n"]:
        scores, features = model.scores, choices.features
        sums = linear_form(scores.weights, features) - quadratic_form(scores.matrices, features)
        regrets = sums - lowest(sums, choices.available)[None]
        weights = jnp.where(choices.available, jnp.exp(-scores.eta * regrets), 0)
        return as_policy(weights)

    def refit(
        self, c: Constants, model: Model, sample: Sample, inverse: Array, played: Array, key: Array
    ) -> Model:
        steps, (H, d) = sample.steps, inverse.shape[:2]
        policy = jax.vmap(self.odds, (None, 0, 0))(c, model, steps.choices)
        occupancy = _occupancy(sample, inverse, policy)

        predict = jax.vmap(functools.partial(_predict, c, sample, played))
        predictor, predicted, surprise = predict(model.predictor, steps)
        variance = LEAST_NOISE**2 + predictor.squares.mean() / played
        gamma = jnp.minimum(c.gamma_scale * jnp.sqrt(variance / (played * H * d)), 1)

        invert = _exact if self.inverse == "exact" else _resampled
        keys = jax.random.split(key, H)
        precision = jax.vmap(functools.partial(invert, c, gamma))(steps, occupancy, keys)
        losses = predicted + jax.vmap(matmul)(precision, surprise)

        layers = (model.scores, steps, policy, inverse, losses, gamma * precision)
        nothing = jnp.zeros_like(sample.weights)
        backup = functools.partial(_backup, c, sample, played)
        _, scores = lax.scan(backup, (nothing, nothing, 0.0), layers, reverse=True)
        return Model(predictor, scores)

    def describe(self, model: Model) -> dict[str, Array]:
        scores = model.scores
        return {
            "policy_weights": scores.eta[:, None] * scores.weights,
            "policy_matrices": scores.eta[:, None, None] * scores.matrices,
            "bonus_matrices": scores.bonus,
        }


def _occupancy(
    sample: Sample, inverse: Float[Array, "H d d"], policy: Float[Array, "H A n"]
) -> Float[Array, "H A n"]:
    """The policy's distribution in each layer, as one over the sample's pairs."""

    def forward(mass: Array, layer: tuple[Steps, Array, Array]) -> tuple[Array, Array]:
        steps, inverse, policy = layer
        mass = jnp.where(mass.sum() > 0, mass, sample.weights)
        pairs = policy * mass[None] / mass.sum()
        mean = first_moment(steps.choices.features, pairs)
        likeness = linear_form(matmul(inverse, mean), steps.taken)
        return sample.weights * jnp.maximum(likeness, 0), pairs

    return lax.scan(forward, sample.weights, (sample.steps, inverse, policy))[1]


def _predict(
    c: Constants, sample: Sample, played: Array, predictor: Predictor, steps: Steps
) -> tuple[Predictor, Float[Array, "d"], Float[Array, "d"]]:
    """One layer's next predictor, this epoch's prediction m, and the mean of φ·r over the epoch."""
    taken, predicted = steps.taken[:, sample.newest], c.prediction * predictor.weights
    residuals = steps.losses[sample.newest] - linear_form(predicted, taken)
    surprise = first_moment(taken, residuals)
    moment = (1 - c.forgetting) ** c.epoch * predictor.moment
    moment = accumulate(moment, second_moment(taken, jnp.ones(c.epoch)), played)
    weights = accumulate(predicted, matmul(ridge_inverse(moment, c.ridge), surprise), played)
    squares = accumulate(predictor.squares, (residuals**2).sum(), played)
    return Predictor(weights, moment, squares), predicted, surprise / c.epoch


def _exact(c: Constants, gamma: Array, steps: Steps, occupancy: Array, key: Array) -> Array:
    return ridge_inverse(second_moment(steps.choices.features, occupancy), gamma)


def _resampled(c: Constants, gamma: Array, steps: Steps, occupancy: Array, key: Array) -> Array:
    pairs = steps.choices.features.reshape(-1, occupancy.size).T
    return geometric_resampling(
        jax.random.choice(key, pairs, (c.M, c.N), p=occupancy.ravel()), gamma
    )


def _backup(
    c: Constants, sample: Sample, played: Array, later: tuple, layer: tuple
) -> tuple[tuple, Scores]:
    """Add one layer's Q̂ - B to its scores.

    `later` describes the next layer: at each sampled state V - min V and the policy's mean B, and
    how much a wrong transition can cost.
    """
    values, bonuses, stake = later
    scores, steps, policy, inverse, losses, shrinkage = layer
    features, held = steps.choices.features, sample.weights > 0

    def regress(targets: Array) -> Array:
        return matmul(inverse, first_moment(steps.taken, sample.weights * targets))

    q_weights, b_weights = losses + regress(values), c.dilation * regress(bonuses)
    bonus = c.bonus_scale * (shrinkage + c.beta * stake * inverse)
    q = linear_form(q_weights, features)
    b = linear_form(b_weights, features) + quadratic_form(bonus, features)

    gaps = _mixability_gap(scores.eta, policy, q - b, steps.choices.available)
    gap = accumulate(scores.gap, gaps[sample.newest].mean(), played)
    eta = c.eta_scale * math.log(len(policy)) / gap
    weights = accumulate(accumulate(scores.weights, q_weights, played), -b_weights, played)
    scores = Scores(weights, accumulate(scores.matrices, bonus, played), gap, eta, bonus)

    values = over_actions(policy, q)
    values = jnp.where(held, values - values.min(where=held, initial=jnp.inf), 0)
    return (values, jnp.maximum(over_actions(policy, b), 0), values.max() + LEAST_SPAN), scores


def _mixability_gap(eta: Array, policy: Array, losses: Array, available: Array) -> Array:
    """What exponential weights lose in each state by not knowing `losses` beforehand."""
    mean = over_actions(policy, losses)
    variance = over_actions(policy, (losses - mean[None]) ** 2)
    most = mean - lowest(losses, available)
    return jnp.where(eta > 0, jnp.minimum(eta * variance / 2, most), most)
