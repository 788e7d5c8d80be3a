"""The one path from a reader's draft to checked tables, whatever the source.

It settles which actions are available and where episodes end, and scales what is paid to losses.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dilated_jax.errors import InputError
from dilated_jax.mdps import checks
from dilated_jax.mdps.dynamics import Dynamics, Matrix, check_padding, dense_layer, entries
from dilated_jax.mdps.noise import Payouts

FORBIDDEN = {"rewards": -np.inf, "costs": np.inf, "losses": np.inf}
Pairs = Bool[np.ndarray, "H S A"]
States = Bool[np.ndarray, "H S"]
FLOAT_ROUNDING = 1e-5
DWARFED = 500  # a penalty this many times every other reward leaves them nothing to learn from

Means = Float[np.ndarray, "K L S A"]


class Draft(NamedTuple):
    states: Sequence[Any]  # their labels; the tables may have one more, a sink
    actions: Sequence[Any]
    layers: list[Matrix]  # one for all, or one for each layer
    name: str  # of what is paid: "rewards", "costs" or "losses"
    means: Float[np.ndarray, "K L S A"]  # L is 1 or H
    payouts: list[Payouts]  # none, one for all, or one for each layer
    available: Bool[np.ndarray, "H S A"]
    place: Callable[..., str]  # where the user finds the row (h, x, a), or its entry y
    mend: Callable[[float], str]  # for a row with this sum
    notes: list[str]
    layered: bool = False  # whether the last layer of transitions may be a mere filler
    scale: Float[np.ndarray, "n"] | None = None  # rewards that the range must cover
    dynamics: Dynamics | None = None  # of the layers, if they are known to be sound
    exits: Sequence[int] = ()  # states that are entered only by moves that end the episode
    orders: Mapping[str, tuple[str, ...]] = {}  # of the axes of the arrays that were given


class Tables(NamedTuple):
    """There is one state more than in the draft if episodes need a sink to end in."""

    dynamics: Dynamics
    losses: Float[np.ndarray, "K H S A"]
    reward_range: tuple[float, float] | None
    available: Pairs
    payouts: list[Payouts]
    notes: list[str]
    ends: bool  # whether any state is terminal


def build(
    draft: Draft, exists: States, discount: float, terminal: Float[np.ndarray, "S"] | None
) -> Tables:
    means, (horizon, states, actions) = draft.means, draft.available.shape
    if means.shape[1] == horizon:
        means = np.where(exists[..., None], means, 0)
    blank, sound = _survey(draft, exists)
    marked = means == FORBIDDEN[draft.name]
    # A lone infinity among losses, which lie in [0, 1], is likelier a fault than a mark.
    allowed = draft.available & ~(marked.all((0, 1)) if draft.name == "losses" else marked.any(0))
    playable = allowed & ~blank
    ended, played = exists & ~playable.any(-1), playable & exists[..., None]
    checked = played.copy()
    checked[-1] &= not draft.layered or bool(draft.payouts) or terminal is not None
    _check_rows(draft, checked if len(draft.layers) > 1 else np.max(checked, 0)[None], sound)

    # Where every row is blank the last action is still paid for, as in the Bellman equation.
    paying = np.where(ended[..., None], allowed, playable)
    if ended.any():
        means = np.where(ended[..., None] & ~(paying & ~np.isnan(means)), 0, means)
    pays = ended & (means != 0).any((0, 3))
    sink = bool((ended[:-1] & (~ended[1:] | pays[1:])).any())
    if sink and not exists.all():
        raise InputError(
            "a state without actions ends the episode, but layer_sizes leaves no room for that; "
            "lead it to an absorbing state"
        )
    notes = [*draft.notes, *_ends(draft, ended, pays, sink)]
    _warn_of_lost_rewards(draft, means, allowed & blank & (exists & ~ended)[..., None])

    def moves(h: int, used: np.ndarray) -> Matrix:
        """Rows that are not sound stay where they are, and those not `used` lead to state 0."""
        stays = (used & exists[min(h + 1, horizon - 1)]) * np.arange(states)
        targets = np.append(np.where(ended[h] & sink, states, stays), [states] * sink).astype(int)
        keep, layer = sound[h] & (used & ~ended[h])[:, None], draft.layers[h % len(draft.layers)]
        return _completed(layer, keep.ravel(), targets.repeat(actions), states + sink)

    if draft.dynamics and not ended.any():
        dynamics = draft.dynamics
    elif not draft.layered and exists.all() and (ended == ended[0]).all():
        layers = [moves(h, exists[h]) for h in range(len(draft.layers))]
        dynamics = Dynamics(layers * (horizon // len(layers)))
    else:
        dynamics = Dynamics([moves(h, exists[h] & (h + 1 < horizon)) for h in range(horizon)])
        check_padding(dynamics, exists)

    usable = paying | ~paying.any(-1, keepdims=True)
    counted = paying | ended[..., None] & usable
    _check_paid(draft, means, counted)
    means = np.pad(means, [(0, 0), (0, 0), (0, sink), (0, 0)])
    counted, usable, played = (
        np.pad(pairs, [(0, 0), (0, sink), (0, 0)], constant_values=pairs is not played)
        for pairs in (counted, usable, played)
    )
    payouts = draft.payouts
    if draft.name == "costs":
        means, payouts = 0.0 - means, [p._replace(paid=0.0 - p.paid) for p in payouts]
        notes.append("rewards are the costs, negated")
    if payouts:
        notes.append(f"{draft.name} that depend on the next state are averaged over it")
        payouts = payouts if (played == played[0]).all() else payouts * (horizon // len(payouts))
        payouts = [layer.only(played[h]) for h, layer in enumerate(payouts)]
    if terminal is not None:
        last = moves(horizon - 1, exists[-1])
        means, payouts = _with_terminal(draft, means, payouts, last, discount * terminal)
        payouts[-1] = payouts[-1].only(played[-1])
    losses, extent = _as_losses(draft, means, counted, discount)
    return Tables(dynamics, losses, extent, usable, payouts, notes, bool(ended.any()))


def _survey(draft: Draft, exists: States) -> tuple[Pairs, Pairs]:
    """Which rows are blank, and which are distributions."""
    shape = draft.available.shape
    if draft.dynamics:
        return np.zeros(shape, bool), np.ones(shape, bool)
    parts = zip(*map(_survey_rows, draft.layers), strict=True)
    blank, sound = (np.reshape(part, (-1, *shape[1:])) for part in parts)
    blank = blank & exists[..., None]
    # The last layer's rows lead nowhere and are often left out, so alone they mark nothing.
    if draft.layered and not (blank[:-1].any() and sound[-1].any()):
        blank[-1] = blank[:-1].all(0) & (len(blank) > 1)
    return blank, np.broadcast_to(sound, shape)


def _ends(draft: Draft, ended: States, pays: States, sink: bool) -> list[str]:
    def listed(states: States) -> str:
        return checks.some([draft.states[x] for x in np.flatnonzero(states.any(0)).tolist()])

    if not ended.any():
        return []
    note = f"states with no action that leads on are terminal: {listed(ended)}"
    if pays.any():
        note += f". The {draft.name} given for {listed(pays)} count once"
    if sink:
        note += f". State {ended.shape[1]} is added for episodes that have ended"
    if (ended & draft.available.any(-1)).any():
        checks.warn(note)
    return [note]


def _warn_of_lost_rewards(draft: Draft, means: np.ndarray, dropped: Pairs) -> None:
    if draft.name != "losses" and dropped.any():
        gains = means > 0 if draft.name == "rewards" else means < 0
        for _, x, a in np.argwhere(dropped & gains.any(0))[:1]:
            checks.warn(
                f"action {draft.actions[a]} has a reward in state {draft.states[x]}, but its row "
                "of transitions is empty, so it is taken as unavailable. If it is, say so with "
                "`available`; if it ends the episode, lead it to a terminal state"
            )


def _survey_rows(layer: Matrix) -> tuple[Bool[np.ndarray, "pairs"], Bool[np.ndarray, "pairs"]]:
    """Which rows are blank, that is all zero or all NaN, and which are distributions."""
    with np.errstate(invalid="ignore"):
        blank, sums = abs(layer).sum(1) == 0, layer.sum(1)
    if isinstance(layer, np.ndarray):
        blank |= np.isnan(layer).all(1)
    negative = (layer < -checks.VALUE_ROUNDING).sum(1) > 0
    return blank, (np.abs(sums - 1) <= checks.ROW_ROUNDING) & ~negative


def _check_rows(
    draft: Draft, played: Bool[np.ndarray, "L S A"], sound: Bool[np.ndarray, "H S A"]
) -> None:
    actions, warned = played.shape[2], False
    for h, layer in enumerate(draft.layers):
        for x, a in np.argwhere(played[h] & ~sound[h])[:1]:
            row = dense_layer(layer[[x * actions + a]])[0]
            for y in np.flatnonzero(~np.isfinite(row) | (row < -checks.VALUE_ROUNDING))[:1]:
                value = f"{row[y]:.6g}".replace("nan", "NaN")
                raise InputError(
                    f"{draft.place(h, x, a, y)} is {value}; probabilities are numbers from 0 to 1"
                )
            mend = draft.mend(row.sum())
            if h + 1 == len(sound) and not row.any():
                mend = "what is paid depends on the next state, so fill in the last layer too"
            raise InputError(f"{draft.place(h, x, a)} sums to {row.sum():.6g}; {mend}")
        sums = np.where(played[h].ravel(), layer.sum(1), 0)
        if not warned and (np.abs(sums[sums > 0] - 1) > FLOAT_ROUNDING).any():
            for pair in np.flatnonzero(_beyond_rounding(layer, sums))[:1]:
                warned = True
                checks.warn(
                    f"{draft.place(h, *divmod(pair, actions))} sums to {sums[pair]:.6g}, which is "
                    "further from 1 than rounding explains; such rows are divided by their sums. "
                    "If the rest is a chance of stopping, give it a state"
                )


def _completed(
    layer: Matrix, keep: Bool[np.ndarray, "pairs"], targets: Int[np.ndarray, "all_pairs"], size: int
) -> Matrix:
    """The kept rows, renormalised. The others, and any further ones, lead to their `targets`."""
    others = np.flatnonzero(~np.pad(keep, (0, len(targets) - len(keep))))
    if isinstance(layer, np.ndarray):
        table = np.zeros((len(targets), size))
        np.maximum(layer, 0, out=table[: len(layer), : layer.shape[1]], where=keep[:, None])
        table[others, targets[others]] = 1
        table /= table.sum(1, keepdims=True)
        return table
    from scipy.sparse import csr_array

    row, column, chance = entries(layer)
    kept = keep[row] & (chance > 0)
    where = np.append(row[kept], others), np.append(column[kept], targets[others])
    matrix = csr_array((np.append(chance[kept], np.ones(len(others))), where), (len(targets), size))
    matrix.data /= np.repeat(matrix.sum(1), np.diff(matrix.indptr))
    return matrix


def _beyond_rounding(layer: Matrix, sums: Float[np.ndarray, "pairs"]) -> Bool[np.ndarray, "pairs"]:
    """The rows that miss 1 by more than their printed digits, or a short float type, explain."""
    row, _, chance = entries(layer)
    miss = np.where(sums > 0, np.abs(sums - 1), 0)
    suspect = miss[row] > FLOAT_ROUNDING
    row, chance = row[suspect], chance[suspect]
    slack = np.where(chance == chance.astype(np.float16), chance * 2.0**-8, 0)  # or bfloat16
    for digits in (6, 5, 4, 3):
        printed = np.abs(chance - chance.round(digits)) <= 1e-7 * chance
        slack = np.where(printed, 0.5 * 10.0**-digits, slack)
    # A few more entries may have been rounded down to zero.
    vanished = np.zeros(len(sums))
    np.maximum.at(vanished, row, 2 * np.minimum(slack, 5e-4))
    return miss > np.bincount(row, slack, len(sums)) + vanished + FLOAT_ROUNDING


def _check_paid(draft: Draft, means: Means, counted: Bool[np.ndarray, "H S A"]) -> None:
    real = _counted(means, counted)
    shown = real if len(real) > 1 else real[0] if real.shape[1] > 1 else real[0, 0]
    problem = "is {}; give a number, or mark the action in `available`"
    checks.refuse_any(np.isinf(shown), draft.name, shown, problem)
    checks.refuse_any(np.isnan(shown), draft.name, shown, problem.format("NaN"))
    if draft.name == "losses":
        checks.unit_interval("losses", shown)
        return
    sign = -1 if draft.name == "costs" else 1
    rewards = sign * real if draft.scale is None else draft.scale
    low = min(0, rewards.min())
    others = np.abs(rewards[rewards >= low / 10]).max(initial=0)
    if 0 < DWARFED * others < -low:
        checks.warn(
            f"a reward of {low:.6g} dwarfs the others, of size {others:.6g} at most, which vanish "
            "when rewards are scaled to [0, 1]. If it forbids an action, say so with `available` "
            "or a reward of -inf"
        )


def _with_terminal(
    draft: Draft, means: Means, payouts: list[Payouts], last: Matrix, terminal: np.ndarray
) -> tuple[Means, list[Payouts]]:
    """The last step also pays for the state that it leads to, by the moves in `last`."""
    if draft.name == "losses":
        raise InputError("terminal_rewards have no scale beside losses; give those as costs")
    (count, _, states, actions), horizon = means.shape, len(draft.available)
    terminal = np.pad(terminal, (0, states - len(terminal)))
    if states > len(draft.states):
        ends = (last @ (np.arange(states) == states - 1)).reshape(states, actions).min(1) == 1
        ends[list(draft.exits)] = True
        if lost := [draft.states[x] for x in np.flatnonzero(ends & (terminal != 0)).tolist()]:
            checks.warn(
                f"episodes end in {checks.some(lost)}, and one that has ended gets no terminal "
                "reward; pay it on the move into such a state"
            )
    means = np.broadcast_to(means, (count, horizon, states, actions)).copy()
    pair, y, chance = entries(last)
    flat = Payouts(pair, y, chance, means[:, -1].reshape(count, -1)[:, pair])
    *earlier, final = payouts or [flat]
    if len(payouts) < max(2, horizon):
        earlier = [final if payouts else flat.only(np.zeros(states * actions, bool))] * (
            horizon - 1
        )
    means[:, -1] += (last @ terminal).reshape(states, actions)
    return means, [*earlier, final._replace(paid=final.paid + terminal[final.following])]


def _as_losses(
    draft: Draft, means: Means, counted: Bool[np.ndarray, "H S A"], discount: float
) -> tuple[Means, tuple[float, float] | None]:
    """Unavailable pairs have no say in the range, and lose 1 unless their own value fits it."""
    if discount != 1:
        weights = discount ** np.arange(len(counted))[:, None, None]
        means = np.where(np.isfinite(means), means, np.nan) * weights
    extent = None
    if draft.name != "losses":
        real = np.append(_counted(means, counted), () if draft.scale is None else draft.scale)
        low, high = min(0.0, float(real.min())), max(0.0, float(real.max()))
        extent = low, high if high > low else 1.0
        means = (extent[1] - means) / (extent[1] - low)
    return np.where(np.abs(means - 0.5) <= 0.5 + checks.VALUE_ROUNDING, means, 1), extent


def _counted(means: Means, counted: Bool[np.ndarray, "H S A"]) -> Means:
    return np.where(counted if means.shape[1] > 1 else counted.any(0), means, 0)
