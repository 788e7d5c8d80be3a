"""From a draft to checked tables: which actions are available, and where episodes end."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dilated_jax.errors import InputError
from dilated_jax.mdps import checks
from dilated_jax.mdps.building import rows, scale
from dilated_jax.mdps.building.draft import FORBIDDEN, Draft
from dilated_jax.mdps.dynamics import Dynamics, Matrix, check_padding
from dilated_jax.mdps.noise import Payouts

Pairs = Bool[np.ndarray, "H S A"]
States = Bool[np.ndarray, "H S"]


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
    rows.check(draft, checked if len(draft.layers) > 1 else np.max(checked, 0)[None], sound)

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
        return rows.completed(layer, keep.ravel(), targets.repeat(actions), states + sink)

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
    scale.check(draft, means, counted)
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
        means, payouts = scale.with_terminal(draft, means, payouts, last, discount * terminal)
        payouts[-1] = payouts[-1].only(played[-1])
    losses, extent = scale.as_losses(draft, means, counted, discount)
    return Tables(dynamics, losses, extent, usable, payouts, notes, bool(ended.any()))


def _survey(draft: Draft, exists: States) -> tuple[Pairs, Pairs]:
    """Which rows are blank, and which are distributions."""
    shape = draft.available.shape
    if draft.dynamics:
        return np.zeros(shape, bool), np.ones(shape, bool)
    parts = zip(*map(rows.survey, draft.layers), strict=True)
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
