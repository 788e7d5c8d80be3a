"""An MDP from rows of outcomes, which is what a CSV file and a `P` table both are."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dilated_jax.errors import InputError
from dilated_jax.mdps import checks
from dilated_jax.mdps.checks import check_table_size
from dilated_jax.mdps.finite import MDP
from dilated_jax.mdps.noise import Payouts
from dilated_jax.mdps.tables import FORBIDDEN, Draft
from dilated_jax.readers.arrays import by_state
from dilated_jax.readers.axes import names_of, spelled

MEND = "it must sum to 1, so look for an outcome that is missing, repeated or mistyped"


class Outcomes(NamedTuple):
    """Action `a` in state `x` leads to `y` with some chance, pays, and may end the episode."""

    states: Sequence[Any]
    actions: Sequence[Any]
    x: Int[np.ndarray, "n"]
    a: Int[np.ndarray, "n"]
    y: Int[np.ndarray, "n"]
    chance: Float[np.ndarray, "n"]
    paid: Float[np.ndarray, "n"]
    done: Bool[np.ndarray, "n"]
    place: Callable[[int], str]  # where the user finds an outcome
    layer: Int[np.ndarray, "n"] | None = None  # None if the layers are alike
    name: str = "rewards"  # of what is paid
    mend: Callable[[float], str] = lambda _: MEND  # for a pair whose chances have this sum
    # An environment always gets a sink, and is scaled over these, which average like `paid`.
    scale: Float[np.ndarray, "n"] | None = None


def start_of(start: Any, states: Sequence[Any]) -> Float[np.ndarray, "S"]:
    """Chances by state, from those or from one state."""
    is_state = not isinstance(start, Mapping) and (
        str(start) in spelled(states) or np.ndim(start) == 0
    )
    return by_state("start", {start: 1} if is_state else start, states)


def from_outcomes(outcomes: Outcomes, horizon: int, start: np.ndarray, **options: Any) -> MDP:
    """`options` are further arguments of `MDP`."""
    from scipy.sparse import csr_array

    states, actions, chance = len(outcomes.states), len(outcomes.actions), outcomes.chance
    check_table_size(horizon, states + 1, actions, entries=len(chance))
    depth = 1 if outcomes.layer is None else horizon
    h = np.zeros(len(chance), np.int32) if outcomes.layer is None else outcomes.layer
    pair = outcomes.x.astype(np.int64) * actions + outcomes.a
    offered = _offered(outcomes, (h, outcomes.x, outcomes.a), (depth, states, actions))
    kept = (chance > 0) & offered[h, outcomes.x, outcomes.a]

    entered, moving = np.zeros((depth + 1, states), bool), kept & ~outcomes.done
    entered[0] = start > 0
    entered[h[moving] + (outcomes.layer is not None), outcomes.y[moving]] = True
    ended = ~offered.any(-1)
    stranded = ended & entered[:-1]
    # Pairs without outcomes stay where they are, unless a later layer would revive the episode.
    sunk = outcomes.scale is not None or bool((stranded & ~ended.all(0))[:-1].any())
    sink = sunk or bool(outcomes.done.any())
    size, offered = states + sink, np.pad(offered, [(0, 0), (0, sink), (0, 0)])
    following = np.where(outcomes.done, states, outcomes.y)
    layers, payouts, means = [], [], []
    for index in range(depth):
        rows, idle = kept & (h == index), np.flatnonzero(~offered[index])
        layer = Payouts(pair[rows], following[rows], chance[rows], outcomes.paid[None, rows])
        stays = np.maximum(idle // actions, sunk * states)
        where = np.append(layer.pair, idle), np.append(layer.following, stays)
        chances = np.append(layer.chance, np.ones(len(idle)))
        layers.append(csr_array((chances, where), (size * actions, size)))
        mean = layer.means(size, actions)
        if outcomes.scale is not None:  # an environment's chances weigh as they are, if rounded
            weights = layer.chance, layer.chance * outcomes.scale[rows]
            sums, mean = (np.bincount(layer.pair, w, size * actions) for w in weights)
            layer = layer._replace(paid=layer.paid * sums.round(12)[layer.pair])
        payouts.append(layer)
        means.append(mean.reshape(1, size, actions))
    table, scale = np.stack(means, 1), outcomes.scale
    if scale is not None:
        scale = scale[np.isfinite(scale)]
        table = table.clip(scale.min(initial=0), scale.max(initial=0))

    def place(layer: int, x: int, a: int) -> str:
        row = outcomes.place(int(np.argmax((h == layer) & (pair == x * actions + a))))
        state, action = outcomes.states[x], outcomes.actions[a]
        return f"{row}: the probability of state {state!r} and action {action!r}"

    notes = []
    if sink:
        end = (names_of(outcomes.states, True) or [states])[-1]
        notes.append(f"state {end} is added for ended episodes")
    if stranded.any():
        listed = checks.some([outcomes.states[x] for x in np.flatnonzero(stranded.any(0)).tolist()])
        notes.append(f"states with no action that leads on are terminal: {listed}")
        checks.warn(notes[-1])
    available = np.broadcast_to(offered | ~offered.any(-1, keepdims=True), (horizon, size, actions))
    parts = outcomes.states, outcomes.actions, layers, outcomes.name, table, payouts, available
    exits = np.setdiff1d(outcomes.y[outcomes.done], np.flatnonzero(entered.any(0))).tolist()
    draft = Draft(*parts, place, outcomes.mend, notes, scale=scale, exits=exits)
    return MDP(draft, start=start, **options)


def _offered(outcomes: Outcomes, index: Any, shape: tuple[int, int, int]) -> np.ndarray:
    """The pairs that have outcomes, none of which forbids them."""
    chance, paid, name = outcomes.chance, outcomes.paid, outcomes.name
    forbids = paid == FORBIDDEN[name]
    for i in np.flatnonzero(
        ~((chance >= -checks.VALUE_ROUNDING) & (chance <= 1 + checks.ROW_ROUNDING))
    )[:1]:
        raise InputError(
            f"{outcomes.place(i)}: the probability is {chance[i]:.6g}; give a number from 0 to 1"
        )
    for i in np.flatnonzero(~np.isfinite(paid) & ~forbids & (chance > 0))[:1]:
        word = "loss" if name == "losses" else name[:-1]
        raise InputError(f"{outcomes.place(i)}: the {word} is {paid[i]}; give a finite number")
    offered = np.zeros(shape, bool)
    offered[tuple(axis[chance > 0] for axis in index)] = True
    offered[tuple(axis[forbids & (chance > 0)] for axis in index)] = False
    if not offered.any():
        raise InputError("no action has an outcome with a positive probability; add some")
    return offered
