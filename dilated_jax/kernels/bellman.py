"""Backward recursions: the dilated Bellman equation and its plain special case."""

import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Float

from dilated_jax.batching.lanes import (
    Layer,
    as_floats,
    loop_layers,
    materialize,
    scan_layers,
    single_lane,
    total,
    unrolls,
)
from dilated_jax.batching.one_kernel import joined
from dilated_jax.kernels import plain
from dilated_jax.kernels.checks import used_bounds
from dilated_jax.kernels.intervals import Bounds, Intervals
from dilated_jax.kernels.transitions import Known, as_known
from dilated_jax.kernels.weights import only


def losses_to_go(losses: Float[Array, "H"]) -> Float[Array, "H"]:
    """The paper's L_h: the sum of the losses from each layer on."""
    layers = jnp.arange(len(losses))
    return jnp.where(layers[:, None] >= layers[None], losses[:, None], 0).sum(0)


@jax.named_scope("backup")
def backward_induction(
    backup: Callable[[Layer, Array], Array],
    value: Callable[[Layer, Array], Array],
    last: Float[Array, "S A"],
    horizon: int,
) -> Float[Array, "H S A"]:
    """Q[H-1] = last, and Q[h] = backup(h, value(h + 1, Q[h + 1]))."""

    def step(later: Array, h: Layer) -> tuple[Array, Array]:
        here = backup(h, materialize(value(h + 1, later)))
        return here, here

    def fill(carry: tuple[Array, Array], h: Layer) -> tuple[tuple[Array, Array], None]:
        here = materialize(step(carry[0], h)[0])
        return (here, lax.dynamic_update_index_in_dim(carry[1], here, h, 0)), None

    if horizon == 1:
        return last[None]
    last = materialize(last)
    if unrolls(horizon - 1):
        return materialize(
            jnp.concatenate([scan_layers(step, last, horizon - 1, True)[1], last[None]])
        )
    table = jnp.broadcast_to(last, (horizon, *last.shape))
    return scan_layers(fill, (last, table), horizon - 1, True)[0][1]


@jax.named_scope("backup")
def revise_backward(
    revise: Callable[[Layer, Any, Any], tuple[Any, Any, Any]], later: Any, tables: Any
) -> tuple[Any, Any]:
    """Rewrite `tables` in place, last layer first, while each layer is still in the cache.

    `revise(h, later, rows)` gives what the layer before is to get as `later`, the new rows, and a
    report. Returns the new tables and the stacked reports.
    """

    def step(carry: tuple[Any, Any], h: Layer) -> tuple[tuple[Any, Any], Any]:
        later, tables = carry
        here, rows, report = revise(h, later, jax.tree.map(lambda x: x[h], tables))
        put = functools.partial(lax.dynamic_update_index_in_dim, index=h, axis=0)
        return (here, jax.tree.map(put, tables, rows)), report

    horizon = len(jax.tree.leaves(tables)[0])
    (_, tables), reports = loop_layers(step, (later, tables), horizon, reverse=True)
    return tables, reports


def q_values(
    immediate: Float[Array, "H S #A"],
    policy: Float[Array, "H S A"],
    transitions: Float[Array, "H S A S"] | Known | Intervals | Bounds,
    dilation: Float[Array, ""] | float = 1.0,
) -> Float[Array, "H S A"]:
    """Solve Q = immediate + dilation · E[policy · Q], for the largest Q that intervals allow."""
    if isinstance(transitions, Intervals | Bounds):
        factor = jnp.asarray(dilation, policy.dtype)
        if isinstance(transitions, Bounds):
            return plain.optimistic_q_values(immediate, policy, *transitions, factor)
        return single_lane(_optimistic_q_values, immediate, policy, transitions, factor)
    expected = as_known(transitions).expected
    return backward_induction(
        lambda h, values: immediate[h] + dilation * expected(h, values),
        lambda h, q: (policy[h] * q).sum(1),
        jnp.broadcast_to(immediate[-1], policy.shape[1:]),
        len(policy),
    )


@joined
def _optimistic_q_values(
    immediate: Array, policy: Float[Array, "H S A lanes"], intervals: Intervals, dilation: Array
) -> Float[Array, "H S A lanes"]:
    return backward_induction(
        lambda h, values: immediate[h] + dilation * intervals.greedy(h, values),
        lambda h, q: total(policy[h] * q, 1),
        jnp.broadcast_to(immediate[-1], policy.shape[1:]),
        len(policy),
    )


@jax.named_scope("evaluation")
def expected_loss(
    losses: Float[Array, "H S A"],
    policy: Float[Array, "H S A"],
    transitions: Known,
    start: Float[Array, "S"],
) -> Float[Array, ""]:
    """The value of a policy. Unlike `q_values`, this keeps no table."""

    def step(later: Array, h: Layer) -> tuple[Array, None]:
        return (policy[h] * (losses[h] + transitions.expected(h, later))).sum(1), None

    last = (policy[-1] * losses[-1]).sum(1)
    if len(policy) > 1:
        last = scan_layers(step, last, len(policy) - 1, True)[0]
    return (start * last).sum()


def least_loss(
    losses: Float[Array, "H S A"],
    transitions: Known,
    start: Float[Array, "S"],
    available: Bool[Array, "H S A"] | None,
) -> Float[Array, ""]:
    """The value of the best policy."""
    losses = only(available, losses, jnp.inf)

    def step(later: Array, h: Layer) -> tuple[Array, None]:
        return (losses[h] + transitions.expected(h, later)).min(1), None

    last = losses[-1].min(1)
    if len(losses) > 1:
        last = scan_layers(step, last, len(losses) - 1, True)[0]
    return (start * last).sum()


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

    Args:
        bonus: the bonus b of each pair.
        policy: the probability of each action.
        lower: the least probability of each move. The last layer is not used, and may be left out.
        upper: the greatest.
        dilation: the factor on the next layer's values; 1 + 1/H by default.

    >>> ones, certain = jnp.ones((2, 1, 1)), jnp.ones((2, 1, 1, 1))
    >>> dilated_backup(ones, ones, certain, certain).ravel().tolist()
    [2.5, 1.0]
    """
    bonus, policy, lower, upper = as_floats(bonus, policy, lower, upper)
    lower, upper = used_bounds(policy, lower, upper)
    chex.assert_equal_shape([bonus, policy])
    factor = jnp.asarray(1 + 1 / len(policy) if dilation is None else dilation, policy.dtype)

    def kernel(bonus: Array, policy: Array, lower: Array, upper: Array, factor: Array) -> Array:
        return _optimistic_q_values(bonus, policy, Intervals.between(lower, upper), factor)

    backup = plain.with_cpu_form(plain.optimistic_q_values, functools.partial(single_lane, kernel))
    return backup(bonus, policy, lower, upper, factor)
