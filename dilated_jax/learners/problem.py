"""What a learner is told about its environment."""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Float

from dilated_jax.errors import InputError, unknown
from dilated_jax.kernels.rollouts import Sampler
from dilated_jax.kernels.sampling import lookup, search
from dilated_jax.kernels.transitions import LongTailed
from dilated_jax.kernels.weights import normalised
from dilated_jax.mdps import MDP, ContinuousMDP, checks, one_hot
from dilated_jax.mdps.checks import checked_layer_sizes, checked_start
from dilated_jax.mdps.dynamics import alias, cumulative
from dilated_jax.options import Count, Options, validated

# The last two are for the built-in learners: the transitions in whatever form they are stored, and
# the slots in which to count moves, if that form is sparse.
NEEDS = ("transitions", "features", "simulator", "losses", "stored_transitions", "slots")

_static = functools.partial(dataclasses.field, metadata={"static": True})


class _Length(Options):
    episodes: Count


class Simulator(NamedTuple):
    start: Partial  # (key) -> state
    step: Partial  # (key, h, state, action) -> next state


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """What a learner is told: sizes, and only those parts of the MDP that its `needs` name.

    Attributes:
        horizon: the number H of steps in an episode.
        states: the number S of states in a layer; 0 if they are continuous.
        actions: the number A of actions.
        episodes: the length T of the run.
        shape: `(H, S, A)`.
        dimension: the number d of features, if they are needed.
        start: the distribution `[S]` of the first state.
        available: booleans `[H, S, A]`, or None if every action may be played.
        transitions: `[H, S, A, S]`, if they are needed.
        features: a function `(h, state) -> [A, d]`, if they are needed.
        simulator: `start(key)` and `step(key, h, state, action)` draw states, if it is needed.
    """

    horizon: int = _static()
    actions: int = _static()
    episodes: int = _static()
    states: int = _static(default=0)
    layer_sizes: tuple[int, ...] = _static(default=())
    start_states: tuple[int, ...] = _static(default=())
    dimension: int = _static(default=0)
    state_shape: tuple[int, ...] = _static(default=())
    fixed_start: bool = _static(default=True)
    start: Any = None
    transitions: Any = None
    features: Any = None
    simulator: Any = None
    available: Any = None
    slots: Any = None
    listed_episodes: int = _static(default=0)  # that a list of moves must have room for
    possible_moves: int = _static(default=0)  # a bound on those of a layer, if one is known
    stationary: bool = _static(default=False)  # every layer has the same transitions
    stationary_losses: bool = _static(default=False)  # and the MDP's own tables the same losses
    # For an `Agent` alone:
    reward_range: tuple[float, float] | None = _static(default=None)  # of one step's reward
    start_known: bool = _static(default=True)  # otherwise `start` is the frequencies seen so far
    # How many of `start_states` have a chance, where not all need to: see `total_states`.
    start_count: Any = None

    @staticmethod
    @validated
    def from_sizes(
        horizon: Count,
        states: Count,
        actions: Count,
        episodes: Count,
        *,
        start: Any = None,
        layer_sizes: Any = None,
        stationary: bool = False,
        available: Any = None,
        reward_range: Any = None,
    ) -> Any:
        """A finite problem of which nothing else is known.

        Args:
            horizon: the number H of steps in an episode.
            states: the number S of states in a layer.
            actions: the number A of actions.
            episodes: the length T of the run, for which constants are tuned.
            start: the distribution `[S]` of the first state, or "unknown"; state 0 by default.
            layer_sizes: `[H]`; layer h has the states below `layer_sizes[h]`.
            stationary: the transitions and the losses are the same in every layer.
            available: booleans, `[S, A]` or `[H, S, A]`: the actions that may be played. With
                `reward_range`, a terminal state may have none.
            reward_range: the least and the greatest reward of a step. An `Agent` then takes
                rewards, and episodes that end early. State S is added for ended episodes.
        """
        sizes = checked_layer_sizes(layer_sizes, horizon, states)
        start_known = not (isinstance(start, str) and start == "unknown")
        first = start if start_known else (np.arange(states) < sizes[0]) / sizes[0]
        start = checked_start(first, states, sizes[0])
        if available is not None:
            available = _checked_available(available, (horizon, states, actions))
        if reward_range is not None:
            reward_range = checked_reward_range(reward_range)
            available = _with_end(available, (horizon, states, actions))
            states, sizes, start = states + 1, (states + 1,) * horizon, np.append(start, 0)
        if available is not None:
            stuck = ~available.any(-1) & (np.arange(states) < np.array(sizes)[:, None])
            reason = "has no action; allow one, or give reward_range if episodes end there"
            checks.refuse_any(stuck, "available", stuck, reason)
            available = available | ~available.any(-1, keepdims=True)
        return Problem(
            horizon,
            actions,
            episodes,
            states,
            sizes,
            tuple(np.flatnonzero(start).tolist()),
            **as_arrays({"start": start, "available": available}),
            stationary=stationary,
            stationary_losses=stationary,
            reward_range=reward_range,
            start_known=start_known,
        )

    @staticmethod
    def from_mdp(mdp: MDP | ContinuousMDP, episodes: int, needs: Collection[str] = ()) -> "Problem":
        """What a learner may know of an MDP.

        Args:
            mdp: finite or continuous, and perhaps traced.
            episodes: the length T of the run, for which constants are tuned.
            needs: any of "transitions", "features" and "simulator"; by default none of them.
        """
        for need in set(needs) - set(NEEDS):
            raise unknown("need", need, NEEDS)
        if isinstance(mdp, ContinuousMDP):
            return _continuous(mdp, episodes, needs)
        dynamics, episodes = mdp.dynamics, _Length(episodes=episodes).episodes
        start, (start_states, exact) = mdp.start, mdp.start_support
        if not checks.is_traced(start):
            start = checked_start(start, mdp.states, mdp.layer_sizes[0])
        parts: dict[str, Any] = {"start": start, "available": mdp.available}
        static: dict[str, Any] = {"stationary": mdp.stationary, "stationary_losses": False}
        if mdp.stationary is not False and mdp.same_losses is not False:  # they may be undecided
            static["stationary_losses"] = (
                mdp.same_losses if mdp.stationary is True else mdp.stationary
            )
        if not exact:
            parts["start_count"] = (start > 0).sum().astype(float)
        if "transitions" in needs:
            parts["transitions"] = mdp.transitions
        elif "stored_transitions" in needs:
            parts["transitions"] = dynamics.for_backups
        if "slots" in needs and dynamics.sparse:
            parts["slots"] = dynamics.for_devices.slots
            if isinstance(parts["slots"], LongTailed):  # rounded, so that lengths share a program
                static["listed_episodes"] = 2 ** (episodes - 1).bit_length()
                static["possible_moves"] = dynamics.possible_moves(mdp.available)
        if "features" in needs:
            table: Any = one_hot(mdp).features if mdp.features is None else mdp.features
            parts["features"], static["dimension"] = Partial(lookup, table), table.shape[-1]
        if "simulator" in needs:
            first = alias(mdp.start) if mdp.start_alias is None else mdp.start_alias
            parts["simulator"] = Simulator(
                Partial(_draw, mdp.for_devices.cumulative_start, alias=first),
                Partial(_draw, cumulative(mdp.transitions), alias=dynamics.alias()),
            )
        static |= {"layer_sizes": mdp.layer_sizes, "start_states": start_states}
        return Problem(mdp.horizon, mdp.actions, episodes, mdp.states, **static, **as_arrays(parts))

    def holds(self, need: str) -> bool:
        """The losses come with each trajectory, and a dense MDP has no slots."""
        name = need.removeprefix("stored_")
        return need in ("losses", "slots") or getattr(self, name) is not None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.horizon, self.states, self.actions

    @property
    def total_states(self) -> Any:
        """The paper's |X|: the possible start states, the later layers, and one terminal state.

        It is traced where the start is, and in a stack whose members start in different states.
        """
        count = len(self.start_states) if self.start_count is None else self.start_count
        return (count if checks.is_traced(count) else int(count)) + sum(self.layer_sizes[1:]) + 1

    @property
    def exists(self) -> Bool[np.ndarray, "H S"]:
        """Which states are not padding."""
        return np.arange(self.states) < np.array(self.layer_sizes)[:, None]

    @property
    def sampler(self) -> Sampler | None:
        """A finite MDP's own simulator, in a form for many draws at once."""
        if self.simulator and all(getattr(f, "func", None) is _draw for f in self.simulator):
            return Sampler(*(f.keywords["alias"] for f in self.simulator))
        return None

    def available_at(self, *place: Any) -> Bool[Array, "*S A"] | None:
        """The actions that may be played in a layer, or in a state of it. None stands for all."""
        return None if self.available is None else self.available[place]

    def uniform_policy(self) -> Float[Array, "H S A"]:
        """Equal chances for the available actions."""
        if self.available is None:
            return jnp.full(self.shape, 1 / self.actions, float)
        return normalised(self.available.astype(float))


