"""MDPs: finite and continuous ones, built-in families, and the ways to read and stack them."""

from dilated_jax.mdps.continuous import ContinuousMDP
from dilated_jax.mdps.families.linear import continuous_low_rank, feature_lock, low_rank, puddles
from dilated_jax.mdps.families.tabular import (
    combination_lock,
    deep_sea,
    gridworld,
    hard_tree,
    random,
    river_swim,
)
from dilated_jax.mdps.features import one_hot
from dilated_jax.mdps.finite import MDP
from dilated_jax.mdps.stacking import stack
from dilated_jax.readers.files import load
from dilated_jax.readers.gym import from_gymnasium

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
