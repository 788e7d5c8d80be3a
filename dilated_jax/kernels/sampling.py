"""Drawing from finite distributions with given uniform numbers."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Int

from dilated_jax.kernels.lanes import settle


def lookup(table: Array, *indices: ArrayLike) -> Array:
    """`table[indices]` for indices known to be in range."""
    flat = jnp.uint32(0)
    for size, index in zip(table.shape, indices, strict=False):
        flat = flat * size + jnp.asarray(index).astype(jnp.uint32)
    return table.reshape(-1, *table.shape[len(indices) :]).at[flat].get(mode="promise_in_bounds")


def cumulative_table(probabilities: Float[np.ndarray, "*rows S"]) -> Float[np.ndarray, "*rows S"]:
    """Cumulative sums for `search`. They reach exactly 1 at the last possible outcome."""
    sums = np.cumsum(probabilities, axis=-1)
    return sums / sums[..., -1:]


def search(
    cumulative: Float[Array, "*rows S"], row: tuple[Array | int, ...], uniform: Float[Array, "*n"]
) -> Int[Array, "*n"]:
    """Draw from `cumulative[row]` by bisection."""
    size = cumulative.shape[-1]
    outcome = jnp.zeros(uniform.shape, jnp.int32)
    for bit in reversed(range((size - 1).bit_length())):
        probe = jnp.minimum(outcome + 2**bit, size)
        outcome = settle(jnp.where(lookup(cumulative, *row, probe - 1) <= uniform, probe, outcome))
    return outcome


def choose(probabilities: Float[Array, "A *n"], uniform: Float[Array, "*n"]) -> Int[Array, "*n"]:
    """Draw along the first axis. Rounding never selects an outcome of probability zero."""
    outcome, before = jnp.zeros(uniform.shape, jnp.int32), jnp.zeros_like(probabilities[0])
    for index in range(1, len(probabilities)):
        before += probabilities[index - 1]
        outcome = jnp.where((before <= uniform) & (probabilities[index] > 0), index, outcome)
    return outcome
