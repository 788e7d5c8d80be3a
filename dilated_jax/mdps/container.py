"""What a finite MDP holds: tables that users may edit in place, and that JAX sees as a pytree.

The leaves are the forms that devices read, derived on the host in float64. So an MDP that is an
argument of `jit` draws the same episodes as one that the function closes over.
"""

import dataclasses
import operator
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from dilated_jax.errors import InputError
from dilated_jax.kernels.sampling import SparseRows
from dilated_jax.kernels.transitions import Factors, Known
from dilated_jax.mdps import checks
from dilated_jax.mdps.attributes import Attributes
from dilated_jax.mdps.checks import is_traced
from dilated_jax.mdps.dynamics import Dynamics, alias, check_padding, cumulative
from dilated_jax.mdps.noise import PackedSpread, Spread

SMALL_TABLE = 2**14  # entries; a simulator's alias table for as many takes a few milliseconds
SMALL_START = 2**8
TABLES = "losses", "start", "features", "available", "reward_range"
LAZY = frozenset([*TABLES, "_dynamics", "_spread"])


@dataclasses.dataclass(frozen=True)
class Undecided:
    """Stands for a yes or no that tracing hides, or on which a stack differs. Reading it warns."""

    assumed: bool
    warning: str

    def __bool__(self) -> bool:
        checks.warn(self.warning)
        return self.assumed

    def __int__(self) -> int:
        return int(bool(self))


class Facts(NamedTuple):
    """What programs take as static, though it follows from the tables' values."""

    start_states: tuple[int, ...]  # where `start` may be positive
    starts_exact: bool  # whether it is positive in all of them
    stationary: Any  # these three are booleans, or `Undecided`
    same_losses: Any  # in every layer
    restricts_losses: Any  # whether there are loss tables that the features cannot express
    factor_error: float  # a bound on the error of features times `measures` as the transitions


class ForDevices(NamedTuple):
    transitions: Known
    start: Float[Array, "S"]
    cumulative: Float[Array, "L S A S"] | SparseRows
    cumulative_start: Float[Array, "S"]


class derived:
    """A property that is kept, or may be stated, until one of the tables that it names changes."""

    def __init__(self, *sources: str) -> None:
        self.sources = operator.attrgetter(*sources)

    def __call__(self, derive: Callable[[Any], Any]) -> Self:
        self.derive, self.name, self.__doc__ = derive, derive.__name__, derive.__doc__
        return self

    def __get__(self, mdp: Any, _: Any = None) -> Any:
        if mdp is None:
            return self
        sources = self.sources(mdp)
        if (known := mdp._known.get(self.name)) and checks.same(known[0], sources):
            return known[1]
        if not is_traced(value := self.derive(mdp)):  # it might outlive an inner trace
            self.__set__(mdp, value)
        return value

    def __set__(self, mdp: Any, value: Any) -> None:
        entry = checks.snapshot(self.sources(mdp)), value
        mdp._known = {**mdp._known, self.name: entry}  # a copy of the MDP shares the old one


