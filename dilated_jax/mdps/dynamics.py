"""An MDP's transitions on the host, dense or sparse, with equal layers stored once."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from dilated_jax.errors import InputError
from dilated_jax.kernels.rollouts import alias_table
from dilated_jax.kernels.sampling import SparseRows, cumulative_table
from dilated_jax.kernels.transitions import Dense, LongTailed, Slots, Sparse, distinct_rows, pack
from dilated_jax.limits import check_memory
from dilated_jax.mdps import checks

Matrix = Any  # [S·A, S], with row x·A + a: a NumPy array or a SciPy `csr_array`

SPARSE_SHARE = 0.25  # of the entries, at most, are positive where the sparse form is faster


@dataclasses.dataclass(frozen=True)
class Layout:
    """Slots as a static part of a pytree, so that all members of a stack share their gathers."""

    digest: str
    slots: Slots = dataclasses.field(compare=False, repr=False)

    @staticmethod
    def of(slots: Slots) -> "Layout":
        parts = (repr(part.shape).encode() + part.tobytes() for part in slots)
        return Layout(hashlib.sha256(b"".join(parts)).hexdigest()[:16], slots)


class Moves(NamedTuple):
    """The leaves of `Dynamics`."""

    chances: Any  # of `for_devices`
    last: Any  # the last layer: [S, A, S], or its `entries` if sparse
    cumulative: Any
    distinct: Any  # `for_backups`, where that differs
    alias: Any


class Dynamics:
    """One matrix a layer, whose rows are distributions. The last layer's is not used.

    The form is chosen here, whichever was given, unless `sparse` insists on one; stored zeros
    are then kept. A `count` above 1 keeps equal layers apart.
    """

    _leaves: Moves | None = None  # if it was made from them
    _alias: Any = None

    def __init__(
        self, layers: Sequence[Matrix], sparse: bool | None = None, count: int = 1
    ) -> None:
        pairs, states = layers[0].shape
        self.shape = len(layers), states, pairs // states
        self.stationary = count == 1 and all(_equal(layer, layers[0]) for layer in layers[1:-1])
        if self.stationary:
            layers = [*[layers[0]] * (len(layers) - 1), layers[-1]]
        used = layers[:1] if self.stationary else layers[:-1]
        store = _sparse
        if sparse is None:
            positive = sum((layer > 0).sum() for layer in used)
            sparse = bool(positive <= SPARSE_SHARE * len(used) * pairs * states)
            store = _without_zeros
        self.sparse = sparse
        distinct = {id(layer): layer for layer in layers}
        stored = {key: (store if sparse else dense_layer)(layer) for key, layer in distinct.items()}
        self.layers = [stored[id(layer)] for layer in layers]

    @classmethod
    def from_leaves(
        cls, shape: tuple[int, int, int], layout: Layout | None, moves: Moves
    ) -> "Dynamics":
        self = object.__new__(cls)
        self.shape, self.sparse, self.layout, self._leaves = shape, bool(layout), layout, moves
        self._alias, self.stationary = moves.alias, moves.chances.shape[-2 if layout else -4] == 1
        self.for_devices = Sparse(moves.chances, layout.slots) if layout else Dense(moves.chances)
        self.for_backups, self.cumulative = moves.distinct or self.for_devices, moves.cumulative
        return self

    def leaves(self, with_alias: bool) -> Moves:
        if self.traced or (
            self._leaves and np.ndim(self._leaves.chances) > (2 if self.sparse else 4)
        ):
            return self._leaves  # type: ignore[return-value]
        if self._leaves:
            last = self._leaves.last
        else:
            last = self.layers[-1]
            last = entries(last) if self.sparse else last.reshape(*self.shape[1:], -1)
        distinct = None if self.for_backups is self.for_devices else self.for_backups
        alias = self.alias() if with_alias else None
        return Moves(self.for_devices.chances, last, self.cumulative, distinct, alias)

    @property
    def traced(self) -> bool:
        return self._leaves is not None and checks.is_traced(self._leaves.chances)

    @functools.cached_property
    def layers(self) -> list[Matrix]:
        """Where it was made from leaves, they are rebuilt when the host first asks."""
        assert self._leaves
        if self.traced:
            raise checks.not_concrete("the MDP")
        (horizon, states, actions), (chances, last, *_) = self.shape, self._leaves
        if self.sparse:
            from scipy.sparse import csr_array

            parts = [*zip(*self._places(), chances, strict=True), last]
            shape = states * actions, states
            layers = [_without_zeros(csr_array((p, (x, y)), shape)) for x, y, p in parts]
        else:
            layers = [layer.reshape(-1, states) for layer in (*chances, last)]
        *used, last = layers
        return [*(used * horizon)[: horizon - 1], used[0] if _equal(used[0], last) else last]

    @functools.cached_property
    def layout(self) -> Layout | None:
        return Layout.of(self.for_devices.slots) if self.sparse else None

    @property
    def used(self) -> list[Matrix]:
        """The layers that episodes move through: one, if they are all the same."""
        return self.layers[:1] if self.stationary else self.layers[:-1]

    @property
    def entries(self) -> int:
        """How many probabilities are stored for them."""
        return sum(layer.size for layer in self.used)

    def possible_moves(self, available: Any) -> int:
        """A round bound on a sparse layer's moves from available pairs; 0 in a stack or a trace."""
        if self._leaves or checks.is_traced(available):
            return 0
        playable = True if available is None else available.any(0).ravel()
        most = max(int((np.diff(layer.indptr) * playable).sum()) for layer in self.used)
        return 2 ** (most - 1).bit_length()

    @functools.cached_property
    def for_devices(self) -> Any:
        """The used layers as `Dense` or `Sparse`, in NumPy arrays."""
        if self.sparse:
            return pack(self.used)
        table: Any = np.stack(self.used).reshape(-1, *self.shape[1:], self.shape[1])
        return Dense(table)

    @functools.cached_property
    def for_backups(self) -> Any:
        """`for_devices`, but a matrix product takes the place of slots that mostly overflow."""
        stored = self.for_devices
        long_tailed = self.sparse and isinstance(stored.slots, LongTailed)
        return (long_tailed and distinct_rows(self.used)) or stored

    @functools.cached_property
    def cumulative(self) -> Any:
        """The used layers in a form to draw from."""
        chances = self.for_devices.chances
        return self.rows(self.used, chances.size) if self.sparse else cumulative_table(chances)

    def rows(self, layers: list[Matrix], room: int) -> SparseRows:
        """Padded to `room` entries, so that their like share a program."""
        (_, states, actions), moves = self.shape, list(map(entries, layers))
        lengths = [np.bincount(pair[p > 0], minlength=states * actions) for pair, _, p in moves]
        _, y, p = map(np.concatenate, zip(*moves, strict=True))
        shape = len(layers), states, actions
        return SparseRows.laid_out(
            np.reshape(lengths, shape), p[p > 0], y[p > 0].astype(np.int32), room
        )

    def alias(self) -> Any:
        """The used layers' alias tables."""
        if self._alias is not None:
            return self._alias
        table = alias(self.dense()[: len(self.for_devices.chances)])
        if not self.traced:
            self._alias = table
        return table

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """The pair and the next state of each stored entry, `[L, E]`."""
        successors, *overflow = self.for_devices.slots
        pairs = np.arange(successors[0, 0].size).reshape(successors.shape[2:]) + 0 * successors
        inside = (part.reshape(len(part), -1) for part in (pairs, successors))
        return tuple(np.hstack(parts) for parts in zip(inside, overflow, strict=True))  # type: ignore[return-value]

    def dense(self) -> Float[np.ndarray, "H S A S"]:
        table: Any
        horizon, states, actions = self.shape
        if self._leaves and self.traced:
            used, last = self._leaves[:2]
            if self.sparse:
                blank, h = jnp.zeros((states * actions, states)), np.arange(len(used))[:, None]
                used = jnp.stack([blank] * len(used)).at[h, *self._places()].add(used)
                last = blank.at[last[:2]].add(last[2])
            table = jnp.concatenate([used, last[None]]).reshape(-1, states, actions, states)
            order = np.append(np.arange(horizon - 1) % len(used), len(used))
            return table[order]
        alike = self.stationary and horizon > 1 and self.layers[-1] is self.layers[0]
        layers = self.layers[:1] if alike else self.layers
        size = 8 * len(layers) * states * actions * states
        check_memory("the dense transitions", size, "use a smaller MDP")
        table = np.stack([dense_layer(layer) for layer in layers]).reshape(
            -1, states, actions, states
        )
        return np.broadcast_to(table, (horizon, *table.shape[1:])) if alike else table


