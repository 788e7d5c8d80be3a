"""The array mathematics. Each function is unbatched and works under `jit` and `vmap`."""

from dilated_jax.kernels.bellman import dilated_backup
from dilated_jax.kernels.intervals import interval_expectation
from dilated_jax.kernels.reach import occupancy
from dilated_jax.kernels.reach_bounds import occupancy_bounds
from dilated_jax.kernels.resampling import geometric_resampling
from dilated_jax.kernels.weights import exponential_weights, exponential_weights_update

__all__ = [
    "dilated_backup",
    "exponential_weights",
    "exponential_weights_update",
    "geometric_resampling",
    "interval_expectation",
    "occupancy",
    "occupancy_bounds",
]
