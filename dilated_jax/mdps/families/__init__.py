"""Built-in MDPs."""

from dilated_jax.mdps.families.tabular import combination_lock, gridworld, random, river_swim

__all__ = ["combination_lock", "gridworld", "random", "river_swim"]  # as in the first release