def cumulative(chances: Any) -> Any:
    """`cumulative_table`, of traced rows too. Rounding gives no chance to an impossible state."""
    if not checks.is_traced(chances):
        return cumulative_table(chances)
    sums = jax.lax.cummax(jnp.where(chances > 0, chances.cumsum(-1), 0), chances.ndim - 1)
    return jnp.where(sums < sums[..., -1:], sums, 1)


def alias(chances: Any) -> Any:
    """`alias_table`, which for traced rows is a call back to the host."""
    if not checks.is_traced(chances):
        return alias_table(chances)

    def on_host(rows: Any) -> np.ndarray:
        return alias_table(np.nan_to_num(np.asarray(rows, float), nan=1))

    columns = 2 ** max(1, (chances.shape[-1] - 1).bit_length())
    result = jax.ShapeDtypeStruct((*chances.shape[:-1], columns), np.uint32)
    return jax.pure_callback(
        on_host, result, jax.lax.stop_gradient(chances), vmap_method="expand_dims"
    )


def from_moves(states: int, actions: int, x: Any, a: Any, y: Any, chances: Any) -> Matrix:
    """One layer, from arrays of moves that broadcast. Repeated moves add up."""
    from scipy.sparse import csr_array

    x, a, y, chances = (np.ravel(part) for part in np.broadcast_arrays(x, a, y, chances))
    problem = "is {}; probabilities must be numbers from 0 to 1"
    checks.refuse_any(~(chances >= -checks.VALUE_ROUNDING), "move", chances, problem)
    entries = np.maximum(chances, 0.0), (x * actions + a, y)
    layer = csr_array(entries, shape=(states * actions, states))
    layer.eliminate_zeros()
    sums = layer.sum(1)
    checks.sum_to_one("transitions", sums.reshape(states, actions))
    layer.data /= np.repeat(sums, np.diff(layer.indptr))
    return layer


