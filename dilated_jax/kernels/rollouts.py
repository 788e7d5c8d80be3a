"""Many simulated steps in a finite MDP, at a few table look-ups each.

Two things make the ordinary way slow on a CPU: `jax.random` derives a key for every step, in a
loop that XLA cannot fuse, and a next state costs a bisection. Here one key's counters give all the
random bits, and an alias table (Walker, 1977) gives the next state in one look-up.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from dilated_jax.batching.lanes import materialize
from dilated_jax.batching.threefry import random_words
from dilated_jax.kernels.sampling import choose, lookup


def as_uniform(words: UInt32[Array, "*n"]) -> Float[Array, "*n"]:
    return (words >> 8).astype(jnp.int32).astype(jnp.float32) * 2.0**-24


def alias_table(chances: Float[np.ndarray, "*rows S"]) -> UInt32[np.ndarray, "*rows K"]:
    """Cut each row into K equal columns, each shared by its own outcome and one other.

    K is a power of two. An entry holds the own outcome's share in its high bits, and the other
    outcome in its low ones. The chances are kept to 2⁻³², and zeros exactly.
    """
    size = chances.shape[-1]
    bits = max(1, (size - 1).bit_length())
    columns, full = 2**bits, 2 ** (32 - bits)
    sums = np.pad(chances.reshape(-1, size), [(0, 0), (1, columns - size)]).cumsum(1)
    mass = np.diff(np.rint(sums / sums[:, -1:] * 2**32).astype(np.int64))
    order, rows = mass.argsort(1), np.arange(len(mass))
    table = np.tile(np.arange(columns, dtype=np.uint32), (len(mass), 1))
    low, high = np.zeros_like(rows), np.full_like(rows, columns - 1)
    for _ in range(columns - 1):
        # The largest outcome tops up the smallest, until it needs topping up itself.
        spent = mass[rows, order[rows, high]] < full
        taker, giver = order[rows, np.where(spent, high, low)], order[rows, high - spent]
        share = mass[rows, taker]
        table[rows, taker] = np.where(share < full, share << bits | giver, taker)
        mass[rows, giver] -= full - share
        low, high = low + ~spent, high - spent
    return table.reshape(*chances.shape[:-1], columns)


def draw(table: UInt32[Array, "*rows K"], row: tuple, words: UInt32[Array, "*n"]) -> Array:
    """From `table[row]`. A word's low bits pick the column, and the rest one of its outcomes."""
    low = np.uint32(table.shape[-1] - 1)
    entry = materialize(lookup(table, *row, words & low))
    return materialize((jnp.where(words | low < entry, words, entry) & low).astype(jnp.int32))


class Sampler(NamedTuple):
    """A finite MDP's simulator, as alias tables."""

    start: UInt32[Array, "K"]
    moves: UInt32[Array, "#H S A K"]

    def step(self, h: Array | int, states: Array, actions: Array, words: Array) -> Array:
        return draw(self.moves, (jnp.minimum(h, len(self.moves) - 1), states, actions), words)

    def visit(
        self,
        key: Array,
        features: Float[Array, "H S A d"],
        policies: Float[Array, "P H S A"],
        followed: Array | int,
        count: int,
    ) -> Float[Array, "H count d"]:
        """The features met in `count` episodes, of which the i-th plays policy `followed[i]`."""
        _, horizon, _, actions = policies.shape
        arrivals, choices = random_words(key, jnp.arange(horizon * count).reshape(horizon, count))
        policies, states, visited = materialize(policies), draw(self.start, (), arrivals[0]), []
        for h in range(horizon):
            odds = materialize(lookup(policies, followed, h, states))
            taken = materialize(choose(odds.T, as_uniform(choices[h])))
            visited.append(states * actions + taken)
            if h + 1 < horizon:
                states = self.step(h, states, taken, arrivals[h + 1])
        table = materialize(features).reshape(horizon, -1, features.shape[-1])
        return materialize(
            lookup(table, jnp.arange(horizon)[:, None], materialize(jnp.stack(visited)))
        )
