"""The linear-Q learner's options, its presets, and the runs that it refuses."""

import math
from collections.abc import Callable
from typing import Any, Literal, cast

import jax
import numpy as np

from dilated_jax import limits
from dilated_jax.errors import InputError
from dilated_jax.learners.builtin import Constants, minimum, sqrt
from dilated_jax.learners.linear.exploration import as_explorer
from dilated_jax.learners.linear.options import (
    LinearOptions,
    is_zero,
    practical_length,
    resampling_length,
)
from dilated_jax.learners.linear.shared import simulate
from dilated_jax.learners.problem import Problem
from dilated_jax.options import Count, OpenShare, Sweepable
from dilated_jax.pytree_options import is_traced

DEFAULT_BUDGET = 1_000_000


class LinearQOptions(LinearOptions):
    inverse: Sweepable[Literal["resampled", "exact"]] = "resampled"
    """With "exact", (γI + Σ)⁻¹ is computed from the true transitions."""
    bonus: Sweepable[Literal["sampled", "expected"]] = "sampled"
    """With "expected", Bonus takes the mean under the true transitions, not one sample."""
    lambda_min: Sweepable[OpenShare | None] = None
    """The exploratory policy's least covariance eigenvalue; `paper` estimates it if not given."""
    simulator_budget: Sweepable[Count | None] = None
    """The most simulator calls that one run of the recursion may make; 10⁶ by default."""

    @property
    def needs(self) -> tuple[str, ...]:
        exact = self.inverse == "exact" or self.bonus == "expected"
        return ("features", "simulator", "transitions") if exact else ("features", "simulator")

    def constants(self, problem: Problem) -> Constants:
        if self.exploratory_policy is None:
            self.refuse_unused("without an exploratory_policy", "exploration", "lambda_min")
        if problem.states:
            self.refuse_unused("on finite states", "simulator_budget")
        if self.preset == "practical":
            self.refuse_unused('unless preset = "paper"', "lambda_min")
            values = self._practical(problem)
        elif self.exploratory_policy is None:
            values = self._paper(problem)
        else:
            values = self._paper_with_exploration(problem)
        if self.inverse == "exact":
            self.refuse_unused('with inverse = "exact"', "M", "N")
            self.warn_unused('with inverse = "exact"', "epsilon")
            values = {k: v for k, v in values.items() if k not in ("M", "N")}
            if is_zero(values["gamma"]) and self.exploratory_policy is None:
                raise InputError('inverse = "exact" needs gamma above 0, or an exploratory_policy')
        else:
            budget = cast(int, self.simulator_budget or DEFAULT_BUDGET)
            _check_cost(problem, values["M"], values["N"], budget)
        dilation = self.given(dilation=1 + 1 / problem.horizon)
        return Constants(**values, **dilation, bonus_scale=self.bonus_scale)

    def _practical(self, problem: Problem) -> dict[str, Any]:
        H, d, T = problem.horizon, problem.dimension, problem.episodes
        eta = self.given(eta=6 / (H * math.sqrt(T)))["eta"]
        # Every sample of the recursion is a new state, whose policy is dear.
        N = practical_length(d, 8 * math.sqrt(T)) if problem.states else 4 * d
        values = self.given(eta=eta, gamma=3e-4, beta=eta / 60, M=1, N=N)
        if self.exploratory_policy is None:
            return values
        # A short series regularises by itself; an exact inverse does not.
        gamma = values["gamma"] if self.inverse == "exact" else 0.0
        return values | self.given(gamma=gamma, exploration=min(0.5, H / math.sqrt(T)))

    def _paper(self, problem: Problem) -> dict[str, Any]:
        H, d, T = problem.horizon, problem.dimension, problem.episodes
        values = self.given(
            gamma=(d * T) ** (-2 / 3), beta=H * (d * T) ** (-1 / 3), epsilon=1 / (H**3 * T)
        )
        gamma, beta, epsilon = values.values()
        if is_zero(gamma) or is_zero(beta):
            raise InputError(
                "paper needs gamma and beta above 0; bonus_scale = 0 removes the bonus"
            )
        eta = minimum(minimum(gamma / (2 * H), 3 * beta / (8 * H**2)), gamma / (12 * beta * H**2))
        return (
            values
            | self.given(eta=eta)
            | self._sizes(
                lambda: max(1, math.ceil(24 * math.log(d * H * T) / (epsilon * gamma) ** 2)),
                lambda: resampling_length(gamma, epsilon),
                "gamma",
                "epsilon",
            )
        )

    def _paper_with_exploration(self, problem: Problem) -> dict[str, Any]:
        """The paper states this rate without its constants; these balance its terms."""
        H, d, T = problem.horizon, problem.dimension, problem.episodes
        if (
            self.eta is not None
            and self.exploration is not None
            and (self.inverse == "exact" or (self.M and self.N))
        ):
            self.warn_unused("when all that it would set is given", "lambda_min")
        least: Any = self._least_eigenvalue(problem) if self.lambda_min is None else self.lambda_min
        eta = self.given(eta=minimum(sqrt(least / T) / H, 1 / math.sqrt(H**3 * d * T)))["eta"]
        values = self.given(
            exploration=minimum(0.5, H / sqrt(least * T)), epsilon=1 / (H**3 * T), gamma=0.0
        )
        rate, epsilon = values["exploration"] * least, values["epsilon"]
        if is_zero(rate):
            raise InputError("paper needs exploration above 0")

        def series() -> int:
            spread = 2 / rate * math.log(1 / (epsilon * rate))
            return max(1, math.ceil(24 * math.log(d * H * T) * (spread / epsilon) ** 2))

        sources = "exploration", "lambda_min", "epsilon"
        values |= {"eta": eta, "lambda_min": least} | self.given(beta=8 * eta * H**3 / 3)
        return values | self._sizes(series, lambda: resampling_length(rate, epsilon), *sources)

    def _sizes(self, M: Callable[[], int], N: Callable[[], int], *sources: str) -> dict[str, int]:
        if self.inverse == "exact":
            return {}
        return {"M": self.size("M", M, *sources), "N": self.size("N", N, *sources)}

    def _least_eigenvalue(self, problem: Problem, samples: int = 4096) -> float:
        if is_traced(self.exploratory_policy):
            raise InputError(
                "lambda_min cannot be estimated for a traced exploratory_policy; give it"
            )
        behaviour = jax.vmap(as_explorer(problem, self.exploratory_policy), (None, 0))
        features = np.asarray(simulate(problem, behaviour, jax.random.key(0), samples)[2], float)
        least = np.linalg.eigvalsh(features.mT @ features / samples)[:, 0]
        if least.min() < 1e-9:
            raise InputError(
                f"exploratory_policy misses a direction of the features in layer {least.argmin()}; "
                'give one that does not, or use preset = "practical"'
            )
        return float(least.min())


