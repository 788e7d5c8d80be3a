"""LSVI-UCB (Jin, Yang, Wang and Jordan, 2020): optimistic least squares, for fixed losses."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from dilated_jax.kernels.least_squares import (
    as_policy,
    first_moment,
    linear_form,
    lowest,
    quadratic_form,
)
from dilated_jax.kernels.matrices import matmul
from dilated_jax.learners.builtin import Constants
from dilated_jax.learners.linear.sample import Choices, Sample, SampleLearner, Steps
from dilated_jax.learners.problem import Problem
from dilated_jax.options import NonNegative, Sweepable

DELTA = 0.05  # the failure probability under `paper`


class Model(NamedTuple):
    weights: Float[Array, "H d"]
    widths: Float[Array, "H d d"]  # β²Λ⁻¹


class LSVIUCB(SampleLearner):
    """Greedy on Q = max(φ·w - β·√(φᵀΛ⁻¹φ), 0). Tied actions are played with equal probability.

    It plans once an epoch on the bounded sample of `LinearPredictive`. The original plans after
    every episode on all of them, so its theorem does not cover this one.
    """

    kind = "lsvi_ucb"
    beta: Sweepable[NonNegative | None] = None
    """The size of the bonus; `practical` has 0.002·H, and `paper` d·H·√ln(2·d·H·T/0.05)."""

    def constants(self, problem: Problem) -> Constants:
        H, d, T = problem.horizon, problem.dimension, problem.episodes
        if self.preset == "paper":
            values = self.given(ridge=1.0, beta=d * H * math.sqrt(math.log(2 * d * H * T / DELTA)))
        else:
            values = self.given(ridge=0.01, beta=0.002 * H)
        return Constants(**self.sizes(problem), **values)

    def blank_model(self, problem: Problem) -> Model:
        H, d = problem.horizon, problem.dimension
        return Model(jnp.zeros((H, d)), jnp.zeros((H, d, d)))

    def odds(self, c: Constants, model: Model, choices: Choices) -> Float[Array, "A *n"]:
        q = _optimistic_q(model, choices)
        return as_policy((q == lowest(q)[None]).astype(float))

    def refit(
        self, c: Constants, model: Model, sample: Sample, inverse: Array, played: Array, key: Array
    ) -> Model:
        def backup(values: Array, layer: tuple[Steps, Array]) -> tuple[Array, Model]:
            steps, inverse = layer
            targets = steps.losses + values
            weights = matmul(inverse, first_moment(steps.taken, sample.weights * targets))
            model = Model(weights, c.beta**2 * inverse)
            return lowest(_optimistic_q(model, steps.choices)), model

        nothing = jnp.zeros_like(sample.weights)
        return lax.scan(backup, nothing, (sample.steps, inverse), reverse=True)[1]

    def describe(self, model: Model) -> dict[str, Array]:
        return {"q_weights": model.weights, "width_matrices": model.widths}


def _optimistic_q(model: Model, choices: Choices) -> Float[Array, "A *n"]:
    width = jnp.sqrt(jnp.maximum(quadratic_form(model.widths, choices.features), 0))
    q = jnp.maximum(linear_form(model.weights, choices.features) - width, 0)
    return jnp.where(choices.available, q, jnp.inf)