def as_arrays(tree: Any) -> Any:
    """Every leaf as a JAX array, with floats in the working precision."""

    def convert(leaf: Any) -> Array:
        if not isinstance(leaf, jax.Array):  # converted on the host, where nothing has to compile
            leaf = np.asarray(leaf)
            leaf = jax.device_put(
                leaf.astype(jnp.result_type(float)) if leaf.dtype.kind == "f" else leaf
            )
        return jnp.asarray(leaf, float) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(convert, tree)


def checked_reward_range(extent: Any) -> tuple[float, float]:
    ends = checks.finite("reward_range", checks.numeric("reward_range", extent))
    if ends.shape != (2,) or ends[0] > ends[1] or not ends.any():
        raise InputError(
            f"reward_range = {extent!r}; give the least and the greatest reward of one step, "
            "such as (-1, 1)"
        )
    return float(ends[0]), float(ends[1])


def _checked_available(available: Any, shape: tuple[int, int, int]) -> Bool[np.ndarray, "H S A"]:
    available = checks.numeric("available", available)
    if available.shape not in (shape, shape[1:]):
        expected = f"[S, A] or [H, S, A], with (H, S, A) = {shape}"
        raise checks.wrong_shape("available", available, expected)
    checks.refuse_any(~np.isin(available, (0, 1)), "available", available, "is {}; use booleans")
    return np.broadcast_to(available > 0, shape)


