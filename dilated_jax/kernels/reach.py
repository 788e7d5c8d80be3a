"""The probability of reaching each state, under known transitions."""

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from dilated_jax.batching.lanes import Layer, as_floats, materialize, scan_layers
from dilated_jax.kernels.checks import check_shapes
from dilated_jax.kernels.transitions import Known, as_known


@jax.named_scope("reach")
def reach(
    policy: Float[Array, "H S A"],
    transitions: Float[Array, "H S A S"] | Known,
    start: Float[Array, "S"],
) -> Float[Array, "H S"]:
    def forward(here: Array, h: Layer) -> tuple[Array, Array]:
        following = as_known(transitions).arrivals(h, here[:, None] * policy[h])
        return following, following

    if len(policy) == 1:
        return start[None]
    return materialize(
        jnp.concatenate([start[None], scan_layers(forward, start, len(policy) - 1)[1]])
    )


def occupancy(
    policy: Float[ArrayLike, "H S A"],
    transitions: Float[ArrayLike, "H S A S"],
    start: Float[ArrayLike, "S"],
) -> Float[Array, "H S A"]:
    """The probability q(x, a) that an episode under `policy` visits each pair.

    Args:
        policy: the probability of each action.
        transitions: that of each move. The last layer is not used, and may be left out.
        start: the distribution of the first state.

    >>> occupancy([[[0.25, 0.75]]], [[[[1.0], [1.0]]]], [1.0]).tolist()
    [[[0.25, 0.75]]]
    """
    policy, transitions, start = as_floats(policy, transitions, start)
    check_shapes(policy, transitions)
    chex.assert_shape(start, policy.shape[1:2])
    return reach(policy, transitions, start)[..., None] * policy
