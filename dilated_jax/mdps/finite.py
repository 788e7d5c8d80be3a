"""A layered MDP with finitely many states."""

import copy
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dilated_jax.errors import InputError
from dilated_jax.mdps import checks, traced
from dilated_jax.mdps.checks import checked_discount, checked_layer_sizes, checked_start
from dilated_jax.mdps.container import Container
from dilated_jax.mdps.noise import Noise, Outcomes, Spread
from dilated_jax.mdps.tables import Draft, build
from dilated_jax.readers.arrays import by_pair, by_state, labels_for, read_arrays
from dilated_jax.readers.axes import names_of
from dilated_jax.readers.forms import from_next_states, from_pairs, warn_if_alike


class MDP(Container):
    """A checked MDP with H layers, at most S states a layer, A actions and K loss tables.

    An action is unavailable where `available` says so, where its row of transitions is zero, or
    where its reward is -inf or masked. A state that is left with no action is terminal. Arrays
    from pandas and xarray, and dictionaries, are aligned by their labels.

    An MDP is a pytree, so it can be an argument of `jit`. Dense `transitions`, `losses`,
    `rewards`, `costs`, `start`, `features` and `available` may also be traced. A traced value that
    would be refused, or would mark an action or a state as above, makes every expected loss NaN.

    Args:
        transitions: `[H, S, A, S]`, or `[S, A, S]` with `horizon`, or a list of one SciPy sparse
            matrix `[S, S]` an action. The last layer matters only for what it pays.
        losses: in [0, 1], as `[S, A]`, `[H, S, A]` or `[K, H, S, A]`.
        rewards: in place of `losses`, at any scale.
        costs: in place of `rewards`, which are their negatives.
        next_states: in place of `transitions`, `[S, A]` or `[H, S, A]`: where each action leads.
        terminal_rewards: `[S]`, paid on the state after step H.
        discount: weighs step h, from 0, by its h-th power, and terminal rewards by the H-th;
            1 by default.
        horizon: the number of layers; by default, as many as `transitions` has.
        start: the distribution `[S]` of the first state, or its name; state 0 by default.
        layer_sizes: `[H]`; layer h has the states below `layer_sizes[h]`. The rest is padding.
            By default every layer has all S states.
        features: `[H, S, A, d]` or `[S, A, d]`, of norm at most 1, for the linear learners.
        available: booleans, `[S, A]` or `[H, S, A]`, for the playable actions; by default all.
        axes: the order of the transitions' axes, such as "action state next"; also `layer`.
        reward_axes: the same for what is paid; also `table`. `next` is averaged out, and the
            values are repeated along an axis that is left out.
        s_indices: with `a_indices`, the pair of each row of transitions `[pairs, S]` and of
            rewards `[pairs]`, as in QuantEcon. The other pairs are unavailable.
        a_indices: see `s_indices`.

    Attributes:
        losses: `[K, H, S, A]`, with the discount and the terminal rewards in them.
        reward_range: `(least, most)`, for loss = (most - reward) / (most - least). It is None
            where losses were given.
        state_names: None if the states are the numbers from 0; so is `action_names`.
        has_sink: whether the last state was added for episodes that have ended.
        notes: how the input was understood, in sentences.
    """

    def __init__(
        self,
        transitions: Any = None,
        losses: Any = None,
        *,
        rewards: Any = None,
        costs: Any = None,
        next_states: Any = None,
        terminal_rewards: Any = None,
        discount: float | None = None,
        horizon: int | None = None,
        start: Any = None,
        layer_sizes: Any = None,
        features: Any = None,
        available: Any = None,
        axes: Any = None,
        reward_axes: Any = None,
        s_indices: Any = None,
        a_indices: Any = None,
    ) -> None:
        plain, hidden = traced.stand_ins(locals())
        transitions, losses, rewards, costs, start, features, available, axes = plain
        draft = transitions
        if not isinstance(draft, Draft):
            checks.one_of(transitions=transitions, next_states=next_states)
            name, paid = checks.one_of(losses=losses, rewards=rewards, costs=costs)
            if s_indices is not None or a_indices is not None:
                if not (axes is reward_axes is available is next_states is None):
                    raise InputError("s_indices go with no axes, available or next_states")
                transitions, paid, available = from_pairs(draft, name, paid, s_indices, a_indices)
            elif next_states is not None:
                transitions, axes = from_next_states(next_states, axes), None
                if reward_axes is None:
                    warn_if_alike(transitions, name, paid)
            draft = read_arrays(transitions, name, paid, horizon, available, axes, reward_axes)
        self.horizon, self.states, self.actions = draft.available.shape
        self.layer_sizes = checked_layer_sizes(layer_sizes, self.horizon, self.states)
        discount = checked_discount(discount)
        if terminal_rewards is not None:
            terminal_rewards = by_state("terminal_rewards", terminal_rewards, draft.states)
        tables = build(draft, self.exists, discount, terminal_rewards)
        start = self._start(start, draft)
        if features is not None:
            known = labels_for(self.horizon, draft.states, draft.actions)
            features = by_pair("features", features, known, "table")
            features = checks.unit_norm(
                "features", np.where(self.exists[..., None, None], features, 0)
            )
        self.dynamics, self.reward_range = tables.dynamics, tables.reward_range
        self.states = tables.dynamics.shape[1]
        self.has_sink = sink = self.states > len(draft.states)
        if sink:
            self.layer_sizes = (self.states,) * self.horizon
        if sink and features is not None:
            features = np.pad(features, [(0, 0), (0, 1), (0, 0), (0, 0)])
        self.start, self.features = np.pad(start, (0, sink)), features
        self.losses = np.clip(tables.losses, 0, 1) * self.exists[..., None]
        self.available = None if tables.available.all() else tables.available
        self.state_names = names_of(draft.states, sink)
        self.action_names = names_of(draft.actions, False)
        self.notes = (*tables.notes, *_timing(discount, terminal_rewards, draft))
        self._spread = None
        if any(layer.vary() for layer in tables.payouts):
            parts = self.dynamics, self.losses, self.reward_range, self.exists
            self._spread = Spread(tables.payouts, discount, *parts)
        if hidden:
            traced.fill_in(self, draft, hidden, tables.ends or terminal_rewards is not None)

    def __repr__(self) -> str:
        return f"MDP(horizon={self.horizon}, states={self.states}, actions={self.actions})"

    @property
    def noise(self) -> Noise | None:
        """The losses of single outcomes, if those of some pair differ. See `sampled`."""
        return spread.noise if (spread := self._unedited_spread()) else None

    @property
    def noise_for_devices(self) -> Outcomes | None:
        """The same for a device, on the scale of `sampled`."""
        return spread.outcomes if (spread := self._unedited_spread()) else None

    def sampled(self) -> "MDP":
        """This MDP, on a scale at which the losses of single outcomes lie in [0, 1] too."""
        if not (spread := self._unedited_spread()):
            return self
        if self.reward_range is None:
            spread.check_range()
        if (wider := spread.widened) is spread:
            return self
        result = copy.copy(self)
        result.losses, result.reward_range = checks.snapshot(wider.losses), wider.reward_range
        result._spread = wider
        result.same_losses = self.same_losses
        return result

    def loss_tables(self, name: str, losses: Any) -> Float[np.ndarray, "K H S A"]:
        """Check `losses` against this MDP and bring them to `[K, H, S, A]`."""
        losses = checks.numeric_or_traced(name, losses)
        if losses.shape not in (self.shape[1:], self.shape, (*losses.shape[:1], *self.shape)):
            expected = f"[S, A], [H, S, A] or [K, H, S, A], with (H, S, A) = {self.shape}"
            raise checks.wrong_shape(name, losses, expected)
        exists = self.exists[None, ..., None]
        if checks.is_traced(losses):  # it cannot be refused, so one bad loss makes all NaN
            tables = jnp.where(exists, losses.reshape((1,) * (4 - losses.ndim) + losses.shape), 0)
            within = jnp.abs(tables - 0.5) <= 0.5 + checks.VALUE_ROUNDING
            return jnp.where(within.all(), tables.clip(0, 1), jnp.nan)  # type: ignore[return-value]
        if losses.ndim > 2:
            losses = np.where(exists[0], losses, 0)
        return checks.unit_interval(name, losses) * exists

    def _start(self, start: Any, draft: Draft) -> Float[np.ndarray, "S"]:
        states = draft.states
        if start is None and states[0] != "0" and "0" in states:
            checks.warn(
                f"episodes start in state {states[0]}, which is listed first, and not in state 0; "
                "give start to choose"
            )
        if start is not None:
            start = by_state("start", {start: 1} if isinstance(start, str) else start, states)
        return checked_start(start, len(states), self.layer_sizes[0])


def _timing(discount: float, terminal: np.ndarray | None, draft: Draft) -> list[str]:
    notes = [f"the discount is {discount:.6g}, and returns include it"] * (discount != 1)
    if terminal is not None:
        paid = [
            f"{terminal[x]:.6g} in {draft.states[x]}" for x in np.flatnonzero(terminal).tolist()
        ]
        notes.append(f"terminal rewards are paid after the last step: {checks.some(paid) or 0}")
    return notes
