"""MDPs of one shape, brought to one structure so that a program can map over them."""

import copy
import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dilated_jax.errors import InputError
from dilated_jax.kernels.transitions import pack
from dilated_jax.limits import check_memory
from dilated_jax.mdps import checks
from dilated_jax.mdps.container import Facts, Undecided
from dilated_jax.mdps.dynamics import SPARSE_SHARE, Dynamics, Layout, Moves, dense_layer, entries
from dilated_jax.mdps.finite import MDP
from dilated_jax.mdps.noise import Outcomes, PackedSpread, Payouts, Spread


def stack(mdps: Iterable[MDP]) -> MDP:
    """Finite MDPs of one shape as one pytree with a leading axis, to map over with `jax.vmap`.

    `stack[i]` is a member again. Sparse members get one common structure, so a state of a `Game`
    on one member may be stepped in a `Game` on another. PSRL draws its random numbers along that
    structure, so its runs on `stack[i]` and on the original agree only in distribution.

    Args:
        mdps: with the same H, S, A, layer sizes, number of loss tables and number of features.
    """
    if isinstance(mdps, MDP) and np.ndim(mdps.start) == 1:
        raise InputError("stack takes a list of MDPs, and this is one MDP; give [mdp, ...]")
    members = aligned(list(mdps))
    alike = all(type(mdp) is type(members[0]) for mdp in members)
    parts = [mdp._flatten() for mdp in members]
    facts, layout, static = parts[0][1]
    # A subclass's plain attributes are static, so only those that all share can be kept.
    static = tuple(item for item in static if all(item in part[1][2] for part in parts))
    try:
        leaves = jax.tree.map(_stacked, *((x, own if alike else {}) for (x, own), _ in parts))
    except ValueError as error:
        raise InputError(f"the instances' own attributes differ in shape: {error}") from None
    return (type(members[0]) if alike else MDP)._unflatten((facts, layout, static), leaves)


def aligned(mdps: Sequence[MDP]) -> list[MDP]:
    """Copies on the host, from which everything is derived in the same structure and shapes."""
    _check_sizes(mdps)
    members, facts = list(map(copy.copy, mdps)), _common([mdp._facts() for mdp in mdps])
    measures = [mdp._factors[0] if facts.factor_error < np.inf else None for mdp in mdps]
    outcomes, masked = _outcomes(mdps), any(mdp.available is not None for mdp in mdps)
    ranged = all(mdp.reward_range is not None for mdp in mdps)
    shared = {
        name: None if any(getattr(mdp, name) != getattr(mdps[0], name) for mdp in mdps) else value
        for name in ("state_names", "action_names")
        for value in [getattr(mdps[0], name)]
    } | {"has_sink": all(mdp.has_sink for mdp in mdps)}
    for i, dynamics in enumerate(_dynamics([mdp.dynamics for mdp in mdps])):
        mdp = members[i]
        vars(mdp).update(shared)
        mdp.dynamics, mdp.reward_range = dynamics, mdp.reward_range if ranged else None
        if masked and mdp.available is None:
            mdp.available = np.ones(mdp.shape, bool)
        if outcomes:
            own = outcomes[i] if ranged else outcomes[i]._replace(reward_range=None)
            mdp._spread = PackedSpread(own, dynamics, mdp.losses, mdp.reward_range)
        mdp._adopt(facts, measures[i])
    return members


def _check_sizes(mdps: Sequence[MDP]) -> None:
    def sizes(mdp: MDP) -> dict[str, Any]:
        names = "horizon", "states", "actions", "layer_sizes"
        return {name: getattr(mdp, name) for name in names} | {
            "loss tables": len(mdp.losses),
            "features": 0 if mdp.features is None else mdp.features.shape[-1],
        }

    if not mdps:
        raise InputError("the list of MDPs is empty; give one or more")
    for i, mdp in enumerate(mdps):
        if not isinstance(mdp, MDP):
            raise InputError(f"instance {i} is a {type(mdp).__name__}; give finite MDPs")
        if mdp.dynamics.traced or checks.is_traced([mdp.losses, mdp.start, mdp.features]):
            raise InputError(
                f"instance {i} is traced; stack MDPs outside jit and vmap, or build them under vmap"
            )
        for (name, size), first in zip(sizes(mdp).items(), sizes(mdps[0]).values(), strict=True):
            if size != first:
                raise InputError(
                    f"instance {i} has {name} = {size}, but instance 0 has {first}; "
                    "a batch needs one shape, so run these apart"
                )


