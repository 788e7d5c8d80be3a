"""A run's moves as a list, in the order in which they were first seen.

Where the rows are long, a run has seen few of the moves that are possible. The list has room for
all that it may see, but only its filled blocks are ever read.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from dilated_jax.batching.lanes import Layer, greatest, materialize, single_lane
from dilated_jax.kernels.sampling import lookup
from dilated_jax.kernels.transitions import at_layer

BLOCK = 512


class MoveList(NamedTuple):
    """One list for each of L layers. Past its length it holds zeros."""

    codes: Int[Array, "L E"]  # (x · A + a) · S + y
    counts: Int[Array, "L E"]
    length: Int[Array, "L"]
    departures: Int[Array, "L S A"]  # the sum of each pair's counts

    @classmethod
    def empty(cls, layers: int, states: int, actions: int, moves: int) -> "MoveList":
        entries = (layers, -(-moves // BLOCK) * BLOCK)
        shapes = entries, entries, (layers,), (layers, states, actions)
        return cls(*(jnp.zeros(shape, jnp.int32) for shape in shapes))

    def add(self, x: Int[Array, "H-1"], a: Int[Array, "H-1"], y: Int[Array, "H-1"]) -> "MoveList":
        """Count an episode's moves, each in its own layer unless there is only one."""
        layers, states, actions = self.departures.shape
        steps = np.arange(len(x), dtype=np.int32)
        h, codes = steps * (layers > 1), ((x * actions + a) * states + y).astype(jnp.int32)
        places = single_lane(_find, self.codes, self.length, codes)

        # A new move that the episode repeats is listed once.
        same_list = h[:, None] == h
        first = jnp.where(same_list & (codes[:, None] == codes), steps, len(x)).min(1)
        is_new = ((places < 0) & (first == steps)).astype(jnp.int32)
        ahead = jnp.where(same_list & (steps < first[:, None]), is_new, 0).sum(1, dtype=jnp.int32)
        places = jnp.where(places < 0, self.length[h] + ahead, places)
        return MoveList(
            self.codes.at[h, places].set(codes),
            self.counts.at[h, places].add(1),
            self.length.at[h].add(is_new),
            self.departures.at[h, x, a].add(1),
        )


class Listed(NamedTuple):
    """Transitions in which a move's chance is its count over its pair's `divisor`."""

    moves: MoveList
    divisor: Float[Array, "L S A"]

    @property
    def deterministic(self) -> bool:
        return False

    def expected(self, h: Layer, values: Float[Array, "S"]) -> Float[Array, "S A"]:
        return self._mean(h, _next_value, values)

    def deviation(self, h: Layer, values: Array, mean: Float[Array, "S A"]) -> Float[Array, "S A"]:
        return jnp.sqrt(self._mean(h, _squared_distance, values, mean.ravel()))

    def arrivals(self, h: Layer, flows: Float[Array, "S A"]) -> Float[Array, "S"]:
        return self._sums(h, len(flows), _flow, (flows / at_layer(self.divisor, h)).ravel())

    def _mean(self, h: Layer, term: Callable, *tables: Array) -> Float[Array, "S A"]:
        divisor = at_layer(self.divisor, h)
        return self._sums(h, divisor.size, term, *tables).reshape(divisor.shape) / divisor

    def _sums(self, h: Layer, size: int, term: Callable, *tables: Array) -> Float[Array, "size"]:
        layer = jnp.minimum(jnp.int32(h), len(self.divisor) - 1)
        return single_lane(functools.partial(_sums, size, term), self.moves, layer, *tables)


# Each term gives the sum to which a move adds, and what it adds for each time that it was seen.
def _next_value(pair: Array, y: Array, lane: Array, values: Array) -> tuple[Array, Array]:
    return pair, lookup(values, y, lane)


def _squared_distance(
    pair: Array, y: Array, lane: Array, values: Array, mean: Array
) -> tuple[Array, Array]:
    return pair, (lookup(values, y, lane) - lookup(mean, pair, lane)) ** 2


def _flow(pair: Array, y: Array, lane: Array, flows: Array) -> tuple[Array, Array]:
    return y, lookup(flows, pair, lane)


def _sums(
    size: int, term: Callable, moves: MoveList, h: Int[Array, "lanes"], *tables: Array
) -> Float[Array, "size lanes"]:
    lanes, states = len(h), np.uint32(moves.departures.shape[1])
    lane = np.arange(lanes, dtype=np.uint32)

    def add_block(block: Array, sums: Array) -> Array:
        codes, counts = materialize([_block(table, block, h) for table in moves[:2]])
        places, terms = term(*divmod(codes.astype(jnp.uint32), states), lane, *tables)
        places, terms = materialize((places * lanes + lane, terms * counts.astype(terms.dtype)))
        return sums.at[places].add(terms, mode="promise_in_bounds")

    length = lookup(moves.length, h, lane)
    sums = lax.fori_loop(
        0, _filled_blocks(length), add_block, jnp.zeros(size * lanes, tables[0].dtype)
    )
    # A run that went on past its episodes may have lost moves.
    return jnp.where(length > moves.codes.shape[1], jnp.nan, sums.reshape(size, lanes))


def _block(table: Int[Array, "L E lanes"], block: Array, h: Int[Array, "lanes"]) -> Array:
    if len(table) == 1:
        return lax.dynamic_slice_in_dim(table[0], block * BLOCK, BLOCK)
    return lookup(table, h, block * BLOCK + np.arange(BLOCK)[:, None], np.arange(len(h)))


def _find(
    listed: Int[Array, "L E lanes"], length: Int[Array, "L lanes"], codes: Int[Array, "H-1 lanes"]
) -> Int[Array, "H-1 lanes"]:
    """Where each code stands in its list, or -1."""

    def search(block: Array, found: Array) -> Array:
        places = block * BLOCK + np.arange(BLOCK, dtype=np.int32)[:, None]
        here = materialize(lax.dynamic_slice_in_dim(listed, block * BLOCK, BLOCK, 1))
        hits = jnp.where((here == codes[:, None]) & (places < length[:, None]), places, -1)
        return jnp.maximum(found, greatest(materialize(hits), 1))

    return lax.fori_loop(0, _filled_blocks(length), search, jnp.full_like(codes, -1))


def _filled_blocks(lengths: Array) -> Int[Array, ""]:
    return -(-lengths.max() // BLOCK)
