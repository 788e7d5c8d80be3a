"""The forms in which transitions are kept on a device.

Each has a leading axis L over the layers that episodes move through, of length 1 if all are the
same.
"""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from dilated_jax.batching.lanes import Layer, inner, materialize, on_cpu, scan_layers
from dilated_jax.kernels.matrices import matmul
from dilated_jax.kernels.sampling import lookup
from dilated_jax.kernels.sums import add_at

SMALLEST_MATMUL = 16
MOST_SLOTS = 16
OVERFLOW_COST = 4  # of an entry outside the slots, against one inside
LEAST_LONG_TAIL = 2**16  # entries outside the slots
PRODUCT_GAIN = 16  # the entries of a matrix product that cost as much as one of those


@runtime_checkable
class Known(Protocol):
    def expected(self, h: Layer, values: Float[Array, "S"]) -> Float[Array, "S A"]:
        """Each pair's mean of the next layer's values."""

    def arrivals(self, h: Layer, flows: Float[Array, "S A"]) -> Float[Array, "S"]:
        """What the pairs' flows bring to each next state."""


def at_layer(table: Array, h: Layer) -> Array:
    """Past the last layer, which has no transitions, this gives the last."""
    if len(table) == 1 or isinstance(h, int):
        return table[min(h, len(table) - 1) if isinstance(h, int) else 0]
    return lax.dynamic_index_in_dim(table, h, keepdims=False, allow_negative_indices=False)


def row_sums(transitions: Known, layers: int, states: int) -> Float[Array, "L S A"]:
    ones = jnp.ones(states)
    return scan_layers(lambda _, h: (None, transitions.expected(h, ones)), None, layers)[1]


def product(matrix: Float[Array, "M N"], vector: Float[Array, "N"]) -> Float[Array, "M"]:
    if on_cpu() and len(vector) < SMALLEST_MATMUL:
        return inner(matrix, vector[None], 1)
    return matmul(materialize(matrix), vector)


class Dense(NamedTuple):
    """Every next state has an entry. One table that all runs share is multiplied as a matrix."""

    chances: Float[Array, "L S A S"]

    def expected(self, h: Layer, values: Float[Array, "S"]) -> Float[Array, "S A"]:
        rows = at_layer(self.chances, h)
        return product(rows.reshape(-1, len(values)), values).reshape(rows.shape[:2])

    def arrivals(self, h: Layer, flows: Float[Array, "S A"]) -> Float[Array, "S"]:
        return product(at_layer(self.chances, h).reshape(flows.size, -1).T, flows.ravel())


class Distinct(NamedTuple):
    """`Dense`, with the rows that several pairs have in common stored once."""

    rows: Float[Array, "L D S"]
    choices: Int[Array, "L S A"]  # each pair's row

    def expected(self, h: Layer, values: Float[Array, "S"]) -> Float[Array, "S A"]:
        return lookup(product(at_layer(self.rows, h), values), at_layer(self.choices, h))

    def arrivals(self, h: Layer, flows: Float[Array, "S A"]) -> Float[Array, "S"]:
        rows = at_layer(self.rows, h)
        return matmul(add_at(jnp.zeros_like(rows[:, 0]), at_layer(self.choices, h), flows), rows)


class Empirical(NamedTuple):
    """`Dense`, for a table that each run has of its own."""

    chances: Float[Array, "L S A S"]

    @property
    def deterministic(self) -> bool:
        return self.chances.shape[-1] == 1

    def expected(self, h: Layer, values: Float[Array, "S"]) -> Float[Array, "S A"]:
        return (at_layer(self.chances, h) * values[None, None]).sum(-1)

    def deviation(
        self, h: Layer, values: Array, mean: Array, paid: Array | None = None
    ) -> Float[Array, "S A"]:
        """Of the next values about `mean`. A move's entry of `paid` is added to its value."""
        values = values[None, None] if paid is None else values[None, None] + at_layer(paid, h)
        return jnp.sqrt((at_layer(self.chances, h) * (values - mean[..., None]) ** 2).sum(-1))

    def arrivals(self, h: Layer, flows: Float[Array, "S A"]) -> Float[Array, "S"]:
        return (at_layer(self.chances, h) * flows[..., None]).sum((0, 1))


