"""What POMD and UOB-REPS share: their confidence radius and their estimate of the losses."""

import jax.numpy as jnp
from jax import Array

from dilated_jax.kernels.reach_bounds import upper_reach_of
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.tabular.confidence import ConfidenceSet, Table
from dilated_jax.learners.tabular.counts import visited_pairs
from dilated_jax.learners.tabular.model_learner import KnownTransitions, ModelLearner


class ImportanceLearner(ModelLearner):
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