class Container(Attributes):
    """Keeps `dynamics`, and all else that is derived, in step with the tables."""

    horizon: int
    states: int
    actions: int
    layer_sizes: tuple[int, ...]
    losses: Float[np.ndarray, "K H S A"]
    start: Float[np.ndarray, "S"]
    features: Float[np.ndarray, "H S A d"] | None
    available: Bool[np.ndarray, "H S A"] | None  # None if every action is
    reward_range: tuple[float, float] | None
    state_names: tuple[str, ...] | None
    action_names: tuple[str, ...] | None
    has_sink: bool
    notes: tuple[str, ...] = ()
    _spread: Spread | None
    _table: np.ndarray | None = None  # as it was handed out
    _seen: np.ndarray | None = None  # its values when `dynamics` was built; None if it is read-only
    _known: Mapping[str, Any] = {}  # see `derived`

    @property
    def shape(self) -> tuple[int, int, int]:
        """(H, S, A)."""
        return self.horizon, self.states, self.actions

    @property
    def exists(self) -> Bool[np.ndarray, "H S"]:
        """Which states are not padding."""
        return np.arange(self.states) < np.array(self.layer_sizes)[:, None]

    @property
    def dynamics(self) -> Dynamics:
        """The transitions as stored. Each access looks for edits of a dense table handed out."""
        self._refuse_stack()
        return self._current_dynamics

    @dynamics.setter
    def dynamics(self, dynamics: Dynamics) -> None:
        self._dynamics, self._table, self._seen = dynamics, None, None

    @property
    def transitions(self) -> Float[np.ndarray, "H S A S"]:
        """The dense table, built on demand. It is read-only where one layer stands for all."""
        if np.ndim(self.start) > 1:
            return jax.vmap(lambda mdp: mdp.transitions)(self)
        if self._dynamics.traced:
            return self._dynamics.dense()
        if self._table is None:
            self._table = self._dynamics.dense()
            self._seen = self._table.copy() if self._table.flags.writeable else None
        return self._table

    @transitions.setter
    def transitions(self, given: Any) -> None:
        table = checks.numeric("transitions", given)
        if table.shape != (*self.shape, self.states):
            raise checks.wrong_shape("transitions", table, f"{(*self.shape, self.states)}")
        unused = ~self.exists
        unused[-1] |= np.abs(table[-1].sum(-1) - 1).max(-1) > checks.ROW_ROUNDING
        rows = np.where(unused[..., None, None], np.arange(self.states) == 0, table)
        rows = checks.distributions("transitions", rows)
        dynamics = Dynamics(list(rows.reshape(self.horizon, -1, self.states)))
        check_padding(dynamics, self.exists)
        # Whoever holds the array may edit it again.
        held = given if isinstance(given, np.ndarray) and given.dtype.kind == "f" else table
        self._dynamics, self._table, self._seen = dynamics, held, held.copy()

    @derived("_current_dynamics", "layer_sizes")
    def stationary(self) -> Any:
        """Whether the states and transitions are the same in every layer."""
        return len(set(self.layer_sizes)) == 1 and self._dynamics.stationary

    @property
    def for_devices(self) -> ForDevices:
        """The transitions and the start, in the forms that episodes read."""
        dynamics, (measures, error) = self.dynamics, self._factors
        transitions = dynamics.for_backups
        if error <= _rounding():
            features: Any = self.features
            transitions = Factors(
                features[:-1].reshape(len(measures), -1, features.shape[-1]), measures
            )
        parts: Any = transitions, self.start, dynamics.cumulative, self._cumulative_start
        return ForDevices(*parts)

    @derived("start", "layer_sizes")
    def start_support(self) -> tuple[tuple[int, ...], bool]:
        """The states in which episodes may start, and whether they do start in each."""
        if is_traced(self.start):
            return tuple(range(self.layer_sizes[0])), False
        return tuple(np.flatnonzero(self.start).tolist()), True

    @derived("start")
    def start_alias(self) -> Any:
        """The start as an alias table. None if it is traced, and none came with it."""
        return None if is_traced(self.start) else alias(self.start)

    @derived("losses")
    def same_losses(self) -> Any:
        """Whether each of the tables has the same losses in every layer."""
        if self.horizon > 1 and is_traced(self.losses):
            return hidden_by_tracing("losses", "[S, A]")
        return self.horizon == 1 or bool((self.losses == self.losses[:, :1]).all())

    @derived("features")
    def restricts_losses(self) -> Any:
        """Whether there are loss tables that the features cannot express."""
        if self.features is None:
            return False
        if self.features.shape[-1] < max(self.layer_sizes) * self.actions:
            return True
        if is_traced(self.features):
            reason = "the rank of traced features is not known, so losses are not kept linear"
            return Undecided(False, f"{reason}; build the MDP outside jit and vmap")
        layers = map(self.layer_features, range(self.horizon))
        return any(np.linalg.matrix_rank(features) < len(features) for features in layers)

    def layer_features(self, h: int) -> Float[np.ndarray, "pairs d"]:
        assert self.features is not None
        return self.features[h, : self.layer_sizes[h]].reshape(-1, self.features.shape[-1])

    def _refuse_stack(self) -> None:
        if np.ndim(self.start) > 1:
            raise InputError(
                f"this is a stack of {len(self.start)} MDPs, where one is wanted; map over it "
                "with jax.vmap, take one as stack[i], or give run a list"
            )

    def _void_unless(self, sound: Bool[Array, ""]) -> None:
        """Traced values cannot be refused. A start of NaN makes every expected loss NaN instead."""
        kept = self.start_support, self._cumulative_start, self.start_alias
        self.start = jnp.where(sound, jnp.asarray(self.start, float), jnp.nan)  # type: ignore[assignment]
        self.start_support, self._cumulative_start, self.start_alias = kept

    def __getitem__(self, index: Any) -> Self:
        """A member of a stack."""
        if np.ndim(self.start) == 1:
            raise TypeError("this is one MDP; only a stack has members")
        if isinstance(index, int) and not -len(self.start) <= index < len(self.start):
            raise IndexError(f"the stack has {len(self.start)} MDPs, so none at {index}")
        convert = jnp.asarray if is_traced(index) else lambda leaf: leaf
        return jax.tree.map(lambda leaf: convert(leaf)[index], self)

    @property
    def _current_dynamics(self) -> Dynamics:
        table, seen = self._table, self._seen
        if table is not None and seen is not None and not np.array_equal(table, seen):
            self.transitions = table
        return self._dynamics

    def _unedited_spread(self) -> Spread | None:
        if (spread := self._spread) and not (
            spread.dynamics is self._current_dynamics
            and checks.same(spread.reward_range, self.reward_range)
            and checks.same(spread.losses, self.losses)
        ):
            self._spread = None
            checks.warn(
                "the MDP's tables were edited, so what its single outcomes paid no longer holds, "
                "and sampled feedback shows the means; build a new MDP to keep the outcomes"
            )
        return self._spread

    @derived("start")
    def _cumulative_start(self) -> Any:
        return cumulative(self.start)

    @derived("_current_dynamics", "features")
    def _factors(self) -> tuple[Any, float]:
        """Measures `[H-1, d, S]` that the features mix into the transitions, and their error."""
        dynamics, features = self._dynamics, self.features
        if features is None or dynamics.sparse or 2 * features.shape[-1] > self.states:
            return None, np.inf
        if self.horizon == 1 or dynamics.traced or is_traced(features):
            return None, np.inf
        mixes = features[:-1].reshape(self.horizon - 1, -1, features.shape[-1])
        rows = np.stack(dynamics.layers[:-1])
        measures = np.linalg.pinv(mixes, 1e-3) @ rows  # the cut keeps float32 products accurate
        return measures, float(np.abs(mixes @ measures - rows).sum(-1).max())

    def _facts(self) -> Facts:
        error = _rounding() if self._factors[1] <= _rounding() else np.inf
        answers = self.stationary, self.same_losses, self.restricts_losses
        return Facts._make((*self.start_support, *answers, error))

    def _adopt(self, facts: Facts, measures: Any) -> None:
        self.start_support, self._factors = facts[:2], (measures, facts.factor_error)
        self.stationary, self.same_losses, self.restricts_losses = facts[2:5]

    def _flatten(self, omitted: Any = ()) -> tuple[tuple[Any, ...], Any]:
        packed = vars(self).get("_packed")
        structure, leaves = packed if packed and LAZY.isdisjoint(vars(self)) else self._pack()
        own, static = super()._flatten({*LAZY, "notes", "_table", "_seen", "_known", "_packed"})
        return (leaves, *own), (*structure, static)

    def _pack(self) -> tuple[Any, dict[str, Any]]:
        dynamics, facts, spread = self._current_dynamics, self._facts(), self._unedited_spread()
        # Rounding reorders an alias table, so it is made here where a learner may well want it.
        small = self.horizon * self.states**2 * self.actions <= SMALL_TABLE
        simulated = small or (self.features is not None and not dynamics.sparse)
        leaves = {name: getattr(self, name) for name in TABLES} | {
            "moves": dynamics.leaves(simulated),
            "cumulative_start": self._cumulative_start,
            "start_alias": self.start_alias if self.states <= SMALL_START else None,
            "measures": self._factors[0] if facts.factor_error < np.inf else None,
            "outcomes": spread and spread.outcomes,
        }
        numbers = jax.tree.map(lambda x: np.float64(x) if type(x) is float else x, leaves)
        return (facts, dynamics.layout), numbers

    @classmethod
    def _unflatten(cls, static: Any, children: Any) -> Self:
        """JAX may pass anything for the leaves, so they are not looked at until they are read."""
        mdp = super()._unflatten(static[2], children[1:])
        vars(mdp)["_packed"] = static[:2], children[0]
        return mdp

    def _unpack(self) -> None:
        (facts, layout), leaves = vars(self).pop("_packed")
        replaced = {name: x for name, x in vars(self).items() if name in LAZY}
        if np.ndim(leaves["start"]) == 1:  # a stack stays where it is, perhaps on many devices
            leaves = jax.tree.map(_on_host, leaves)
        vars(self).update({name: leaves[name] for name in TABLES}, _spread=None)
        self._dynamics = Dynamics.from_leaves(self.shape, layout, leaves["moves"])
        if leaves["outcomes"]:
            parts = self._dynamics, self.losses, self.reward_range
            self._spread = PackedSpread(leaves["outcomes"], *parts)
        self._adopt(facts, leaves["measures"])
        self._cumulative_start = leaves["cumulative_start"]
        if leaves["start_alias"] is not None:
            self.start_alias = leaves["start_alias"]
        vars(self).update(replaced)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in LAZY and "_packed" in vars(self):
                self._unpack()
            return object.__getattribute__(self, name)


def hidden_by_tracing(name: str, shape: str) -> Undecided:
    return Undecided(
        False,
        f"traced {name} with an axis of layers are taken to differ by layer, so the learner does "
        f"not pool the layers; give them as {shape} if they are the same, or share_layers=False",
    )


def _rounding() -> float:
    """The error in a row of transitions that the working precision hides."""
    return max(1e-12, 16 * float(jnp.finfo(jnp.result_type(float)).eps))


def _on_host(leaf: Any) -> Any:
    if is_traced(leaf):
        return leaf
    leaf = np.array(leaf, float if jnp.issubdtype(leaf.dtype, jnp.floating) else None)
    return leaf if leaf.ndim else leaf.item()