def _with_end(available: Any, shape: tuple[int, int, int]) -> Bool[np.ndarray, "H S+1 A"]:
    """The added state has one action, so that there is nothing to explore. So do terminal ones."""
    table = np.pad(
        np.ones(shape, bool) if available is None else available, [(0, 0), (0, 1), (0, 0)]
    )
    table[..., 0] |= ~table.any(-1)
    return table


def features_as_state(h: Array, state: Float[Array, "A d"]) -> Float[Array, "A d+1"]:
    """For a problem whose states are their own features, and all 0 once the episode has ended.

    A loss is a constant less a reward, so a constant feature keeps linear rewards linear.
    """
    return jnp.pad(state, [(0, 0), (0, 1)], constant_values=1) * 0.5**0.5


def _draw(cumulative: Array, key: Array, *row: Array, alias: Array) -> Array:
    """`alias` rides along for `Problem.sampler`, which so cannot outlive a replaced simulator."""
    return search(cumulative, row, jax.random.uniform(key, dtype=jnp.float32))


def _continuous(mdp: ContinuousMDP, episodes: int, needs: Collection[str]) -> Problem:
    if "transitions" in needs or "stored_transitions" in needs:
        raise InputError("this setting needs a table of transitions; use a finite MDP")
    simulator = Simulator(Partial(mdp.start), Partial(mdp.step))
    return Problem(
        mdp.horizon,
        mdp.actions,
        episodes,
        dimension=mdp.dimension,
        state_shape=jax.eval_shape(mdp.start, jax.random.key(0)).shape,
        fixed_start=mdp.fixed_start,
        features=Partial(mdp.features) if "features" in needs else None,
        simulator=simulator if "simulator" in needs else None,
    )
