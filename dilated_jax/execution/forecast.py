"""Saying beforehand that the occupancy bounds will make a run slow."""

import warnings

import jax

from dilated_jax.execution.plan import Group, Plan
from dilated_jax.learners import POMD, UOBREPS
from dilated_jax.learners.tabular.model_learner import ModelLearner

HOUR = 3600
FEWEST_STATES = 8  # below this, other learners are hardly quicker
QUICK_LEARNERS = (
    "predictive and ucbvi need no occupancy bounds, "
    'nor do tabular and pomd with transitions = "known"'
)


def computes_bounds(group: Group) -> bool:
    return isinstance(group.learner, ModelLearner) and group.learner.transitions == "unknown"


def seconds_an_episode(group: Group) -> float:
    """On one core, to within a factor of about three, from 10 to 500 states."""
    H, S, A = group.problem.shape
    seconds = H * S * A * S * (4e-9 + 3e-11 * H * min(S, 12))
    return seconds * {POMD.kind: 0.25, UOBREPS.kind: 5}.get(group.learner.kind, 1)


def warn_if_slow(plan: Plan, share_left: float) -> None:
    groups = [g for g in plan.groups if computes_bounds(g) and g.problem.states >= FEWEST_STATES]
    if not groups or jax.default_backend() != "cpu":
        return
    episodes = share_left * plan.episodes * plan.trials * len(plan.adversaries)
    seconds = 0.0
    for group in groups:
        cores = min(jax.device_count(), len(group.members) * plan.trials)
        seconds += seconds_an_episode(group) * episodes * len(group.members) / cores
    if seconds > HOUR:
        names = ", ".join(repr(plan.entries[group.members[0]].name) for group in groups)
        warnings.warn(
            f"this run will take hours (roughly {seconds / HOUR:,.0f} h), because of the occupancy "
            f"bounds of {names}. Others would be quick: {QUICK_LEARNERS}",
            stacklevel=2,
        )