def check_padding(dynamics: Dynamics, exists: Bool[np.ndarray, "H S"]) -> None:
    for h in np.flatnonzero(~exists[1:].all(1)):
        pair, y, chance = entries(dynamics.layers[h])
        x, a = np.divmod(pair, dynamics.shape[2])
        for i in np.flatnonzero(~exists[h + 1, y])[:1]:
            raise InputError(
                f"transitions[{h}, {x[i]}, {a[i]}, {y[i]}] is {chance[i]:.6g}, "
                "but layer_sizes leaves that next state out; change one of the two"
            )


def entries(layer: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, column and value of each entry that is not zero."""
    if isinstance(layer, np.ndarray):
        return *np.nonzero(layer), layer[layer != 0]  # type: ignore[return-value]
    return np.repeat(np.arange(layer.shape[0]), np.diff(layer.indptr)), layer.indices, layer.data


def dense_layer(layer: Matrix) -> np.ndarray:
    return layer if isinstance(layer, np.ndarray) else layer.toarray()


def _sparse(layer: Matrix) -> Matrix:
    from scipy.sparse import csr_array

    return csr_array(layer).sorted_indices()


def _without_zeros(layer: Matrix) -> Matrix:
    layer = _sparse(layer)
    layer.eliminate_zeros()
    return layer


def _equal(one: Matrix, other: Matrix) -> bool:
    return one is other or (one != other).sum() == 0