def _common(facts: list[Facts]) -> Facts:
    def agreed(name: str, assumed: bool, what: str, effect: str) -> Any:
        answers = [getattr(one, name) for one in facts]
        if all(answer == answers[0] for answer in answers):
            return answers[0]
        other = [answer == answers[0] for answer in answers].index(False)
        return Undecided(assumed, f"instances 0 and {other} differ in whether {what}, so {effect}")

    starts = {one.start_states for one in facts}
    unpooled = "the learner pools the layers of none; run them apart, or give share_layers=False"
    linear = "all get linear losses; run them apart"
    return Facts(
        tuple(sorted(set().union(*starts))),
        len(starts) == 1 and all(one.starts_exact for one in facts),
        agreed("stationary", False, "all layers have the same transitions", unpooled),
        agreed("same_losses", False, "all layers have the same losses", unpooled),
        agreed("restricts_losses", True, "their features can express every table", linear),
        max(one.factor_error for one in facts),
    )


def _dynamics(all_dynamics: list[Dynamics]) -> list[Dynamics]:
    """Sparse ones get slots for every move that any of them makes, while those are few."""
    shape = horizon, states, actions = all_dynamics[0].shape
    count = max(len(dynamics.used) for dynamics in all_dynamics)
    used, pairs = [dynamics.layers[:count] for dynamics in all_dynamics], states * actions
    moves = [_coded(layers) for layers in used] if all(d.sparse for d in all_dynamics) else []
    union = np.unique(np.concatenate([codes for codes, _ in moves])) if moves else None
    dense = count * pairs * states
    size = 40 * len(used) * (dense if union is None else min(dense, len(union)))
    check_memory(f"the transitions of {len(used)} instances", size, "use fewer at a time")
    if union is None or len(union) > max(SPARSE_SHARE * dense, *(len(c) for c, _ in moves)):
        forms = [[dense_layer(layer) for layer in d.layers[:count]] for d in all_dynamics]
        return [
            Dynamics([*(form * horizon)[: horizon - 1], dense_layer(d.layers[-1])], False, count)
            for form, d in zip(forms, all_dynamics, strict=True)
        ]
    from scipy.sparse import csr_array

    # Packing each move's number tells which entry holds it; 0 marks the spare ones.
    table = csr_array(
        (np.arange(1.0, len(union) + 1), divmod(union, states)), (count * pairs, states)
    )
    numbers, slots = pack([table[h * pairs : (h + 1) * pairs] for h in range(count)])
    layout, numbers, leaves = Layout.of(slots), numbers.astype(int), []
    for dynamics, layers, (codes, chances) in zip(all_dynamics, used, moves, strict=True):
        values = np.zeros(len(union) + 1)
        values[1 + np.searchsorted(union, codes)] = chances
        rows = dynamics.rows(layers, numbers.size)
        leaves.append(Moves(values[numbers], entries(dynamics.layers[-1]), rows, None, None))
    bits, room = max(m.cumulative.bits for m in leaves), max(len(m.last[0]) for m in leaves)
    result = []
    for dynamics, own in zip(all_dynamics, leaves, strict=True):
        rows = dataclasses.replace(own.cumulative, bits=bits)
        own = own._replace(last=tuple(_padded(x, room) for x in own.last), cumulative=rows)
        result.append(Dynamics.from_leaves(shape, layout, own))
        result[-1].layers = dynamics.layers
    return result


def _coded(layers: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Each stored move's place in the dense table, and its chance."""
    (pairs, states), moves = layers[0].shape, list(map(entries, layers))
    codes = [(h * pairs + pair) * states + y for h, (pair, y, _) in enumerate(moves)]
    return np.concatenate(codes), np.concatenate([chances for *_, chances in moves])


def _outcomes(mdps: Sequence[MDP]) -> list[Outcomes]:
    """If any pays at random, the outcomes of each, padded to one size."""
    spreads = [mdp._unedited_spread() for mdp in mdps]
    if not any(spreads):
        return []
    none = np.zeros(0, int)
    nothing = Payouts(none, none, np.zeros(0), np.zeros((len(mdps[0].losses), 0)))
    outcomes = [
        (
            spread or Spread([nothing], 1.0, mdp.dynamics, mdp.losses, mdp.reward_range, mdp.exists)
        ).outcomes
        for mdp, spread in zip(mdps, spreads, strict=True)
    ]
    bounds = max(one.rows.bounds.shape for one in outcomes)
    count, layers, room = np.max([one.losses.shape for one in outcomes], 0)
    bits = max(one.rows.bits for one in outcomes)
    return [
        one._replace(
            rows=type(one.rows)(
                np.broadcast_to(one.rows.bounds, bounds),  # type: ignore[arg-type]
                _padded(one.rows.before, room),
                _padded(one.rows.outcomes, room),
                bits,
            ),
            losses=np.broadcast_to(_padded(one.losses, room), (count, layers, room)),
        )
        for one in outcomes
    ]


def _padded(array: Any, size: int) -> Any:
    return np.concatenate(
        [array, np.zeros((*array.shape[:-1], size - array.shape[-1]), array.dtype)], -1
    )


def _stacked(*leaves: Any) -> Any:
    return (jnp if checks.is_traced(leaves) else np).stack(leaves)
