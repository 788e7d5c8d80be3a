"""The options and the state of the learners that keep a confidence set."""

import warnings
from typing import Any, Literal, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from dilated_jax.kernels.bellman import q_values
from dilated_jax.kernels.reach import reach
from dilated_jax.kernels.reach_bounds import bounds_workspace, upper_reach_of
from dilated_jax.learners.builtin import BuiltinLearner, Constants, log
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.tabular.confidence import ConfidenceSet, Table, renew_visited
from dilated_jax.learners.tabular.counts import visited_pairs
from dilated_jax.options import NonNegative, OpenShare, Positive, Sweepable


class State(NamedTuple):
    constants: Constants
    scores: Any  # what exponential weights has summed, [H, S, A], centred in each state
    policy: Table
    model: ConfidenceSet | None


class KnownTransitions(NamedTuple):
    """A `ConfidenceSet` with one member."""

    transitions: Any
    bounds: None = None

    def observe(self, problem: Problem, trajectory: Trajectory) -> None:
        """There is nothing to keep."""

    def occupancy_bounds(self, problem: Problem, policy: Table) -> tuple[Table, Table]:
        exact = self.upper_occupancy(problem, policy)
        return exact, exact

    def upper_occupancy(self, problem: Problem, policy: Table) -> Table:
        return reach(policy, self.transitions, problem.start)[..., None] * policy

    def dilated_backup(self, bonus: Table, policy: Table, dilation: Array | float) -> Table:
        return q_values(bonus, policy, self.transitions, dilation)

    def q_values(self, losses: Table, policy: Table) -> Table:
        return q_values(losses, policy, self.transitions)


class ModelLearner(BuiltinLearner):
    """A learner that keeps a confidence set, or is told the transitions."""

    eta: Sweepable[Positive | None] = None
    """The step size."""
    gamma: Sweepable[Positive | None] = None
    """Implicit exploration, which is added to the occupancy that an estimate divides by."""
    delta: Sweepable[OpenShare] = 0.05
    """The confidence set's failure probability."""
    confidence_scale: Sweepable[NonNegative | None] = None
    """Multiplies the radius of the confidence set."""
    transitions: Sweepable[Literal["unknown", "known"]] = "unknown"
    """With "known", the learner is handed the true transitions."""

    @property
    def needs(self) -> tuple[str, ...]:
        return ("stored_transitions",) if self.transitions == "known" else ()

    def radius(self, mean: Array, visits: Array, log_term: Array) -> Array:
        """The half-width of the interval around an empirical probability, in Algorithm 1."""
        share = log_term / visits
        return 4 * jnp.sqrt(mean * share) + 28 / 3 * share

    def confidence_options(self) -> set[str]:
        """The options that act through the confidence set alone."""
        return {"confidence_scale", "delta"}

    def confidence_constants(self, problem: Problem, scale: float) -> dict[str, float]:
        unused = sorted(self.model_fields_set & self.confidence_options())
        if self.transitions == "known" and unused:
            message = f'{" and ".join(unused)} can have no effect with transitions = "known"'
            warnings.warn(message, stacklevel=2)
        size = float(problem.episodes * problem.actions) * problem.total_states
        log_term = log(size / cast(float, self.delta))
        return {"delta": self.delta, "log_term": log_term, **self.given(confidence_scale=scale)}

    def workspace(self, problem: Problem, constants: Constants) -> int:
        return 0 if self.transitions == "known" else bounds_workspace(*problem.shape)

    def first_model(self, problem: Problem) -> ConfidenceSet | None:
        return None if self.transitions == "known" else ConfidenceSet.everything(problem)

    def renewed(
        self, problem: Problem, model: ConfidenceSet | None, c: Constants
    ) -> ConfidenceSet | KnownTransitions:
        if model is None:
            return KnownTransitions(problem.transitions)

        def radius(mean: Array, visits: Array, scale: Array, log_term: Array) -> Array:
            return scale * self.radius(mean, visits, log_term)

        constants = c.confidence_scale, c.log_term
        if type(self).radius in (ModelLearner.radius, ImportanceLearner.radius):  # entry by entry
            return renew_visited(model, problem, radius, *constants)
        return model.renew(problem, lambda mean, visits: radius(mean, visits, *constants))


class ImportanceLearner(ModelLearner):
    """POMD and UOB-REPS, which share their radius and `estimate_losses`."""

    def radius(self, mean: Array, visits: Array, log_term: Array) -> Array:
        share = log_term / jnp.maximum(1, visits - 1)
        return 2 * jnp.sqrt(mean * share) + 14 / 3 * share


def estimate_losses(
    problem: Problem,
    trajectory: Trajectory,
    policy: Table,
    plausible: ConfidenceSet | KnownTransitions,
    gamma: Array,
) -> Table:
    """Each loss over its pair's upper occupancy, which is needed at the visited states alone."""
    if isinstance(plausible, ConfidenceSet):
        starts = problem.start, problem.start_states
        reached = upper_reach_of(trajectory.states, policy, plausible.intervals, *starts)
        high = reached[:, None, None] * policy
    else:
        high = plausible.upper_occupancy(problem, policy)
    weighted = trajectory.losses[:, None, None] / (high + gamma)
    return jnp.where(visited_pairs(problem, trajectory), weighted, 0)
