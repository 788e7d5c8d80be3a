"""What a finite MDP holds: tables that users may edit in place, and that JAX sees as a pytree.

The leaves are the forms that devices read, derived on the host in float64. So an MDP that is an
argument of `jit` draws the same episodes as one that the function closes over.
"""

import dataclasses
from collections.abc import Callable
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
from dilated_jax.mdps.attributes import joined, register, split
from dilated_jax.mdps.checks import is_traced
from dilated_jax.mdps.dynamics import Dynamics, alias, check_padding, cumulative
from dilated_jax.mdps.noise import PackedSpread, Spread

SMALL_TABLE = 2**14  # entries; a simulator's alias table for as many takes a few milliseconds
SMALL_START = 2**8
SIZES = "horizon", "states", "actions", "layer_sizes", "state_names", "action_names", "has_sink"
TABLES = "losses", "start", "features", "available", "reward_range"
LAZY = frozenset([*TABLES, "_dynamics", "_spread", "_known"])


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


class Container:
    """Keeps `dynamics`, and all else that is derived, in step with the tables."""

    horizon: int
    states: int
    actions: int
    layer_sizes: tuple[int, ...]
    losses: Float[np.ndarray, "K H S A"]  # with the discount and the terminal rewards in them
    start: Float[np.ndarray, "S"]
    features: Float[np.ndarray, "H S A d"] | None
    available: Bool[np.ndarray, "H S A"] | None  # None if every action is
    reward_range: tuple[float, float] | None  # loss = (max - reward) / (max - min)
    state_names: tuple[str, ...] | None  # None if they are the numbers from 0
    action_names: tuple[str, ...] | None
    has_sink: bool  # whether the last state was added for episodes that have ended
    notes: tuple[str, ...] = ()  # how the input was understood
    _spread: Spread | None
    _table: np.ndarray | None = None  # as it was handed out
    _seen: np.ndarray | None = None  # its values when `dynamics` was built; None if it is read-only

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        register(cls, cls._flatten, cls._unflatten)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.horizon, self.states, self.actions

    @property
    def exists(self) -> Bool[np.ndarray, "H S"]:
        """Which states are not padding."""
        return np.arange(self.states) < np.array(self.layer_sizes)[:, None]

    @property
    def dynamics(self) -> Dynamics:
        """Once the dense table has been asked for, each access compares it with its copy."""
        self.refuse_stack()
        return self._current_dynamics()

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

    @property
    def stationary(self) -> bool:
        """Whether the states and transitions are the same in every layer."""
        dynamics = self._current_dynamics()
        return self._recall(
            "stationary", lambda: len(set(self.layer_sizes)) == 1 and dynamics.stationary
        )

    @property
    def layout(self) -> str | None:
        """A digest of where sparse transitions keep their entries, or None if they are dense."""
        layout = self._current_dynamics().layout
        return layout and layout.digest  # type: ignore[return-value]

    @property
    def for_devices(self) -> ForDevices:
        """The transitions and the start, in the forms that episodes read."""
        dynamics, (measures, error) = self.dynamics, self._factors()
        transitions = dynamics.for_backups
        if error <= _rounding():
            features: Any = self.features
            transitions = Factors(
                features[:-1].reshape(len(measures), -1, features.shape[-1]), measures
            )
        parts: Any = transitions, self.start, dynamics.cumulative, self._cumulative_start()
        return ForDevices(*parts)

    @property
    def starts(self) -> tuple[tuple[int, ...], bool]:
        """The states in which episodes may start, and whether they do start in each."""
        if is_traced(self.start):
            return self._recall("starts", lambda: (tuple(range(self.layer_sizes[0])), False))
        return self._recall("starts", lambda: (tuple(np.flatnonzero(self.start).tolist()), True))

    @property
    def same_losses(self) -> bool:
        """Whether each of the tables has the same losses in every layer."""

        def decide() -> Any:
            if self.horizon > 1 and is_traced(self.losses):
                return hidden_by_tracing("losses", "[S, A]")
            return self.horizon == 1 or bool((self.losses == self.losses[:, :1]).all())

        return self._recall("same_losses", decide)

    @property
    def restricts_losses(self) -> bool:
        """Whether there are loss tables that the features cannot express."""

        def decide() -> Any:
            if self.features is None:
                return False
            if self.features.shape[-1] < max(self.layer_sizes) * self.actions:
                return True
            if is_traced(self.features):
                reason = "the rank of traced features is not known, so losses are not kept linear"
                return Undecided(False, f"{reason}; build the MDP outside jit and vmap")
            layers = map(self.layer_features, range(self.horizon))
            return any(np.linalg.matrix_rank(features) < len(features) for features in layers)

        return self._recall("restricts_losses", decide)

    @property
    def start_alias(self) -> Any:
        return self._recall("start_alias", lambda: alias(self.start))

    def layer_features(self, h: int) -> Float[np.ndarray, "pairs d"]:
        assert self.features is not None
        return self.features[h, : self.layer_sizes[h]].reshape(-1, self.features.shape[-1])

    def refuse_stack(self) -> None:
        if np.ndim(self.start) > 1:
            raise InputError(
                f"this is a stack of {len(self.start)} MDPs, where one is wanted; map over it "
                "with jax.vmap, take one as stack[i], or give run a list"
            )

    def void_unless(self, sound: Bool[Array, ""]) -> None:
        """Traced values cannot be refused. A start of NaN makes every expected loss NaN instead."""
        known = {"starts": self.starts, "cumulative_start": self._cumulative_start()}
        if (table := self._plain_start_alias()) is not None:
            known["start_alias"] = table
        start: Any = jnp.where(sound, jnp.asarray(self.start, float), jnp.nan)
        self.start = start
        self._remember(**known)

    def __getitem__(self, index: Any) -> Self:
        """A member of a stack."""
        if np.ndim(self.start) == 1:
            raise TypeError("this is one MDP; only a stack has members")
        if isinstance(index, int):
            index = range(len(self.start))[index]  # JAX would not refuse one past the end
        convert = jnp.asarray if is_traced(index) else lambda leaf: leaf
        return jax.tree.map(lambda leaf: convert(leaf)[index], self)

    def _current_dynamics(self) -> Dynamics:
        table, seen = self._table, self._seen
        if table is not None and seen is not None and not np.array_equal(table, seen):
            self.transitions = table
        return self._dynamics

    def _unedited_spread(self) -> Spread | None:
        if (spread := self._spread) and not (
            spread.dynamics is self._current_dynamics()
            and checks.same(spread.reward_range, self.reward_range)
            and checks.same(spread.losses, self.losses)
        ):
            self._spread = None
            checks.warn(
                "the MDP's tables were edited, so what its single outcomes paid no longer holds, "
                "and sampled feedback shows the means; build a new MDP to keep the outcomes"
            )
        return self._spread

    def _cumulative_start(self) -> Any:
        return self._recall("cumulative_start", lambda: cumulative(self.start))

    def _plain_start_alias(self) -> Any:
        """`start_alias`, if it takes no call back to the host and is quickly made."""
        if self.states > SMALL_START or (
            is_traced(self.start) and "start_alias" not in self._known
        ):
            return None
        return self.start_alias

    def _factors(self) -> tuple[Any, float]:
        """Measures `[H-1, d, S]` that the features mix into the transitions, and their error."""
        dynamics, features = self._current_dynamics(), self.features
        if features is None or dynamics.sparse or 2 * features.shape[-1] > self.states:
            return None, np.inf

        def fit() -> tuple[Any, float]:
            if self.horizon == 1 or dynamics.traced or is_traced(features):
                return None, np.inf
            mixes = features[:-1].reshape(self.horizon - 1, -1, features.shape[-1])
            rows = np.stack(dynamics.layers[:-1])
            measures = np.linalg.pinv(mixes, 1e-3) @ rows  # the cut keeps float32 products accurate
            return measures, float(np.abs(mixes @ measures - rows).sum(-1).max())

        return self._recall("factors", fit)

    # What is derived from the tables is kept for as long as they stay as they were.

    def _sources(self, name: str) -> tuple[Any, ...]:
        return {
            "starts": (self.start,),
            "cumulative_start": (self.start,),
            "start_alias": (self.start,),
            "stationary": (self._dynamics, self.layer_sizes),
            "same_losses": (self.losses,),
            "restricts_losses": (self.features,),
            "factors": (self._dynamics, self.features),
        }[name]

    def _recall(self, name: str, derive: Callable[[], Any]) -> Any:
        sources, value = self._known.get(name, (None, None))
        if sources is None or not checks.same(sources, self._sources(name)):
            value = derive()
            if not is_traced(value):  # it might belong to an inner trace, and outlive it
                self._remember(**{name: value})
        return value

    def _remember(self, **values: Any) -> None:
        new = {name: (checks.snapshot(self._sources(name)), x) for name, x in values.items()}
        self._known: dict[str, Any] = self._known | new  # a copy of the MDP shares the old one

    def _facts(self) -> Facts:
        error = _rounding() if self._factors()[1] <= _rounding() else np.inf
        return Facts(*self.starts, self.stationary, self.same_losses, self.restricts_losses, error)

    def _adopt(self, facts: Facts, measures: Any) -> None:
        self._remember(
            starts=facts[:2],
            stationary=facts.stationary,
            same_losses=facts.same_losses,
            restricts_losses=facts.restricts_losses,
            factors=(measures, facts.factor_error),
        )

    def _flatten(self) -> tuple[tuple[Any, Any], Any]:
        own = vars(self)
        packed = own.get("_packed")
        (facts, layout), leaves = packed if packed and not LAZY & own.keys() else self._pack()
        ours = {*LAZY, "notes", "_table", "_seen", "_packed"}
        arrays, static = split(self, ours)  # with the attributes of a subclass
        return (leaves, arrays), (facts, layout, static)

    def _pack(self) -> tuple[Any, dict[str, Any]]:
        dynamics, facts, spread = self._current_dynamics(), self._facts(), self._unedited_spread()
        # Rounding reorders an alias table, so it is made here where a learner may well want it.
        small = self.horizon * self.states**2 * self.actions <= SMALL_TABLE
        simulated = small or (self.features is not None and not dynamics.sparse)
        leaves = {name: getattr(self, name) for name in TABLES} | {
            "moves": dynamics.leaves(simulated),
            "cumulative_start": self._cumulative_start(),
            "start_alias": self._plain_start_alias(),
            "measures": self._factors()[0] if facts.factor_error < np.inf else None,
            "outcomes": spread and spread.outcomes,
        }
        numbers = jax.tree.map(lambda x: np.float64(x) if type(x) is float else x, leaves)
        return (facts, dynamics.layout), numbers

    @classmethod
    def _unflatten(cls, static: Any, children: Any) -> Self:
        """JAX may pass anything for the leaves, so they are not looked at until they are read."""
        (facts, layout, plain), (leaves, arrays) = static, children
        mdp = joined(cls, plain, arrays)
        vars(mdp)["_packed"] = (facts, layout), leaves
        return mdp

    def _unpack(self) -> None:
        (facts, layout), leaves = vars(self).pop("_packed")
        replaced = {name: x for name, x in vars(self).items() if name in LAZY}
        if np.ndim(leaves["start"]) == 1:  # a stack stays where it is, perhaps on many devices
            leaves = jax.tree.map(_on_host, leaves)
        vars(self).update({name: leaves[name] for name in TABLES}, _spread=None, _known={})
        self._dynamics = Dynamics.from_leaves(self.shape, layout, leaves["moves"])
        if leaves["outcomes"]:
            parts = self._dynamics, self.losses, self.reward_range
            self._spread = PackedSpread(leaves["outcomes"], *parts)
        self._adopt(facts, leaves["measures"])
        self._remember(cumulative_start=leaves["cumulative_start"])
        if leaves["start_alias"] is not None:
            self._remember(start_alias=leaves["start_alias"])
        vars(self).update(replaced)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in LAZY and "_packed" in vars(self):
                self._unpack()
            return (
                vars(self).setdefault(name, {})
                if name == "_known"
                else object.__getattribute__(self, name)
            )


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
