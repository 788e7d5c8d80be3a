"""Algorithm 2: policy optimization with dilated bonuses when Q is linear, with a simulator."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from dilated_jax.kernels.bellman import losses_to_go
from dilated_jax.kernels.matrices import einsum
from dilated_jax.kernels.sampling import lookup
from dilated_jax.learners.builtin import Constants
from dilated_jax.learners.interface import Estimates, Trajectory
from dilated_jax.learners.linear.exploration import draw_hand_over, hand_over_weights, mixture
from dilated_jax.learners.linear.shared import chosen, features_along, tabulate
from dilated_jax.learners.linear_q.bonus import Recursion, Table, extend_table
from dilated_jax.learners.linear_q.covariance import (
    SAMPLES_AT_ONCE,
    exact_inverse,
    python_loop,
    resample,
)
from dilated_jax.learners.linear_q.presets import LinearQOptions
from dilated_jax.learners.problem import Problem


class LinearQ(LinearQOptions):
    """The paper's linear-Q learner. Its T^(2/3) regret bound covers `preset="paper"` alone.

    On finite states it fills the table of all bonuses; on continuous ones it recurses.

    `practical` has η = 6/(H√T), β = η/60, γ = 3·10⁻⁴, M = 1, and N = n(8√T), or 4d on continuous
    states. Here n(x) is the larger of 64d, kept within [256, 1024], and x rounded down to a power
    of two of at most 4096. With an exploratory policy, δe = min(½, H/√T), and γ = 0 unless the
    inverse is exact.

    `paper` has γ = (dT)^(-2/3), β = H(dT)^(-1/3), ε = 1/(H³T), and the theorem's η, M and N. With
    an exploratory policy its constants are ours, to balance the stated rate: β = 8ηH³/3,
    η = min(√(λ/T)/H, 1/√(H³dT)), δe = min(½, H/√(λT)), and the resampling lemma's M and N for δe·λ.
    """

    kind = "linear_q"

    def start(self, problem: Problem, constants: Constants, key: Array) -> Table | Recursion:
        hand_over = self._hand_over(problem, constants, key)
        if problem.states:
            return Table(constants, jnp.zeros(problem.shape), problem.uniform_policy(), hand_over)
        return Recursion(problem, constants, hand_over)

    def policy(self, problem: Problem, state: Any) -> Any:
        """Step 1: π_t, after the exploratory policy in the episodes that begin with it."""
        own = state.policy if problem.states else lambda h, x: state.policy(h, x[None])[0]
        if (explorer := self.explorer(problem)) is None:
            return own
        explore = tabulate(problem, explorer) if problem.states else explorer
        return mixture(problem, state.hand_over, explore, own)

    def update(
        self, problem: Problem, state: Any, trajectory: Trajectory, episode: Array, key: Array
    ) -> tuple[Table | Recursion, Estimates | None]:
        samples, bonuses, coin = jax.random.split(key, 3)

        # Step 2: Σ̂⁺, from M·N simulated episodes.
        inverse = self._inverse(problem, state, samples)

        # Step 3: θ̂ = Σ̂⁺ φ L.
        features = chosen(features_along(problem, trajectory.states), trajectory.actions)
        shares = hand_over_weights(problem.horizon, state.hand_over)
        targets = shares * losses_to_go(trajectory.losses)
        weights = einsum("hij,hj->hi", inverse, features) * targets[:, None]

        # The next Step 1: φ·θ̂ - Bonus joins the policy's sum, now or when a state is met.
        hand_over = self._hand_over(problem, state.constants, coin)
        if isinstance(state, Recursion):
            state.extend(inverse, weights, bonuses, hand_over)
            return state, None
        key_if_sampled = bonuses if self.bonus == "sampled" else None
        return extend_table(problem, state, inverse, weights, key_if_sampled, hand_over, episode)

    def _inverse(self, problem: Problem, state: Any, key: Array) -> Float[Array, "H d d"]:
        c, explorer = state.constants, self.explorer(problem)
        if self.inverse == "exact":
            return exact_inverse(problem, c, state.policy, explorer)
        if isinstance(state, Recursion):
            return resample(problem, c, state.policy, explorer, key, python_loop)
        return resample(problem, c, functools.partial(lookup, state.policy), explorer, key)

    def _hand_over(self, problem: Problem, c: Constants, key: Array) -> Array:
        if self.exploratory_policy is None:
            return jnp.int32(-1)
        return draw_hand_over(key, problem.horizon, c.exploration)

    def report(self, problem: Problem, state: Any) -> dict[str, Any]:
        if problem.states:
            return super().report(problem, state)
        return {"simulator_calls": state.simulator_calls}

    def workspace(self, problem: Problem, constants: Constants) -> int:
        H, S, A = problem.shape
        d = problem.dimension
        M, N = (1, 1) if self.inverse == "exact" else (constants.M, constants.N)
        abreast = min(M, max(1, SAMPLES_AT_ONCE // N))
        return 4 * H * d * (abreast * d + (S + SAMPLES_AT_ONCE) * A)

    def runs_on_host(self, problem: Problem) -> bool:
        return not problem.states
