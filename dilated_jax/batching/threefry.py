"""JAX's random generator, Threefry, with its loop unrolled so that XLA can fuse it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, UInt32

from dilated_jax.batching.lanes import materialize, on_cpu

ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))

Words = UInt32[Array, "*n"]


def _rounds(first: Array, second: Array, counters: Array) -> tuple[Words, Words]:
    keys = first, second, first ^ second ^ np.uint32(0x1BD11BDA)
    x, y = first, counters.astype(jnp.uint32) + second
    for group in range(1, 6):
        for rotation in ROTATIONS[(group - 1) % 2]:
            x += y
            y = x ^ (y << rotation | y >> 32 - rotation)
        x, y = x + keys[group % 3], y + keys[(group + 1) % 3] + group
    return x, y


def random_words(key: Array, counters: Array) -> tuple[Words, Words]:
    """Two independent words for each counter."""
    first, second = jax.random.key_data(key)[:2]
    x, y = _rounds(first, second, counters)
    if not on_cpu():
        return x, y
    # XLA would run the rounds once for each word, so they are stored as one complex number.
    both = materialize(lax.complex(x.view(jnp.float32), y.view(jnp.float32)))
    return both.real.view(jnp.uint32), both.imag.view(jnp.uint32)


def uniform_at(key: Array, counters: Array) -> Float[Array, "*n"]:
    """Those entries of `jax.random.uniform(key, (n,))` in float32. Keys broadcast against them."""
    first, second = materialize(jnp.unstack(jax.random.key_data(key), axis=-1))
    x, y = _rounds(first, second, counters)
    return ((x ^ y) >> 9).astype(jnp.int32).astype(jnp.float32) * 2.0**-23
