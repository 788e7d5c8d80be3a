"""The linear-MDP learner's options, its presets, and the runs that it refuses."""

import math
from typing import Any

from dilated_jax.errors import InputError
from dilated_jax.learners.builtin import Constants, log, maximum, sqrt
from dilated_jax.learners.linear.options import (
    LinearOptions,
    is_zero,
    practical_length,
    resampling_length,
)
from dilated_jax.learners.problem import Problem
from dilated_jax.options import Count, NonNegative, OpenShare, Positive, Sweepable

FEWEST_PLAYS = 8  # of each of the cover's policies, under `practical`


class LinearMDPOptions(LinearOptions):
    needs = ("features",)
    M0: Sweepable[Count | None] = None
    """The number of policies in the cover."""
    N0: Sweepable[Count | None] = None
    """How often each of the cover's policies is played."""
    alpha: Sweepable[Positive | None] = None
    """A state is known when its features' squared norms under the cover are at most this."""
    xi: Sweepable[NonNegative | None] = None
    """The cover's optimism."""
    delta: Sweepable[OpenShare | None] = None
    """The failure probability from which `paper` derives N0 and ξ; 0.05 by default."""

    def constants(self, problem: Problem) -> Constants:
        values = self._paper(problem) if self.preset == "paper" else self._practical(problem)
        if self.exploratory_policy is not None:
            self.refuse_unused("with an exploratory_policy", "M0", "N0", "alpha", "xi", "delta")
            values = {k: v for k, v in values.items() if k not in ("alpha", "xi", "delta")}
            values |= {"M0": 0, "N0": 0}
        values |= {"W": 2 * values["M"] * values["N"], "T0": values["M0"] * values["N0"]}
        c = Constants(**values, **self.given(dilation=1 + 1 / problem.horizon))
        c.bonus_scale = self.bonus_scale
        if problem.episodes < c.T0 + c.W:
            M, N, W, M0, N0, T0, least = (
                n if n < 10**10 else f"{n:.3g}"
                for n in (c.M, c.N, c.W, c.M0, c.N0, c.T0, c.T0 + c.W)
            )
            mend = 'use preset = "practical"' if self.preset == "paper" else "raise episodes"
            raise InputError(
                f"episodes = {problem.episodes} is too few: the least T at these constants is "
                f"{least}. The cover takes T0 = {T0} episodes (M0 = {M0}, N0 = {N0}) and one epoch "
                f"W = {W} (M = {M}, N = {N}); {mend}, or set smaller constants"
            )
        return c

    def _practical(self, problem: Problem) -> dict[str, Any]:
        self.refuse_unused('unless preset = "paper"', "delta")
        H, d, T = problem.horizon, problem.dimension, problem.episodes
        sizes = self.given(M=1, M0=max(32, min(4 * d * H, 256)), xi=1.0)
        M, M0 = sizes["M"], sizes["M0"]
        room = max(1, (T - M0 * (self.N0 or FEWEST_PLAYS)) // (2 * M))  # for one epoch
        sizes |= self.given(N=practical_length(d, min(2 * math.sqrt(T), room)))
        W = 2 * M * sizes["N"]
        return sizes | self.given(
            eta=60 / H * math.sqrt(W / T),
            gamma=1e-4,
            beta=1e-4,
            exploration=0.01,
            N0=min(max((T - W) // (20 * M0), FEWEST_PLAYS), 32),
            alpha=M0 / 2,
        )

    def _paper(self, problem: Problem) -> dict[str, Any]:
        """The paper gives rates and conditions; these factors meet its lemmas at every T."""
        H, d, T = problem.horizon, problem.dimension, problem.episodes
        if self.N0 and self.xi is not None:
            self.warn_unused("when N0 and xi are both given", "delta")
        slow = T ** (-1 / 15)
        values = self.given(epsilon=slow / 2, exploration=slow / 2, beta=slow**2 / 12, delta=0.05)
        epsilon, exploration, beta, delta = values.values()
        if any(map(is_zero, (exploration, beta, self.gamma))):
            raise InputError("paper needs exploration, beta and gamma above 0")
        eta = self.given(eta=slow * beta / (40 * H**4))["eta"]
        gamma = self.given(gamma=maximum(16 * eta * H**4, 36 * beta**2 / exploration))["gamma"]
        alpha = self.given(alpha=exploration / (6 * beta))["alpha"]
        of_gamma = ["gamma"] if self.gamma is not None else ["eta", "beta", "exploration"]
        of_alpha = ["alpha"] if self.alpha is not None else ["beta", "exploration"]

        def series() -> int:
            return max(1, math.ceil(96 * math.log(d * H * T) / (epsilon * gamma) ** 2))

        def plays() -> int:
            return math.ceil(100 * M0**4 * math.log(T / delta) / alpha**2)

        covers = self.exploratory_policy is None
        M0 = self.size("M0", lambda: math.ceil(alpha**2 * d * H**2), *of_alpha) if covers else 0
        return values | {
            "eta": eta,
            "gamma": gamma,
            "alpha": alpha,
            "M0": M0,
            "M": self.size("M", series, "epsilon", *of_gamma),
            "N": self.size("N", lambda: resampling_length(gamma, epsilon), "epsilon", *of_gamma),
            "N0": self.size("N0", plays, "delta", *of_alpha) if covers else 0,
            **self.given(xi=60 * d * H * sqrt(log(T / delta))),
        }
