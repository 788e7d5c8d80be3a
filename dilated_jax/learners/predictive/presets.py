"""The options of the predictive learner, and their defaults."""

import math
import warnings

from dilated_jax.errors import InputError
from dilated_jax.learners.builtin import Constants
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.tabular.parts import PolicyOptimizer
from dilated_jax.options import NonNegative, Positive


class PredictivePresets(PolicyOptimizer):
    prediction: bool = True
    adaptive_rate: bool | None = None
    rate_scale: Positive = 0.3
    share_layers: bool = True
    gamma_scale: Positive = 2.5
    optimism: NonNegative = 0.3

    @property
    def needs(self) -> tuple[str, ...]:
        return ("slots",)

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
            prediction=float(self.prediction),
            adaptive_rate=float(adaptive),
            rate_scale=self.rate_scale,
            share_layers=int(self.share_layers and problem.stationary),
            gamma_scale=self.gamma_scale,
            optimism=self.optimism,
        )
