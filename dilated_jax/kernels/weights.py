"""Exponential weights."""

import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Float

from dilated_jax.batching.lanes import as_floats, least, on_cpu
from dilated_jax.kernels.long_sums import dither

if TYPE_CHECKING:
    import optax

# The polynomial nearest to 2^x on [-½, ½], within 10⁻⁷; highest degree first.
POWER_OF_TWO = (0.00132647269, 0.00967151266, 0.0555073374, 0.240222421, 0.693146978, 1.0)


def centred(scores: Float[Array, "*n A"], axis: int = -1) -> Float[Array, "*n A"]:
    """Scores relative to the best action, which keeps float32 precise however long the run."""
    return scores - jnp.expand_dims(least(scores, axis % scores.ndim), axis)


def normalised(weights: Float[Array, "*n A"]) -> Float[Array, "*n A"]:
    return weights / weights.sum(-1, keepdims=True)


def only(available: Bool[Array, "*n A"] | None, table: Array, otherwise: float) -> Array:
    """`table` at the available actions. None stands for all of them."""
    return table if available is None else jnp.where(available, table, otherwise)


def decay(rate: Any, scores: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """exp(-rate · scores) for a product that is not negative, in half the operations of XLA's."""
    if not on_cpu() or scores.dtype != jnp.float32:
        return jnp.exp(-rate * scores)
    power = -math.log2(math.e) * rate * scores
    power = jnp.where(power < -127, -127, power)  # whose bits below are those of 0
    whole = lax.round(power, lax.RoundingMethod.TO_NEAREST_EVEN)
    fraction, result = power - whole, jnp.float32(POWER_OF_TWO[0])
    for coefficient in POWER_OF_TWO[1:]:
        result = result * fraction + coefficient
    return result * lax.bitcast_convert_type((whole.astype(jnp.int32) + 127) << 23, jnp.float32)


@jax.named_scope("weights")
def reweigh(
    scores: Float[Array, "*n A"], eta: Any, available: Bool[Array, "*n A"] | None, nudge: Any = 0.0
) -> tuple[Float[Array, "*n A"], Float[Array, "*n A"]]:
    """The centred scores, and their exponential weights over the available actions."""
    best = only(available, scores, jnp.inf).min(-1, keepdims=True)
    scores = only(available, scores - (best - nudge), 0)
    return scores, normalised(only(available, decay(eta, scores), 0))


def add_and_reweigh(
    scores: Float[Array, "*n A"], losses: Array, eta: Any, available: Array | None, episode: Array
) -> tuple[Float[Array, "*n A"], Float[Array, "*n A"]]:
    """`reweigh(scores + losses, ...)`. Adding and centring keep a long run's small terms."""
    nudge = dither(scores, episode)
    return reweigh(scores + (losses + nudge), eta, available, nudge)


def exponential_weights(
    cumulative: Float[ArrayLike, "*batch A"], eta: Float[ArrayLike, ""]
) -> Float[Array, "*batch A"]:
    """The softmax of `-eta * cumulative` over the last axis.

    Args:
        cumulative: each action's summed losses.
        eta: the step size.

    >>> exponential_weights([3.0, 3.0], 0.1).tolist()
    [0.5, 0.5]
    """
    (cumulative,) = as_floats(cumulative)
    return jax.nn.softmax(-jnp.asarray(eta, cumulative.dtype) * centred(cumulative, -1))


def exponential_weights_update(eta: "optax.ScalarOrSchedule") -> "optax.GradientTransformation":
    """Exponential weights as an optax transformation.

    The parameters are distributions over their last axis, and the "gradients" are losses. After t
    steps the parameters are proportional to their initial values times exp(-eta_t Σ losses).

    Args:
        eta: the step size, or an optax schedule.

    >>> import optax
    >>> optimizer, policy = exponential_weights_update(jnp.log(3.0)), jnp.array([0.5, 0.5])
    >>> updates, _ = optimizer.update(jnp.array([1.0, 0.0]), optimizer.init(policy), policy)
    >>> [round(p, 4) for p in optax.apply_updates(policy, updates).tolist()]
    [0.25, 0.75]
    """
    import optax

    def init(params: Any) -> Any:
        zeros = jax.tree.map(jnp.zeros_like, params)
        return jnp.zeros((), jnp.int32), jax.tree.map(jnp.log, params), zeros

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("exponential_weights_update needs the current policy as `params`")
        count, log_prior, cumulative = state
        rate = eta(count) if callable(eta) else eta
        cumulative = jax.tree.map(lambda c, loss: centred(c + loss, -1), cumulative, updates)
        changes = jax.tree.map(
            lambda p, prior, c: jax.nn.softmax(prior - rate * c) - p, params, log_prior, cumulative
        )
        return changes, (optax.safe_increment(count), log_prior, cumulative)

    return optax.GradientTransformation(init, update)
