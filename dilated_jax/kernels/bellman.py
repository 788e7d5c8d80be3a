"""Backward recursions: the dilated Bellman equation and its plain special case."""

from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from dilated_jax.kernels.intervals import Intervals
from dilated_jax.kernels.lanes import Layer, as_floats, scan_layers, settle, single_lane, total
from dilated_jax.kernels.reach import check_shapes, shared_product


def losses_to_go(losses: Float[Array, "H *n"]) -> Float[Array, "H *n"]:
    """The paper's L_h: the sum of the losses from each layer on."""
    layers = jnp.arange(len(losses)).reshape(-1, *[1] * (losses.ndim - 1))
    return settle(total(jnp.where(layers[:, None] >= layers, losses[:, None], 0), 0))


def expected_next(
    transitions: Float[Array, "H S A S"] | Intervals, h: Layer, values: Float[Array, "S lanes"]
) -> Float[Array, "S A lanes"]:
    """The next layer's expected value: exact, or the largest that the intervals allow."""
    if isinstance(transitions, Intervals):
        return transitions.greedy(h, values)
    _, states, actions, _ = transitions.shape
    return shared_product(transitions[h].reshape(-1, states), values).reshape(states, actions, -1)


@jax.named_scope("backup")
def backward_induction(
    backup: Callable[[Layer, Array], Array],
    value: Callable[[Layer, Array], Array],
    last: Float[Array, "S A lanes"],
    horizon: int,
) -> Float[Array, "H S A lanes"]:
    """Q[H-1] = last, and Q[h] = backup(h, value(h + 1, Q[h + 1]))."""
    if horizon == 1:
        return last[None]

    def step(later: Array, h: Layer) -> tuple[Array, Array]:
        here = backup(h, settle(value(h + 1, later)))
        return here, here

    last = settle(last)
    return settle(jnp.concatenate([scan_layers(step, last, horizon - 1, True)[1], last[None]]))


def evaluate(
    immediate: Float[Array, "H S #A lanes"],
    policy: Float[Array, "H S A lanes"],
    transitions: Float[Array, "H S A S"] | Intervals,
    dilation: Float[Array, "lanes"] | float = 1.0,
) -> Float[Array, "H S A lanes"]:
    """Solve Q = immediate + dilation · E[policy · Q], optimistically if given intervals."""
    return backward_induction(
        lambda h, values: immediate[h] + dilation * expected_next(transitions, h, values),
        lambda h, q: total(policy[h] * q, 1),
        jnp.broadcast_to(immediate[-1], policy.shape[1:]),
        len(policy),
    )


def dilated_backup(
    bonus: Float[ArrayLike, "H S A"],
    policy: Float[ArrayLike, "H S A"],
    lower: Float[ArrayLike, "H S A S"],
    upper: Float[ArrayLike, "H S A S"],
    *,
    dilation: Float[ArrayLike, ""] | None = None,
) -> Float[Array, "H S A"]:
    """The optimistic dilated bonus, with the maximum over all transitions within the bounds:

        B(x, a) = bonus(x, a) + dilation · max_p Σ_y p(y) Σ_b policy(b | y) B(y, b)

    `dilation` defaults to 1 + 1/H.

    >>> ones, certain = jnp.ones((2, 1, 1)), jnp.ones((2, 1, 1, 1))
    >>> dilated_backup(ones, ones, certain, certain).ravel().tolist()
    [2.5, 1.0]
    """
    bonus, policy, lower, upper = as_floats(bonus, policy, lower, upper)
    check_shapes(policy, lower, upper)
    chex.assert_equal_shape([bonus, policy])
    factor = jnp.asarray(1 + 1 / len(policy) if dilation is None else dilation, policy.dtype)

    def kernel(bonus: Array, policy: Array, lower: Array, upper: Array, factor: Array) -> Array:
        return evaluate(bonus, policy, Intervals.between(lower[:-1], upper[:-1]), factor)

    return single_lane(kernel, bonus, policy, lower, upper, factor)
