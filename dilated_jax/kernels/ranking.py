"""Putting many short columns in order on a CPU, all abreast. XLA's sort takes one at a time."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from dilated_jax.batching.lanes import greatest, materialize
from dilated_jax.kernels.sampling import lookup

MOST_KEYED = 128  # states; more would take too many bits from the values
MOST_COUNTED = 20  # states, up to which comparing all pairs beats a sorting network

Ranked = tuple[Int[Array, "count N"], Float[Array, "count N"]]


def best_states(columns: Float[Array, "S N"], count: int) -> Ranked:
    """The states with the `count` largest values of each column, best first, and those values."""
    states = len(columns)
    if states > MOST_KEYED:
        order = jnp.argsort(columns, axis=0, descending=True).astype(jnp.int32)[:count]
        return order, jnp.take_along_axis(columns, order, 0)
    # Integers in the values' order. The last few bits give way to the state, which breaks ties.
    bits = lax.bitcast_convert_type(columns, jnp.dtype(f"int{8 * columns.dtype.itemsize}"))
    ordered = jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)
    room = 2 ** (states - 1).bit_length()
    keys = materialize(ordered & -room | lax.broadcasted_iota(bits.dtype, bits.shape, 0))
    if states <= min(3 * count, MOST_COUNTED):
        return _by_counting(keys, columns, count)
    best = _sorted(keys) if count == states else _largest(keys, count)
    order = materialize((best & room - 1).astype(jnp.int32))
    return order, lookup(columns, order, np.arange(columns.shape[1]))


def _by_counting(keys: Int[Array, "S N"], columns: Float[Array, "S N"], count: int) -> Ranked:
    """A state's rank is the number of keys above its own."""
    ranks = materialize(sum((row[None] > keys).astype(jnp.int32) for row in jnp.unstack(keys)))
    here = [rank[None] == np.arange(count, dtype=np.int32)[:, None] for rank in jnp.unstack(ranks)]
    order: Any = sum(jnp.where(at, np.int32(state), 0) for state, at in enumerate(here))
    ranked: Any = sum(jnp.where(at, f[None], 0) for at, f in zip(here, columns, strict=True))
    return order, ranked


def _largest(keys: Int[Array, "S N"], count: int) -> Int[Array, "count N"]:
    best, none = [materialize(greatest(keys, 0))], jnp.iinfo(keys.dtype).min
    while len(best) < count:
        smaller = (jnp.where(row < best[-1], row, none) for row in jnp.unstack(keys))
        best.append(materialize(functools.reduce(lax.max, smaller)))
    return jnp.stack(best)


def _sorted(keys: Int[Array, "S N"]) -> Int[Array, "S N"]:
    def exchange(keys: Array, rounds: Any) -> tuple[Array, None]:
        for partners in rounds:  # two, so that neither has to copy what it overwrites
            others, comes_first = lookup(keys, partners), np.arange(len(keys)) < partners
            keys = jnp.where(comes_first[:, None], lax.max(keys, others), lax.min(keys, others))
            keys = materialize(keys)
        return keys, None

    return lax.scan(exchange, keys, _merge_exchange(len(keys)).reshape(-1, 2, len(keys)))[0]


def _merge_exchange(size: int) -> Int[np.ndarray, "rounds size"]:
    """Batcher's sorting network, as each place's partner in an even number of rounds."""
    places, bits, rounds = np.arange(size, dtype=np.int32), (size - 1).bit_length(), []
    for bit in reversed(range(bits)):
        step = 2**bit
        merges = [(2**higher - step, step) for higher in range(bits - 1, bit, -1)]
        for distance, side in [(step, 0), *merges]:
            partners, first = places.copy(), np.flatnonzero(places[:-distance] & step == side)
            partners[first], partners[first + distance] = first + distance, first
            rounds.append(partners)
    return np.array(rounds + [places] * (len(rounds) % 2), np.int32)
