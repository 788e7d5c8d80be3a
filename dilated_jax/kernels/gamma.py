"""Many Gamma variates at once. `jax.random.gamma` draws them one by one on a CPU."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from dilated_jax.batching.lanes import on_cpu
from dilated_jax.batching.threefry import random_words

PROPOSALS = 10  # on an accelerator; all are rejected for less than one variate in 10¹³


def uniforms(key: Array, shape: tuple[int, ...], draw: Array | int = 0) -> Float[Array, "*shape"]:
    """Numbers strictly between 0 and 1. Each `draw` of one shape gives new ones."""
    size = math.prod(shape)
    half = (size + 1) // 2
    counters = draw * half + jnp.arange(half, dtype=jnp.int32)
    words = jnp.concatenate(random_words(key, counters))[:size]
    return (((words >> 9).astype(jnp.int32).astype(float) + 0.5) * 2.0**-23).reshape(shape)


def gammas(key: Array, *tables: Array) -> list[Array]:
    """A Gamma(a) for each entry a of the tables, and 0 for 0 (Marsaglia and Tsang, 2000).

    It is drawn as Gamma(a + 1) · U^(1/a), so that over 95% of all proposals are accepted.
    """
    a, keys = jnp.concatenate([table.ravel() for table in tables]), jax.random.split(key)
    d = a + 2 / 3

    def propose(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        draw, found = carry
        for_normal, coin = uniforms(keys[0], (2, len(a)), draw)
        z = math.sqrt(2) * lax.erf_inv(2 * for_normal - 1)
        e = jnp.maximum(z / jnp.sqrt(9 * d), -1)
        # The paper's z²/2 + d (1 - v + ln v) for v = (1 + e)³, whose terms cancel for a large d.
        rest = jnp.where(abs(e) < 0.02, -(e**4) / 4, jnp.log1p(e) - e + e**2 / 2 - e**3 / 3)
        accepted = jnp.log(coin) < 3 * d * rest
        return draw + 1, jnp.where((found < 0) & accepted, d * (1 + e) ** 3, found)

    first = jnp.int32(0), jnp.where(a > 0, -1, jnp.zeros_like(a))
    if on_cpu():
        found = lax.while_loop(lambda carry: carry[1].min() < 0, propose, first)[1]
    else:
        found = lax.fori_loop(0, PROPOSALS, lambda _, carry: propose(carry), first)[1]
        found = jnp.where(found < 0, d, found)
    found *= jnp.exp(jnp.log(uniforms(keys[1], a.shape)) / a)
    parts = lax.split(found, [table.size for table in tables])
    return [part.reshape(table.shape) for part, table in zip(parts, tables, strict=True)]
