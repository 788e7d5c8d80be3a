"""Algorithm 1: policy optimization with dilated bonuses, for tabular MDPs."""

import math

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from dilated_jax.kernels.bellman import losses_to_go
from dilated_jax.learners.builtin import Constants, minimum, sqrt
from dilated_jax.learners.interface import Estimates, Trajectory
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.tabular.confidence import Table
from dilated_jax.learners.tabular.counts import visited_pairs
from dilated_jax.learners.tabular.model_learner import ModelLearner, State
from dilated_jax.learners.tabular.parts import PolicyOptimizer, Step, checked, playable


class Tabular(ModelLearner, PolicyOptimizer):
    """The paper's Algorithm 1. Its √T regret bound covers `preset="paper"` alone.

    `practical` has η = 1/√(HT), γ = η/10, `bonus_scale` 0.1 and `confidence_scale` 0.05.
    `paper` has η = min(1/(24H³), 1/√(|X|AHT)), γ = 2ηH, and both scales 1.
    A subclass may replace `estimate`, `bonus` or `improve`.
    """

    kind = "tabular"

    def constants(self, problem: Problem) -> Constants:
        H, A, T, X = problem.horizon, problem.actions, problem.episodes, problem.total_states
        if self.preset == "paper":
            eta = self.given(eta=minimum(1 / (24 * H**3), 1 / sqrt(X * float(A * H * T))))["eta"]
            gamma, bonus_scale, confidence_scale = 2 * eta * H, 1.0, 1.0
        else:
            eta = self.given(eta=1 / math.sqrt(H * T))["eta"]
            gamma, bonus_scale, confidence_scale = eta / 10, 0.1, 0.05
        return Constants(
            **self.given(eta=eta, gamma=gamma, bonus_scale=bonus_scale, dilation=1 + 1 / H),
            **self.confidence_constants(problem, confidence_scale),
        )

    def start(self, problem: Problem, constants: Constants, key: Array) -> State:
        scores = self.parts(constants).first_scores(problem)
        return State(constants, scores, problem.uniform_policy(), self.first_model(problem))

    def update(
        self, problem: Problem, state: State, trajectory: Trajectory, episode: Array, key: Array
    ) -> tuple[State, Estimates]:
        # Step 1: `policy` has been played, with the confidence set that the last Step 4 left.
        c, scores, policy, model = state
        parts, plausible = self.parts(c), self.renewed(problem, model, c)
        low, high = plausible.occupancy_bounds(problem, policy)
        losses = trajectory.losses[:, None, None], losses_to_go(trajectory.losses)[:, None, None]
        seen = visited_pairs(problem, trajectory), *losses, problem.available
        step = Step(problem, episode, key, policy, low, high, c.gamma, *seen, plausible)
        step = step._replace(table=getattr(trajectory, "table", None))

        # Step 2: the estimate of Q.
        q = checked("estimate", parts.estimate(step), step)

        # Step 3: the bonus b, and its dilated sum B.
        bonus = c.bonus_scale * checked("bonus", parts.bonus(step), step)
        dilated = plausible.dilated_backup(bonus, policy, c.dilation)

        # Step 4, and the policy for the next Step 1.
        model = plausible.observe(problem, trajectory)
        scores, improved = parts.improve(step, scores, q - dilated)
        bonus = jnp.broadcast_to(bonus, policy.shape)
        estimates = Estimates(policy, q, bonus, dilated, low, high, plausible.bounds)
        return State(c, scores, playable(improved, step), model), estimates

    def estimate(self, step: Step) -> Table:
        """Q̂."""
        return jnp.where(step.visited, step.to_go / (step.high + step.gamma), 0)

    def bonus(self, step: Step) -> Float[Array, "H S #A"]:
        """b, before `bonus_scale`."""
        H, gamma = step.problem.horizon, step.gamma
        by_action = H * (3 * gamma + (step.high - step.low)) / (step.high + gamma)
        return (step.policy * by_action).sum(-1, keepdims=True)

    def lemma_allowance(self, problem: Problem, c: Constants) -> float:
        """The lemma's o(T), as the proof spells it out; NaN for constants that it omits."""
        H = problem.horizon
        as_proved = (2 * c.eta * H, 1, 1, 1 + 1 / H)
        as_set = (c.gamma, c.bonus_scale, c.confidence_scale, c.dilation)
        if c.eta > 1 / (24 * H**3) or not all(map(math.isclose, as_set, as_proved)):
            return math.nan
        bias = H**2 / c.gamma * (math.log(1 / c.delta) + math.log(H / c.delta) / 2)
        return bias + H / c.eta * (math.log(problem.actions) + math.log(H / c.delta) / 4)
