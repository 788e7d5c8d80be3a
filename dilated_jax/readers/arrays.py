"""A draft of an MDP from arrays, and the further arrays that must match its states."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from dilated_jax.errors import InputError, unknown
from dilated_jax.mdps import checks
from dilated_jax.mdps.checks import check_table_size, checked_horizon
from dilated_jax.mdps.dynamics import Dynamics, entries
from dilated_jax.mdps.noise import Payouts
from dilated_jax.mdps.tables import FORBIDDEN, Draft
from dilated_jax.readers import axes as ax
from dilated_jax.readers import orders
from dilated_jax.readers.axes import (
    Known,
    aligned,
    fits,
    numbers,
    says_nothing,
    spelled,
    union,
)
from dilated_jax.readers.forms import as_array


def read_arrays(
    moves: Any, name: str, paid: Any, horizon: Any, available: Any, axes: Any, reward_axes: Any
) -> Draft:
    """`paid` holds the "rewards", "costs" or "losses", as `name` says."""
    dynamics = moves if isinstance(moves, Dynamics) else None
    order: ax.Order = ()
    if dynamics:
        horizon, layers = dynamics.shape[0], dynamics.layers
        known = labels_for(horizon, *map(range, dynamics.shape[1:]))
    else:
        moves, order = orders.of_transitions(as_array("transitions", moves), axes, horizon)
        known = orders.labels_of(moves, order)
        horizon = checked_horizon(horizon, len(known["layer"]) if "layer" in order else None)
        check_table_size(horizon, len(known["state"]), len(known["action"]), 1, moves.values.size)
        if all(map(str.isdigit, known.get("layer", ()))):
            known["layer"] = numbers(horizon)
        layers = orders.matrices(moves, order)
    shape = horizon, len(known["state"]), len(known["action"])

    gaps = not dynamics and not all((layer.sum(1) > 0).all() for layer in layers)
    array = as_array(name, paid, FORBIDDEN[name], np.nan if gaps else None)
    foreign = not dynamics and moves.foreign and name != "losses"
    array, paid_order = orders.of_payoffs(name, array, reward_axes, known, order, foreign)
    if foreign and paid_order == order and axes is reward_axes is None and not any(array.names):
        # Symmetric transitions read alike in several orders, but their rewards need not.
        fitting = orders.readings(moves)
        alike = [o for o in fitting if o not in orders.rivals(moves, order, fitting)]
        ax.warn_if_ambiguous(name, "axes", order, orders.rivals(array, order, alike))
        if order == tuple(moves.names) == ax.BY_ACTION and fits(array, ax.ACTION_LAST, known):
            # MATLAB's toolbox takes a cell array of transitions beside rewards [S, S, A].
            ax.warn_if_ambiguous(name, "reward_axes", order, [ax.ACTION_LAST])
    for axis, labels in zip(paid_order, array.labels, strict=True):
        if (
            axis in ax.STANDARD
            and says_nothing(known[axis])
            and len(labels or ()) == len(known[axis])
        ):
            shared = ["action"] if axis == "action" else ["state", "next"]
            known |= dict.fromkeys(shared, union([known[axis], labels]) or [])
            _warn_if_unordered(name, array, known[axis])
    table = orders.payoff_table(name, array, paid_order, known)
    check_table_size(*shape, depth=table.shape[0], entries=0)
    # A table of rows has labels on every axis; a SciPy matrix leaves out its zeros by design.
    if all(array.labels) and not isinstance(table, np.ndarray):
        _warn_if_left_out(name, table, layers, known)
    payouts = []
    if "next" in paid_order:
        at = orders.lookup(table)
        for h in range(max(len(layers), table.shape[1])):
            pair, y, chance = entries(layers[h % len(layers)])
            values = [at(k, h, *np.divmod(pair, shape[2]), y) for k in range(table.shape[0])]
            payouts.append(Payouts(pair, y, chance, np.stack(values)))
        means = np.stack([layer.means(*shape[1:]) for layer in payouts], 1)
    else:
        means = np.broadcast_to(ax.Array.plain(table).dense[..., 0], (*table.shape[:2], *shape[1:]))

    def place(*index: int) -> str:
        at = {axis: known[axis][i] for axis, i in zip(ax.TRANSITION_AXES, index, strict=False)}
        return f"transitions[{', '.join(at.get(axis, ':') for axis in order).removesuffix(', :')}]"

    def mend(_: float) -> str:
        return orders.advice(moves, order) or (
            "it must sum to 1. Divide counts by their sum, give a chance of stopping its own "
            "state, and leave the row of an unavailable action zero"
        )

    read = {"transitions": order, name: paid_order}
    notes = [f"the axes of {key} are {' '.join(names)}" for key, names in read.items() if order]
    offered = np.broadcast_to(True if available is None else _mask(available, known), shape)
    parts = known["state"], known["action"], layers, name, means, payouts, offered, place, mend
    return Draft(*parts, notes, "layer" in order or bool(dynamics), dynamics=dynamics, orders=read)


def labels_for(horizon: int, states: Sequence[Any], actions: Sequence[Any]) -> dict[str, list[str]]:
    labels = numbers(horizon), spelled(states), spelled(actions), spelled(states)
    return dict(zip(ax.TRANSITION_AXES, labels, strict=True))


def by_pair(name: str, given: Any, known: Known, *more: str) -> np.ndarray:
    """A table `[S, A]` or `[H, S, A]`, with `more` axes after those."""
    array = as_array(name, given, short=None)
    usual = ("layer", "state", "action", *more)[-max(len(array.shape), 2 + len(more)) :]
    labelled = any(array.names) or not all(map(says_nothing, array.labels))
    for order in itertools.permutations(usual) if labelled else [usual]:
        if fits(array, order, known):
            table = ax.arrange(aligned(name, array, order, known, np.nan), order, usual)
            return ax.Array.plain(table).dense
    shape, last = tuple(len(known[axis]) for axis in orders.TABLES[1:]), ", d" * len(more)
    expected = f"[S, A{last}] or [H, S, A{last}], with (H, S, A) = {shape}, whatever `axes` says"
    raise checks.wrong_shape(name, array, expected)


def by_state(name: str, given: Any, states: Sequence[Any]) -> Float[np.ndarray, "S"]:
    """One number for each state. A dictionary or a series may leave out those that are 0."""
    labels = spelled(states)
    if isinstance(given, Mapping):
        for label in set(spelled(given)) - set(labels):
            raise InputError(f"{name}: {unknown('state', label, labels[:50])}")
    array = as_array(name, given, short=None)
    array = array.squeezed() if len(array.shape) == 2 else array
    if len(array.shape) == 1:
        array = ax.Array.plain(aligned(name, array, ("state",), {"state": labels}, 0.0))
    if array.shape != (len(labels),):
        expected = f"one number for each of the {len(labels)} states, or a dictionary by state"
        raise checks.wrong_shape(name, array, expected)
    return checks.finite(name, array.dense)


def _warn_if_left_out(name: str, table: Any, layers: Sequence[Any], known: Known) -> None:
    for h in range(max(len(layers), table.shape[1])):
        pair, y, chance = entries(layers[h % len(layers)])
        x, a = np.divmod(pair[chance > 0], len(known["action"]))
        for i in orders.left_out(table, 0, h, x, a, y[chance > 0])[:1]:
            return checks.warn(
                f"the {name} leave out transitions, as of state {known['state'][x[i]]} and "
                f"action {known['action'][a[i]]}; those pay 0"
            )


def _warn_if_unordered(name: str, array: ax.Array, labels: list[str]) -> None:
    """Shuffled numbers, and names as a table's rows happen to list them, are no sure order."""
    counted, listed = all(map(str.isdigit, labels)), not isinstance(array.values, np.ndarray)
    if labels != sorted(labels, key=int) if counted else listed:
        checks.warn(
            f"the transitions have no labels, so {checks.some(labels, 4)} of {name} are matched "
            "by position; label both, or number them from 0"
        )


def _mask(available: Any, known: Known) -> np.ndarray:
    mask = by_pair("available", available, known)
    problem = "is {}; write True for an action that may be played and False for the others"
    checks.refuse_any((mask != 0) & (mask != 1), "available", mask, problem)
    return mask == 1
