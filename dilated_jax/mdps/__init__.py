"""MDPs: the two containers, built-in families, and loaders."""

from dilated_jax.mdps.continuous import ContinuousMDP
from dilated_jax.mdps.families.hard import deep_sea, hard_tree
from dilated_jax.mdps.families.linear import continuous_low_rank, feature_lock, low_rank, puddles
from dilated_jax.mdps.families.tabular import combination_lock, gridworld, random, river_swim
from dilated_jax.mdps.features import one_hot
from dilated_jax.mdps.finite import MDP
from dilated_jax.mdps.loaders.files import load
from dilated_jax.mdps.loaders.gym import from_gymnasium
from dilated_jax.mdps.stacking import stack

__all__ = [
    "MDP",
    "ContinuousMDP",
    "combination_lock",
    "continuous_low_rank",
    "deep_sea",
    "feature_lock",
    "from_gymnasium",
    "gridworld",
    "hard_tree",
    "load",
    "low_rank",
    "one_hot",
    "puddles",
    "random",
    "river_swim",
    "stack",
]