class Factors(NamedTuple):
    """Transitions of low rank: pairs mix d factors, and each factor is a measure over states."""

    features: Float[Array, "L S*A d"]
    measures: Float[Array, "L d S"]

    def expected(self, h: Layer, values: Float[Array, "S"]) -> Float[Array, "S A"]:
        by_factor = matmul(self.measures[h], values)
        return matmul(self.features[h], by_factor).reshape(len(values), -1)

    def arrivals(self, h: Layer, flows: Float[Array, "S A"]) -> Float[Array, "S"]:
        return matmul(self.measures[h].T, matmul(self.features[h].T, flows.ravel()))


class Slots(NamedTuple):
    """Where a sparse table keeps its E entries: K for each pair, then X that did not fit.

    They are storage alone. An entry may have probability 0, and a next state may stand twice.
    """

    successors: Int[Array, "L K S A"]
    spilt_pairs: Int[Array, "L X"]  # of the overflow; saved agents hold these two names
    spilt_successors: Int[Array, "L X"]

    @property
    def entries(self) -> int:
        return self.successors[0].size + self.spilt_pairs.shape[1]

    def find(self, h: Array, x: Array, a: Array, y: Array) -> Int[Array, "n"]:
        """The entry of each of n moves, or E where there is none."""
        layers, slots, states, actions = self.successors.shape
        h, pair = h * int(layers > 1), x * actions + a
        entry = jnp.full_like(pair, self.entries)
        if overflow := self.spilt_pairs.shape[1]:
            here = (self.spilt_pairs[h] == pair[:, None]) & (self.spilt_successors[h] == y[:, None])
            entry -= jnp.where(here, overflow - jnp.arange(overflow, dtype=pair.dtype), 0).max(1)
        for k in reversed(range(slots)):
            here = lookup(self.successors, h, k, x, a) == y
            entry = jnp.where(here, k * states * actions + pair, entry)
        return entry

    def by_pair(self, table: Int[Array, "L E"]) -> Int[Array, "L S A"]:
        """The sum over each pair's entries."""
        shape, inside = self.successors.shape[1:], self.successors[0].size
        sums = table[:, :inside].reshape(len(table), *shape).sum(1, dtype=table.dtype)
        if inside == self.entries:
            return sums
        layers = np.arange(len(table))[:, None]
        return sums.at[layers, *divmod(self.spilt_pairs, shape[2])].add(table[:, inside:])

    def by_entry(self, table: Float[Array, "L S A"]) -> Float[Array, "L E"]:
        """Each entry's value of a table over pairs."""
        flat = lax.collapse(table, 1)
        parts = [flat] * self.successors.shape[1]
        if self.spilt_pairs.size:
            parts.append(flat[np.arange(len(table))[:, None], self.spilt_pairs])
        return jnp.concatenate(parts, 1)


class LongTailed(Slots):
    """Slots from which very many entries overflow. A learner keeps a `MoveList` in their place."""


class Sparse(NamedTuple):
    chances: Float[Array, "L E"]
    slots: Slots

    @property
    def deterministic(self) -> bool:
        """Whether no pair has room for a second successor."""
        return self.slots.entries == self.slots.successors[0, 0].size

    def expected(self, h: Layer, values: Float[Array, "S"]) -> Float[Array, "S A"]:
        return self._mean(h, values, None)

    def deviation(
        self, h: Layer, values: Array, mean: Array, paid: Array | None = None
    ) -> Float[Array, "S A"]:
        return jnp.sqrt(self._mean(h, values, mean, paid))

    def arrivals(self, h: Layer, flows: Float[Array, "S A"]) -> Float[Array, "S"]:
        chances, extra_chances, successors, pairs, spilt_successors = self._layer(h)
        arrived = jnp.zeros_like(flows[:, 0])
        arrived = add_at(arrived, successors, chances * flows[None])
        if not len(pairs):
            return arrived
        overflow = extra_chances * lookup(flows.ravel(), pairs)
        return add_at(arrived, spilt_successors, overflow)

    def _mean(self, h: Layer, values: Array, centre: Array | None, paid: Any = None) -> Array:
        """The mean of the next values, or of their squared distances from `centre`."""
        chances, extra_chances, successors, pairs, spilt_successors = self._layer(h)
        terms, overflow = [lookup(values, y) for y in successors], lookup(values, spilt_successors)
        if paid is not None:
            in_slots, outside, *_ = self._replace(chances=paid)._layer(h)
            terms = [term + in_slots[k] for k, term in enumerate(terms)]
            overflow += outside
        if centre is not None:
            terms = [(term - centre) ** 2 for term in terms]
            overflow = (overflow - lookup(centre.ravel(), pairs)) ** 2
        mean: Any = sum(chances[k] * term for k, term in enumerate(terms))
        if not len(pairs):
            return mean
        return add_at(mean, pairs, extra_chances * overflow)

    def _layer(self, h: Layer) -> tuple[Array, ...]:
        chances, successors, *rest = (at_layer(table, h) for table in (self.chances, *self.slots))
        in_slots = chances[: successors.size].reshape(successors.shape)
        return in_slots, chances[successors.size :], successors, *rest


