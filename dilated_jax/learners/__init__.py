"""The paper's three algorithms, ours, baselines, and the interface for a learner of your own."""

from typing import TYPE_CHECKING, Any

from dilated_jax.learners.baselines.lsvi_ucb import LSVIUCB
from dilated_jax.learners.baselines.pomd import POMD
from dilated_jax.learners.baselines.psrl import PSRL
from dilated_jax.learners.baselines.q_learning import QLearning
from dilated_jax.learners.baselines.ucbvi import UCBVI
from dilated_jax.learners.baselines.uniform import Uniform
from dilated_jax.learners.baselines.uob_reps import UOBREPS
from dilated_jax.learners.interface import Estimates, Learner, Trajectory
from dilated_jax.learners.linear.predictive import LinearPredictive
from dilated_jax.learners.linear_mdp.algorithm import LinearMDP
from dilated_jax.learners.linear_mdp.cover import policy_cover
from dilated_jax.learners.linear_q.algorithm import LinearQ
from dilated_jax.learners.predictive.learner import Predictive
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.tabular.algorithm import Tabular
from dilated_jax.learners.tabular.confidence import ConfidenceSet
from dilated_jax.learners.tabular.parts import Step
from dilated_jax.learners.watchful.learner import Watchful
from dilated_jax.options import Sweepable

if TYPE_CHECKING:
    from dilated_jax.stepping.agent import Agent

__all__ = [
    "LSVIUCB",
    "POMD",
    "PSRL",
    "UCBVI",
    "UOBREPS",
    "Agent",
    "ConfidenceSet",
    "Estimates",
    "Learner",
    "LinearMDP",
    "LinearPredictive",
    "LinearQ",
    "Predictive",
    "Problem",
    "QLearning",
    "Step",
    "Sweepable",
    "Tabular",
    "Trajectory",
    "Uniform",
    "Watchful",
    "policy_cover",
]


def __getattr__(name: str) -> Any:
    if name != "Agent":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from dilated_jax.stepping.agent import Agent  # which is built on the learners

    return Agent
