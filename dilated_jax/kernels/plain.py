"""The kernels in their plain form: whole arrays, sorts, sums and loops of a fixed length.

Accelerators run these, since they wait for the host at each test of any other loop. A CPU runs
faster forms, which skip work, and takes its derivatives from here.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from dilated_jax.batching.lanes import on_cpu
from dilated_jax.batching.meshes import on_any_mesh, varying_alike
from dilated_jax.kernels.matrices import matmul

MOST_AT_ONCE = 2**21  # numbers of one run in a step of the occupancy bounds
BLOCK = 32  # samples in a step of resampling

Table = Float[Array, "H S A"]
Rows = Float[Array, "H-1 S A S"]


def with_cpu_form(plain: Callable[..., Any], tuned: Callable[..., Any]) -> Callable[..., Any]:
    """`plain`, whose values a CPU takes from `tuned`."""
    if not on_cpu():
        return on_any_mesh(plain)
    kernel = jax.custom_jvp(tuned)
    kernel.defjvp(functools.partial(jax.jvp, plain))
    return on_any_mesh(kernel)


def greedy(
    values: Float[Array, "S"], lower: Float[Array, "*rows S"], upper: Float[Array, "*rows S"]
) -> Float[Array, "*rows"]:
    """Start from `lower`, and pour what is left of each row's mass into the best states first."""
    order = jnp.argsort(values, descending=True)
    width = jnp.moveaxis(upper - lower, -1, 0)[order]
    left = 1 - lower.sum(-1)[None] - (jnp.cumsum(width, 0) - width)
    poured = jnp.moveaxis(jnp.clip(left, 0, width), 0, -1)
    return _weighted(lower, values) + _weighted(poured, values[order])


def _weighted(weights: Float[Array, "*rows S"], values: Float[Array, "S"]) -> Float[Array, "*rows"]:
    return (weights * jnp.broadcast_to(values, weights.shape)).sum(-1)


def optimistic_q_values(
    immediate: Float[Array, "H S #A"], policy: Table, lower: Rows, upper: Rows, dilation: Array
) -> Table:
    """Q = immediate + dilation · the largest E[policy · Q] that the bounds allow."""

    def backward(later: Array, layer: tuple[Array, ...]) -> tuple[Array, Array]:
        immediate, next_policy, lower, upper = layer
        q = immediate + dilation * greedy((next_policy * later).sum(-1), lower, upper)
        return q, q

    last = jnp.broadcast_to(immediate[-1], policy.shape[1:])
    layers = immediate[:-1], policy[1:], lower, upper
    return jnp.concatenate([lax.scan(backward, last, layers, reverse=True)[1], last[None]])


def occupancy_bounds(policy: Table, lower: Rows, upper: Rows, start: Array) -> tuple[Table, Table]:
    low, high = reach_bounds(policy, lower, upper, start, (-1, 1))
    return low[..., None] * policy, high[..., None] * policy


@jax.named_scope("occupancy_bounds")
def reach_bounds(
    policy: Table,
    lower: Rows,
    upper: Rows,
    start: Float[Array, "S"],
    sides: tuple[int, ...],
    targets: Int[Array, "H K"] | None = None,
) -> Float[Array, "sides H K"]:
    """The greatest (side 1) or least (side -1) chance of reaching K `targets` of each layer.

    By default these are all states. A least chance is found as the greatest of its negative.
    """
    # One step before a target, Greedy has a closed form.
    most = jnp.minimum(upper, lower + jnp.maximum(1 - lower.sum(-1, keepdims=True), 0))
    least = jnp.maximum(lower, upper - jnp.maximum(upper.sum(-1, keepdims=True) - 1, 0))
    entry = jnp.stack([most if side > 0 else -least for side in sides])
    values = (policy[None, :-1, :, :, None] * entry).sum(3).swapaxes(2, 3)  # [sides, H-1, K, S]
    first = start
    if targets is not None:
        first = start[targets[0]]
        values = jnp.take_along_axis(values, targets[None, 1:, :, None], 2)
    if len(policy) > 2:
        swept = _sweep(values[:, 1:], policy[:-2], lower[:-1], upper[:-1])
        values = jnp.concatenate([values[:, :1], swept], 1)
    later = zip(sides, _weighted(values, start), strict=True)
    return jnp.stack([jnp.concatenate([first[None], side * bounds]) for side, bounds in later])


