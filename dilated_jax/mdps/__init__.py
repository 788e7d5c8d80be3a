"""MDPs: the two containers, built-in families, and loaders."""

from dilated_jax.mdps.continuous import ContinuousMDP
from dilated_jax.mdps.families import combination_lock, gridworld, random, river_swim
from dilated_jax.mdps.features import one_hot
from dilated_jax.mdps.files import load
from dilated_jax.mdps.finite import MDP
from dilated_jax.mdps.gym import from_gymnasium
from dilated_jax.mdps.linear_families import continuous_low_rank, feature_lock, low_rank

__all__ = [
    "MDP",
    "ContinuousMDP",
    "combination_lock",
    "continuous_low_rank",
    "feature_lock",
    "from_gymnasium",
    "gridworld",
    "load",
    "low_rank",
    "one_hot",
    "random",
    "river_swim",
]
