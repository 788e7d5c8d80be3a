"""MDPs as people hold them: in arrays, files and environments."""

# `MDP` calls the reader of arrays, and the others call `MDP`, so they must load in its order.
from dilated_jax import mdps  # noqa: F401
