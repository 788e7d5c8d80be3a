"""GeometricResampling in O(d²) a sample.

With F_n = (1 - γ/2) I - φ_n φ_nᵀ / 2, the paper sums I + F_1 + F_1 F_2 + ... Horner's rule turns
that into `series ← I + F_n series` for n = N, ..., 1: one matrix, and a rank-one step a sample.
Steps are taken a block at a time, so that the matrix is read and written once for each block.
"""

import functools
from collections.abc import Callable

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from dilated_jax.batching.lanes import (
    as_floats,
    inner,
    materialize,
    on_cpu,
    single_lane,
    vector_width,
)
from dilated_jax.batching.one_kernel import joined
from dilated_jax.kernels import plain
from dilated_jax.kernels.checks import check_series
from dilated_jax.kernels.matrices import matmul

MOST_BY_LANES = 24  # the largest d at which a CPU is faster without matrix products


def _coefficients(decay: Array, size: int) -> tuple[Array, Array]:
    """After k steps, the series holds `added[k]` identities and `kept[k]` of its old self."""
    kept = decay[None] ** jnp.arange(size + 1.0, dtype=decay.dtype).reshape(-1, *[1] * decay.ndim)
    return materialize((jnp.cumsum(kept, 0) - kept, kept))


def _by_lanes(
    series: Float[Array, "d d lanes"], blocks: Float[Array, "n size d lanes"], decay: Array
) -> Float[Array, "d d lanes"]:
    size = blocks.shape[1]
    added, kept = _coefficients(decay, size)
    identities = materialize(added[-1] * jnp.eye(len(series), dtype=series.dtype)[..., None])

    def step(series: Array, block: Array) -> tuple[Array, None]:
        # As in `_by_products`, with the samples taken from the block's end.
        block = materialize(block)
        image = inner(block[:, :, None], series[None], 1)
        alone = materialize((added[-2::-1, None] * block + kept[-2::-1, None] * image) / 2)
        rows = {size - 1: alone[-1]}
        for k in reversed(range(size - 1)):
            coupling = materialize(
                kept[: size - 1 - k] * inner(block[k + 1 :], block[k : k + 1], 1) / 2
            )
            rows[k] = materialize(alone[k] - sum(coupling[j - k - 1] * rows[j] for j in rows))
        scaled = materialize(kept[:-1, None] * block)
        subtracted = sum(scaled[k][:, None] * rows[k] for k in rows)
        return identities + kept[-1] * series - subtracted, None

    return joined(lax.scan)(step, series, materialize(blocks), reverse=True)[0]


def _by_products(
    series: Float[Array, "d d"], blocks: Float[Array, "n size d"], decay: Array
) -> Float[Array, "d d"]:
    """The compact WY form: sample k subtracts φ_k u_kᵀ, and the u_k solve a triangular system."""
    size = blocks.shape[1]
    added, kept = _coefficients(decay, size)
    lag = np.arange(size) - np.arange(size)[:, None] - 1
    lagged = jnp.where(lag >= 0, kept[lag], 0) / 2
    identities = added[-1] * jnp.eye(len(series), dtype=series.dtype)

    def step(index: Array, series: Array) -> Array:
        block = materialize(blocks[len(blocks) - 1 - index])
        columns = materialize(block.T)
        solver = kept[:-1, None] / 2 * _unit_upper_inverse(lagged * matmul(block, columns))
        alone = added[-2::-1, None] * block + kept[-2::-1, None] * matmul(block, series)
        return identities + kept[-1] * series - matmul(columns, matmul(solver, alone))

    return lax.fori_loop(0, len(blocks), step, series)


def _unit_upper_inverse(upper: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """(I + upper)⁻¹. See `matrices` for why a CPU does without LAPACK."""
    size = upper.shape[-1]
    identity = jnp.eye(size, dtype=upper.dtype)
    upper, rows = materialize(upper), dict[int, Array]()
    for k in reversed(range(size)):
        rows[k] = materialize(identity[k] - sum(upper[k, j] * rows[j] for j in rows))
    return materialize(jnp.stack([rows[k] for k in range(size)]))


def extend_series(
    series: Float[Array, "d d"], features: Float[Array, "N d"], gamma: Array
) -> Float[Array, "d d"]:
    """Put these samples' factors in front of those already in the series, which starts at I."""
    if not on_cpu():
        return plain.extend_series(series, features, gamma)
    count, d = features.shape
    if d <= MOST_BY_LANES:
        # One vector of series at a time, so that they stay in the cache and φ in registers.
        tile = vector_width()
        size = 2 if d <= 8 else 32 // tile
        absorb: Callable[..., Array] = functools.partial(single_lane, _by_lanes, tile=tile)
    else:
        size, absorb = 16 if d <= 64 else 32, _by_products
    odd = count % size
    for blocks in (features[odd:].reshape(-1, size, d), features[None, :odd]):
        if blocks.size:
            series = absorb(series, blocks, 1 - gamma / 2)
    return series


def geometric_resampling(
    features: Float[ArrayLike, "M N d"], gamma: Float[ArrayLike, ""]
) -> Float[Array, "d d"]:
    """Estimate (γI + Σ)⁻¹ from independent features whose second moment is Σ.

    The result is the mean over the M rows of (I + Σ_n F_1 ··· F_n) / 2. It is not symmetric, and
    its expectation is (γI + Σ)⁻¹ (I - (I - (γI + Σ) / 2)^(N + 1)).

    Args:
        features: M rows of N samples, each of norm at most 1.
        gamma: the γ that is added to Σ; at least 0.

    >>> float(geometric_resampling(jnp.ones((1, 2, 1)), 0.0)[0, 0])
    0.875
    """
    (features,) = as_floats(features)
    chex.assert_rank(features, 3)
    gamma = jnp.asarray(gamma, features.dtype)
    check_series(features, gamma)
    ways = plain.extend_series, extend_series
    forms = (functools.partial(plain.geometric_resampling, extend) for extend in ways)
    return plain.with_cpu_form(*forms)(features, gamma)


def squared_norms(features: Float[Array, "*pairs d"], matrix: Float[Array, "d d"]) -> Array:
    """φᵀ matrix φ, but never below 0, where a resampled matrix with a small M can take it."""
    image = materialize(matmul(features, matrix))
    return materialize(jnp.maximum(inner(image, features, features.ndim - 1), 0))