def pack(layers: list[Any]) -> Sparse:
    """SciPy CSR matrices `[S·A, S]`, as NumPy arrays with the cheapest number of slots."""
    pairs, states = layers[0].shape
    lengths = np.stack([np.diff(layer.indptr) for layer in layers])
    over = {k: int(np.maximum(lengths - k, 0).sum(1).max()) for k in range(1, MOST_SLOTS + 1)}
    # A small table is never worth the further operations of an overflow.
    slots = min(over, key=lambda k: k * pairs + (over[k] and OVERFLOW_COST * over[k] + 512))
    # Rounded up, so that similar MDPs share a program.
    overflow = over[slots] and 2 ** (over[slots] - 1).bit_length()
    chances = np.zeros((len(layers), slots * pairs + overflow))
    successors = np.zeros(chances.shape, np.int32)
    spilt_pairs = np.zeros((len(layers), overflow), np.int32)
    for h, layer in enumerate(layers):
        pair = np.repeat(np.arange(pairs), lengths[h])
        slot = np.arange(len(pair)) - layer.indptr[pair]
        outside = slot >= slots
        entry = np.where(outside, slots * pairs + np.cumsum(outside) - 1, slot * pairs + pair)
        chances[h, entry], successors[h, entry] = layer.data, layer.indices
        spilt_pairs[h, : outside.sum()] = pair[outside]
    inside = successors[:, : slots * pairs].reshape(len(layers), slots, states, -1)
    arrays: Any = chances, inside, spilt_pairs, successors[:, slots * pairs :]
    long_tailed = over[slots] >= LEAST_LONG_TAIL and pairs * states < 2**31  # codes are int32
    return Sparse(arrays[0], (LongTailed if long_tailed else Slots)(*arrays[1:]))


def distinct_rows(layers: list[Any]) -> Distinct | None:
    """SciPy CSR matrices `[S·A, S]` as NumPy arrays, unless their products would be slower."""
    kept, choices = [], []
    for layer in layers:
        known: dict[bytes, int] = {}
        parts = (np.split(x, layer.indptr[1:-1]) for x in (layer.indices, layer.data))
        rows = (y.tobytes() + p.tobytes() for y, p in zip(*parts, strict=True))
        choices.append([known.setdefault(row, len(known)) for row in rows])
        kept.append(layer[np.unique(choices[-1], return_index=True)[1]])
    count, states = max(layer.shape for layer in kept)
    if count * states > PRODUCT_GAIN * max(layer.nnz for layer in layers):
        return None
    table = np.stack([np.pad(x.toarray(), [(0, count - x.shape[0]), (0, 0)]) for x in kept])
    return Distinct._make([table, np.array(choices, np.int32).reshape(len(layers), states, -1)])


def as_known(transitions: Any) -> Known:
    """A plain `[H, S, A, S]` array counts as `Dense`."""
    return transitions if isinstance(transitions, Known) else Dense(jnp.asarray(transitions))


def as_dense(transitions: Known, shape: tuple[int, ...]) -> Float[Array, "H-1 S A S"]:
    columns = jax.vmap(transitions.expected, (None, 0), -1)
    return jax.vmap(columns, (0, None))(jnp.arange(shape[0] - 1), jnp.eye(shape[1]))
