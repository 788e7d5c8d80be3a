"""A run's moves as a list, in the order in which they were first seen.

Where the rows are long, a run has seen few of the moves that are possible. The list has room for
all that it may see, but only its filled blocks are ever read.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, Shaped

from dilated_jax.batching.lanes import Layer, greatest, materialize, single_lane, total
from dilated_jax.kernels.sampling import lookup
from dilated_jax.kernels.sums import add_at
from dilated_jax.kernels.transitions import at_layer

BLOCK = 512
BRANCHES = 4
CHUNK = 8


class MoveList(NamedTuple):
    """One list for each of L layers. Past its length it holds zeros.

    With `links`, each pair's moves also form a search tree over the digits of the next state, so
    that a move is found in a few steps, however long the list. A link is a move's place plus 1,
    or 0. The first S·A are the roots, then each move has `BRANCHES`, and the last S·A lead to each
    pair's newest move. A pair takes its places a `CHUNK` at a time, which one sum then serves.
    """

    codes: Int[Array, "L E"]  # (x · A + a) · S + y
    counts: Int[Array, "L E"]
    length: Int[Array, "L"]
    departures: Int[Array, "L S A"]  # the sum of each pair's counts
    links: Int[Array, "L N"] | None = None

    @classmethod
    def empty(
        cls, layers: int, states: int, actions: int, moves: int, linked: bool = False
    ) -> "MoveList":
        pairs, width = states * actions, CHUNK if linked else 1
        room = moves + (width - 1) * min(moves, pairs)
        entries = (layers, room + -room % (width * BLOCK))
        shapes = entries, entries, (layers,), (layers, states, actions)
        links = [(layers, 2 * pairs + BRANCHES * entries[1])] * linked
        return cls(*(jnp.zeros(shape, jnp.int32) for shape in (*shapes, *links)))

    def find(self, x: Array, a: Array, y: Array) -> Int[Array, "H-1"]:
        """Where each of an episode's moves stands in its list, or -1."""
        codes = self._codes(x, a, y)
        if self.links is None:
            return single_lane(_find, self.codes, self.length, codes)
        descend = functools.partial(_descend, self.departures.shape[1:])
        return single_lane(descend, self.codes, self.links, codes)[1]

    def _codes(self, x: Array, a: Array, y: Array) -> Int[Array, "H-1"]:
        _, states, actions = self.departures.shape
        return ((x * actions + a) * states + y).astype(jnp.int32)

    def add(self, x: Int[Array, "H-1"], a: Int[Array, "H-1"], y: Int[Array, "H-1"]) -> "MoveList":
        """Count an episode's moves, each in its own layer unless there is only one."""
        steps = np.arange(len(x), dtype=np.int32)
        h, codes = steps * (len(self.codes) > 1), self._codes(x, a, y)
        departures = self.departures.at[h, x, a].add(1)
        if self.links is not None:
            enter = functools.partial(_enter, departures.shape[1:])
            listed, length, links, places = single_lane(
                enter, self.codes, self.length, self.links, codes
            )
            return MoveList(listed, self.counts.at[h, places].add(1), length, departures, links)

        # A new move that the episode repeats is listed once.
        places = self.find(x, a, y)
        same_list = h[:, None] == h
        first = jnp.where(same_list & (codes[:, None] == codes), steps, len(x)).min(1)
        is_new = ((places < 0) & (first == steps)).astype(jnp.int32)
        ahead = jnp.where(same_list & (steps < first[:, None]), is_new, 0).sum(1, dtype=jnp.int32)
        places = jnp.where(places < 0, self.length[h] + ahead, places)
        return MoveList(
            self.codes.at[h, places].set(codes),
            self.counts.at[h, places].add(1),
            self.length.at[h].add(is_new),
            departures,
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

    def deviation(
        self, h: Layer, values: Array, mean: Array, paid: Array | None = None
    ) -> Float[Array, "S A"]:
        return jnp.sqrt(self._mean(h, _squared_distance, values, mean.ravel(), paid=paid))

    def arrivals(self, h: Layer, flows: Float[Array, "S A"]) -> Float[Array, "S"]:
        return self._sums(h, len(flows), _flow, (flows / at_layer(self.divisor, h)).ravel())

    def _mean(self, h: Layer, term: Callable, *tables: Array, paid: Any = None) -> Array:
        divisor = at_layer(self.divisor, h)
        sums = self._sums(h, divisor.size, term, *tables, paid=paid)
        return sums.reshape(divisor.shape) / divisor

    def _sums(self, h: Layer, size: int, term: Callable, *tables: Array, paid: Any = None) -> Array:
        layer = jnp.minimum(jnp.int32(h), len(self.divisor) - 1)
        sums = functools.partial(_sums, size, 1 if self.moves.links is None else CHUNK, term)
        return single_lane(sums, self.moves._replace(links=None), paid, layer, *tables)


# Each term gives the sum to which a move adds, and what it adds for each time that it was seen.
def _next_value(pair: Array, y: Array, lane: Array, values: Array) -> tuple[Array, Array]:
    return pair, lookup(values, y, lane)


def _squared_distance(
    pair: Array, y: Array, lane: Array, values: Array, mean: Array, paid: Array | float = 0.0
) -> tuple[Array, Array]:
    return pair, (paid + lookup(values, y, lane) - lookup(mean, pair, lane)) ** 2


def _flow(pair: Array, y: Array, lane: Array, flows: Array) -> tuple[Array, Array]:
    return y, lookup(flows, pair, lane)


def _sums(
    size: int, width: int, term: Callable, moves: MoveList, paid: Any, h: Array, *tables: Array
) -> Float[Array, "size lanes"]:
    lanes, states = len(h), np.uint32(moves.departures.shape[1])
    lane = np.arange(lanes, dtype=np.uint32)

    def add_block(block: Array, sums: Array) -> Array:
        columns = (table for table in (moves.codes, moves.counts, paid) if table is not None)
        codes, counts, *rest = (_block(table, block, width, h) for table in columns)
        codes, counts = codes.astype(jnp.uint32), counts.astype(sums.dtype)
        pair, y, counts, rest = materialize((codes[:, :1] // states, codes % states, counts, rest))
        places, terms = term(pair, y, lane, *tables, *rest)
        terms = terms * counts
        if places.shape != terms.shape:
            terms = total(terms, 1)
        return add_at(sums, *materialize((places * lanes + lane, terms)))

    length = lookup(moves.length, h, lane)
    sums = lax.fori_loop(
        0, _filled_blocks(length, width), add_block, jnp.zeros(size * lanes, tables[0].dtype)
    )
    # A run that went on past its episodes may have lost moves.
    return jnp.where(length > moves.codes.shape[1], jnp.nan, sums.reshape(size, lanes))


def _block(table: Array, block: Array, width: int, h: Array) -> Shaped[Array, "BLOCK width lanes"]:
    size = BLOCK * width
    if len(table) == 1:
        entries = lax.dynamic_slice_in_dim(table[0], block * size, size)
    else:
        entries = lookup(table, h, block * size + np.arange(size)[:, None], np.arange(len(h)))
    return entries.reshape(BLOCK, width, -1)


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


def _descend(
    shape: tuple[int, ...], listed: Array, links: Array, codes: Int[Array, "H-1 lanes"]
) -> tuple[Int[Array, "H-1 lanes"], Int[Array, "H-1 lanes"]]:
    """The link that leads to each code, or is free for it, and the code's place or -1."""
    (states, actions), (steps, lanes) = shape, codes.shape
    h, lane = np.arange(steps)[:, None] * (len(listed) > 1), np.arange(lanes)[None]

    def arrive(link: Array, digits: Array) -> tuple[Array, ...]:
        place = materialize(lookup(links, h, link, lane) - 1)
        other = (place >= 0) & (lookup(listed, h, jnp.maximum(place, 0), lane) != codes)
        return materialize((link, place, digits, other))

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        link, place, digits, other = carry
        below = states * actions + BRANCHES * place + lax.rem(digits, np.int32(BRANCHES))
        return arrive(jnp.where(other, below, link), lax.div(digits, np.int32(BRANCHES)))

    first = arrive(lax.div(codes, np.int32(states)), lax.rem(codes, np.int32(states)))
    link, place, *_ = lax.while_loop(lambda carry: carry[3].any(), step, first)
    return link, place


def _enter(
    shape: tuple[int, ...], listed: Array, length: Array, links: Array, codes: Array
) -> tuple[Array, ...]:
    """List the codes that are new, one in each turn. Also give the places of all."""
    room, lane = listed.shape[1], np.arange(codes.shape[1])

    def unlisted(carry: tuple[Array, ...]) -> Array:
        _, length, _, _, place = carry
        return (place < 0) & (length <= room).all(0, keepdims=True)

    def enter(carry: Any) -> Any:
        (listed, length, links, link, _), new = carry, unlisted(carry)
        step, some = new.argmax(0), new.any(0)
        h = step * (len(listed) > 1)
        newest = links.shape[1] - 1 - codes[step, lane] // shape[0]
        following = links[h, newest, lane]
        grows = some & (following % CHUNK == 0)
        place = jnp.where(grows, length[h, lane], jnp.where(some, following, room))
        # Writes past the end are dropped.
        free = jnp.where(place[None] < room, jnp.stack([link[step, lane], newest]), links.shape[1])
        h, place, free, grows = materialize((h, place, free, grows))
        listed = listed.at[h, place, lane].set(codes[step, lane], mode="drop")
        links = links.at[h[None], free, lane[None]].set(place[None] + 1, mode="drop")
        length = length.at[h, lane].add(CHUNK * grows.astype(length.dtype))
        return listed, length, links, *_descend(shape, listed, links, codes)

    link, place, same = materialize((*_descend(shape, listed, links, codes), length))
    first = listed, same, links, link, place
    listed, length, links, _, place = lax.while_loop(lambda c: unlisted(c).any(), enter, first)
    return listed, length, links, place


def _filled_blocks(lengths: Array, width: int = 1) -> Int[Array, ""]:
    return -(-lengths.max() // (width * BLOCK))
