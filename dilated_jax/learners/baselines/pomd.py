"""POMD (Shani, Efroni, Rosenberg and Mannor, 2020): policy optimization without a bonus."""

import math

import jax.numpy as jnp
from jax import Array

from dilated_jax.kernels.weights import add_and_reweigh
from dilated_jax.learners.builtin import Constants
from dilated_jax.learners.interface import Estimates, Trajectory
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.tabular.model_learner import ImportanceLearner, State, estimate_losses


class POMD(ImportanceLearner):
    """Exponential weights on the optimistic Q-function of the estimated losses.

    `practical` has η = 2/√(HT), γ = 0.015η and `confidence_scale` 0.05.
    `paper` has η = 1/(HT^(2/3)), γ = A^(-1/2)·T^(-1/3) and `confidence_scale` 1.
    """

    kind = "pomd"

    def constants(self, problem: Problem) -> Constants:
        H, A, T = problem.horizon, problem.actions, problem.episodes
        if self.preset == "paper":
            eta, gamma, scale = 1 / (H * T ** (2 / 3)), A ** (-1 / 2) * T ** (-1 / 3), 1.0
        else:
            eta = self.given(eta=2 / math.sqrt(H * T))["eta"]
            gamma, scale = 0.015 * eta, 0.05
        rates = self.given(eta=eta, gamma=gamma)
        return Constants(**rates, **self.confidence_constants(problem, scale))

    def start(self, problem: Problem, constants: Constants, key: Array) -> State:
        scores = jnp.zeros(problem.shape)
        return State(constants, scores, problem.uniform_policy(), self.first_model(problem))

    def update(
        self, problem: Problem, state: State, trajectory: Trajectory, episode: Array, key: Array
    ) -> tuple[State, Estimates]:
        c, scores, policy, model = state
        plausible = self.renewed(problem, model, c)
        losses = estimate_losses(problem, trajectory, policy, plausible, c.gamma)
        q = -plausible.dilated_backup(-losses, policy, 1.0)  # the least over the set
        # Only a run that reads the estimates computes every state's bound.
        none, high = jnp.zeros_like(q), plausible.upper_occupancy(problem, policy)
        estimates = Estimates(policy, q, none, none, None, high, plausible.bounds)
        scores, policy = add_and_reweigh(scores, q, c.eta, problem.available, episode)
        return State(c, scores, policy, plausible.observe(problem, trajectory)), estimates