def _sweep(values: Float[Array, "sides L K S"], *tables: Array) -> Float[Array, "sides L K S"]:
    """Take `values[:, l]` back through the layers l, ..., 0 of the policy and its bounds.

    That is l + 1 steps, so layers l and L - 1 - l share one loop, of L + 1 steps for every l.
    """
    sides, layers, targets, states = values.shape
    pairs = (layers + 1) // 2
    at_once = targets_at_once(sides * targets, pairs * tables[1][0].size)

    def sweep_pair(top: Array, first: Array, second: Array) -> tuple[Array, Array]:
        @jax.checkpoint  # so that reverse mode keeps S numbers a target and step, and not S·A·S
        def backward(carry: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], None]:
            swept = jnp.where(t == top + 1, carry[1], carry[0])
            later = jnp.where(t == top + 1, second, carry[1])
            policy, *bounds = (table[jnp.where(t <= top, top, layers) - t] for table in tables)
            step = jax.checkpoint(lambda v: (policy * greedy(v, *bounds)).sum(-1))  # likewise
            return (swept, lax.map(step, later, batch_size=at_once)), None

        return lax.scan(backward, (first, first), jnp.arange(layers + 1))[0]

    values = values.swapaxes(0, 1).reshape(layers, -1, states)
    early, late = jax.vmap(sweep_pair)(jnp.arange(pairs), values[:pairs], values[::-1][:pairs])
    swept = jnp.concatenate([early[: layers - pairs], late[::-1]])
    return swept.reshape(layers, sides, targets, states).swapaxes(0, 1)


def targets_at_once(targets: int, entries: int) -> int:
    """Each target sorts its own copy of a layer's `entries`."""
    return max(1, min(targets, MOST_AT_ONCE // entries))


def geometric_resampling(
    extend: Callable[..., Array], features: Float[Array, "M N d"], gamma: Array
) -> Float[Array, "d d"]:
    """The mean of M series, each of which `extend` builds from I."""
    identity = jnp.eye(features.shape[-1], dtype=features.dtype)
    identity, features = varying_alike((identity, features))
    return jax.vmap(extend, (None, 0, None))(identity, features, gamma).mean(0) / 2


def extend_series(
    series: Float[Array, "d d"], features: Float[Array, "N d"], gamma: Array
) -> Float[Array, "d d"]:
    """`series ← I + F_n series` for n = N, ..., 1, as in `resampling.py`, a block at a time."""
    count, d = features.shape
    odd, step = count % BLOCK, functools.partial(_absorb, 1 - gamma / 2)
    for blocks in (features[odd:].reshape(-1, BLOCK, d), features[None, :odd]):
        if blocks.size:
            series = lax.scan(step, series, blocks, reverse=True)[0]
    return series


def _absorb(
    decay: Array, series: Float[Array, "d d"], block: Float[Array, "size d"]
) -> tuple[Float[Array, "d d"], None]:
    """The compact WY form: sample k subtracts φ_k u_kᵀ, and the u_k solve a triangular system."""
    size = len(block)
    # After k steps, the series holds `added[k]` identities and `kept[k]` of its old self.
    kept = decay ** jnp.arange(size + 1, dtype=block.dtype)
    added = jnp.cumsum(kept) - kept
    row, column = jnp.indices((size, size))
    lag = jnp.maximum(column - row - 1, 0)
    solver = _unit_upper_inverse(kept[lag] * matmul(block, block.T) / 2)
    alone = added[-2::-1, None] * block + kept[-2::-1, None] * matmul(block, series)
    subtracted = matmul(block.T, kept[:-1, None] / 2 * matmul(solver, alone))
    return added[-1] * jnp.eye(len(series), dtype=block.dtype) + kept[
        -1
    ] * series - subtracted, None


def _unit_upper_inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """(I + the part above the diagonal)⁻¹, in diagonal blocks that double. It needs no LAPACK."""
    row, column = jnp.indices(matrix.shape)
    inverse = jnp.eye(len(matrix), dtype=matrix.dtype)
    for bit in range((len(matrix) - 1).bit_length()):
        corners = jnp.where((row < column) & ((row ^ column) >> bit == 1), matrix, 0)
        inverse -= matmul(inverse, matmul(corners, inverse))
    return inverse