def _check_cost(problem: Problem, M: int, N: int, budget: int) -> None:
    operations = float(M) * N * problem.episodes * problem.horizon * problem.dimension**2
    if operations > limits.MOST_OPERATIONS or max(M, N) >= 2**31:
        raise InputError(
            f"this run cannot finish: M = {M:.3g} and N = {N:.3g} mean {float(M) * N:.3g} "
            f"simulated episodes for each real one, about {operations:.3g} operations a seed; "
            'use preset = "practical", or set smaller M and N'
        )
    if problem.states:
        return
    if (calls := most_simulator_calls(problem, M * N)) > budget:
        raise InputError(
            f"the Bonus recursion would make up to {calls:.3g} simulator calls a seed, over the "
            f"simulator_budget of {budget:.3g}. A policy at a new state needs a sampled successor "
            "for every earlier episode and action, and so on down the layers, so calls grow as "
            "(TAH)^O(H). Raise simulator_budget, shorten the run or the horizon, or use linear_mdp"
        )


def most_simulator_calls(problem: Problem, samples: int) -> float:
    """The calls of a whole run if no state recurs, a fixed start aside.

    The policy of episode t at a new state takes one successor for each earlier episode and
    action, and each successor needs its own policy and bonus, a layer later.
    """
    H, A, T = problem.horizon, problem.actions, problem.episodes
    grid = min(T, 4096)  # long runs are summed on a coarser grid
    cost, total = np.zeros(grid + 1), 0.0  # cost[t]: t episodes of Bonus at a new state
    with np.errstate(over="ignore"):
        for h in reversed(range(H - 1)):
            cost = np.append(0, A * (1 + cost[1:]).cumsum() * (T / grid))
            once = h == 0 and problem.fixed_start
            total += cost[-2] if once else (samples + 1) * cost[:-1].sum() * (T / grid)
    return total + float(T) * samples * (H - 1)
