"""GeometricResampling in O(d²) a sample.

With F_n = (1 - γ/2) I - φ_n φ_nᵀ / 2, the paper sums I + F_1 + F_1 F_2 + ... Horner's rule turns
that into `series ← I + F_n series` for n = N, ..., 1: one matrix, and a rank-one step a sample.
"""

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from dilated_jax.kernels.lanes import as_floats, matmul, on_cpu, settle, single_lane, total

MOST_RANK_ONE = 24
BLOCK = 32


def _one_by_one(
    series: Float[Array, "d d lanes"], features: Float[Array, "N d lanes"], decay: Array
) -> Float[Array, "d d lanes"]:
    identity = jnp.eye(len(series), dtype=series.dtype)[..., None]

    def step(series: Array, phi: Array) -> tuple[Array, None]:
        phi = settle(phi)
        row = settle(total(phi[:, None] * series, 0) / 2)
        return identity + decay * series - phi[:, None] * row, None

    return lax.scan(step, series, settle(features), reverse=True)[0]


def _at_once(series: Float[Array, "d d"], block: Float[Array, "n d"], decay: Array) -> Array:
    """A block of steps as matrix products (the compact WY form).

    Step k subtracts φ_k u_kᵀ, and u_k depends linearly on the u_j of the steps before it.
    """
    size, block = len(block), block[::-1]
    step = jnp.arange(size)
    powers = decay ** jnp.arange(size + 1, dtype=series.dtype)
    added = jnp.cumsum(powers) - powers
    lag = step[:, None] - step - 1
    coupling = jnp.where(lag >= 0, powers[jnp.maximum(lag, 0)] * matmul(block, block.T) / 2, 0)
    alone = (added[:-1, None] * block + powers[:-1, None] * matmul(block, series)) / 2
    rows = lax.linalg.triangular_solve(
        coupling, alone, left_side=True, lower=True, unit_diagonal=True
    )
    identity = jnp.eye(len(series), dtype=series.dtype)
    return added[-1] * identity + powers[-1] * series - matmul(block.T * powers[-2::-1], rows)


def extend_series(
    series: Float[Array, "d d"], features: Float[Array, "N d"], gamma: Array
) -> Float[Array, "d d"]:
    """Put these samples' factors in front of those already in the series, which starts at I."""
    count, dimension = features.shape
    decay = 1 - gamma / 2
    if on_cpu() and dimension <= MOST_RANK_ONE:
        return single_lane(_one_by_one, series, features, decay)
    odd = count % BLOCK
    blocks = features[odd:].reshape(-1, BLOCK, dimension)
    series, _ = lax.scan(lambda s, b: (_at_once(s, b, decay), None), series, blocks, reverse=True)
    return _at_once(series, features[:odd], decay) if odd else series


def geometric_resampling(
    features: Float[ArrayLike, "M N d"], gamma: Float[ArrayLike, ""]
) -> Float[Array, "d d"]:
    """Estimate (γI + Σ)⁻¹ from independent features whose second moment is Σ.

    The result is the mean over the M rows of (I + Σ_n F_1 ··· F_n) / 2. It is not symmetric, and
    its expectation is (γI + Σ)⁻¹ (I - (I - (γI + Σ) / 2)^(N + 1)).

    >>> float(geometric_resampling(jnp.ones((1, 2, 1)), 0.0)[0, 0])
    0.875
    """
    (features,) = as_floats(features)
    chex.assert_rank(features, 3)
    identity = jnp.eye(features.shape[-1], dtype=features.dtype)
    gamma = jnp.asarray(gamma, features.dtype)
    return jax.vmap(extend_series, (None, 0, None))(identity, features, gamma).mean(0) / 2


def squared_norms(features: Float[Array, "*pairs d"], matrix: Float[Array, "d d"]) -> Array:
    """φᵀ matrix φ, but never below 0, where a resampled matrix with a small M can take it."""
    return jnp.maximum(total(settle(matmul(features, matrix)) * features, features.ndim - 1), 0)
