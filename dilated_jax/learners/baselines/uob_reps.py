"""UOB-REPS (Jin, Jin, Luo, Sra and Yu, 2020): mirror descent over occupancy measures."""

import math
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from dilated_jax.kernels import occupancy
from dilated_jax.kernels.projection import TINY, project
from dilated_jax.kernels.reach_bounds import bounds_workspace
from dilated_jax.kernels.weights import normalised, only, reweigh
from dilated_jax.learners.builtin import Constants, log
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.tabular.confidence import ConfidenceSet, Table
from dilated_jax.learners.tabular.model_learner import (
    ImportanceLearner,
    KnownTransitions,
    estimate_losses,
)
from dilated_jax.options import Count, Positive, Sweepable

NEVER = -1e30  # the logarithm of an unavailable pair's occupancy


class State(NamedTuple):
    constants: Constants
    log_pairs: Table
    rows: Float[Array, "H-1 S A S"] | None
    policy: Table
    model: ConfidenceSet | None
    worst_residual: Float[Array, ""]


class UOBREPS(ImportanceLearner):
    """A step on the occupancy measure, then its KL projection. With known transitions, O-REPS.

    `practical` has η = 4/√(HT), γ = 0.0075η and `confidence_scale` 0.05.
    `paper` has η = γ = √(H ln(H|X|A/δ)/(T|X|A)) and `confidence_scale` 1.
    """

    kind = "uob_reps"
    tolerance: Sweepable[Positive] = 1e-5
    """The solver stops when no layer's flows are off by more than this."""
    iterations: Sweepable[Count] = 200
    """The most steps that the solver takes in an episode."""

    @property
    def needs(self) -> tuple[str, ...]:
        return ("transitions",) if self.transitions == "known" else ()

    def confidence_options(self) -> set[str]:
        sets_eta = self.preset == "paper" and self.eta is None
        return super().confidence_options() - ({"delta"} if sets_eta else set())

    def constants(self, problem: Problem) -> Constants:
        H, T, pairs = problem.horizon, problem.episodes, problem.total_states * problem.actions
        if self.preset == "paper":
            log_term = log(H * pairs / cast(float, self.delta))
            eta = self.given(eta=(H * log_term / (float(T) * pairs)) ** 0.5)["eta"]
            gamma, scale = eta, 1.0
        else:
            eta = self.given(eta=4 / math.sqrt(H * T))["eta"]
            gamma, scale = 0.0075 * eta, 0.05
        return Constants(
            **self.given(eta=eta, gamma=gamma),
            **self.confidence_constants(problem, scale),
            tolerance=self.tolerance,
            iterations=self.iterations,
        )

    def start(self, problem: Problem, constants: Constants, key: Array) -> State:
        policy, model = problem.uniform_policy(), self.first_model(problem)
        if model is None:
            rows, transitions = None, problem.transitions
        else:
            rows = normalised(model.bounds.upper)
            transitions = jnp.concatenate([rows, jnp.zeros((1, *rows.shape[1:]))])
        log_pairs = jnp.log(jnp.maximum(occupancy(policy, transitions, problem.start), TINY))
        return State(constants, log_pairs, rows, policy, model, jnp.zeros(()))

    def update(
        self, problem: Problem, state: State, trajectory: Trajectory, episode: Array, key: Array
    ) -> tuple[State, None]:
        c, log_pairs, rows, policy, model, worst = state
        plausible = model or KnownTransitions(problem.transitions)
        log_pairs -= c.eta * estimate_losses(problem, trajectory, policy, plausible, c.gamma)
        plausible = self.renewed(problem, plausible.observe(problem, trajectory), c)
        log_pairs, moved, residual, _ = project(
            only(problem.available, log_pairs, NEVER),
            problem.transitions[:-1] if rows is None else rows,
            plausible.bounds,
            problem.start,
            c.tolerance,
            c.iterations,
        )
        _, policy = reweigh(-log_pairs, 1.0, problem.available)
        if isinstance(plausible, ConfidenceSet):
            rows, model = moved, plausible
        return State(c, log_pairs, rows, policy, model, jnp.maximum(worst, residual)), None

    def report(self, problem: Problem, state: State) -> dict[str, Array]:
        return {"final_policy": state.policy, "solver_residual": state.worst_residual}

    def workspace(self, problem: Problem, constants: Constants) -> int:
        return 3 * bounds_workspace(*problem.shape) // (4 if self.transitions == "known" else 1)
