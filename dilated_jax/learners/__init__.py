"""The paper's three algorithms, baselines, and the interface for a learner of your own."""

from dilated_jax.learners.agent import Agent
from dilated_jax.learners.base import Estimates, Learner, Trajectory
from dilated_jax.learners.baselines.uniform import Uniform
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.tabular import Tabular

__all__ = [
    "Agent",
    "Estimates",
    "Learner",
    "Problem",
    "Tabular",
    "Trajectory",
    "Uniform",
]
