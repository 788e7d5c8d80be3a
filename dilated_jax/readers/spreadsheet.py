"""An MDP from a table with a row for each transition, or for each sample of one."""

from typing import Any

import numpy as np

from dilated_jax.errors import InputError
from dilated_jax.mdps import checks
from dilated_jax.mdps.checks import checked_horizon
from dilated_jax.mdps.finite import MDP
from dilated_jax.readers import orders
from dilated_jax.readers.arrays import labels_for
from dilated_jax.readers.axes import STANDARD, TRANSITION_AXES, Array
from dilated_jax.readers.outcomes import MEND, Outcomes, from_outcomes, start_of
from dilated_jax.readers.rows import PAYOFFS, Rows


def read_transitions(
    source: Any, horizon: Any, samples: bool, paid: tuple[str, Array] | None, **options: Any
) -> MDP:
    """`paid` holds payoffs that were given apart, and `options` further arguments of `MDP`."""
    rows = Rows(source, [("state",), ("action",), ("next",)], "probability" if samples else "count")
    columns, start = rows.columns, options.pop("start")
    x, a, y = columns["state"], columns["action"], columns["next"]
    pair = x.astype(np.int64) * len(rows.actions) + a
    if "t" in columns and not samples and _t_is_a_chance(columns, pair, horizon):
        columns["probability"] = columns.pop("t")
        rows.notes.append("the column t holds the probabilities")
    layer = None if samples else rows.layers()
    if horizon is None and layer is None:
        raise InputError("has no column of layers, so it needs a horizon; give one")
    horizon = checked_horizon(horizon, None if layer is None else int(layer.max()) + 1)
    if samples and columns.keys() & {"layer", "t"}:
        rows.remark("a log's steps are pooled, and its earliest ones give the default start")
    start = _first_states(rows, samples) if start is None else start_of(start, rows.states)
    axes = options.pop("reward_axes")
    name, values = _joined(rows, layer, horizon, paid, axes) if paid else rows.payoffs()
    kept, chance = slice(None), columns.get("probability", np.ones(len(x)))
    if samples:
        kept, chance = _frequencies(rows, pair, values)

    def mend(total: float) -> str:
        causes = []
        if "probability" not in columns:
            causes.append("with no probabilities it looks like a log, which samples=True reads")
        if rows.sheet.ignored and total > 1.5:
            titles = " or ".join(map(repr, rows.sheet.ignored))
            causes.append(f"if the column {titles} tells several models apart, keep one's rows")
        return "; ".join(causes) or MEND

    rows.places = rows.places[kept]
    parts = x[kept], a[kept], y[kept], chance, values[kept], rows.done[kept], rows.place, layer
    outcomes = Outcomes(rows.states, rows.actions, *parts, name, mend)
    mdp = from_outcomes(outcomes, horizon, start, **options)
    rows.remark_on_ignored()
    mdp.notes += tuple(rows.notes)
    return mdp


def _first_states(rows: Rows, samples: bool) -> np.ndarray:
    """The state that is listed first, or the shares of those at a log's earliest step."""
    x, time = rows.columns["state"], rows.columns.get("layer", rows.columns.get("t"))
    first = x[:1] if time is None else x[time == time.min()][: None if samples else 1]
    if len(first) == 1 and first[0] and isinstance(rows.states[0], int):
        checks.warn(
            f"episodes start in state {rows.states[first[0]]}, which is listed first, "
            f"and not in state {rows.states[0]}; give start to choose"
        )
    return np.bincount(first, minlength=len(rows.states)) / len(first)


def _frequencies(rows: Rows, pair: np.ndarray, paid: np.ndarray) -> tuple[Any, np.ndarray]:
    """One row for each distinct outcome of a log, and its share of its pair's samples."""
    counts = rows.columns.get("count", np.ones(len(pair)))
    rows.refuse(counts < 0, "count is {:g}; give 0 or more", counts)
    outcomes = np.stack([pair, rows.columns["next"], paid, rows.done], 1)
    _, kept, same = np.unique(outcomes, return_index=True, return_inverse=True, axis=0)
    seen = np.bincount(pair, counts)[pair[kept]]
    rows.notes.append(f"estimated from {counts.sum():g} samples, {seen.min():g} of the rarest pair")
    return kept, np.bincount(same.ravel(), counts) / np.where(seen > 0, seen, 1)


def read_payoffs(source: Any) -> tuple[str, Array]:
    """A table of rewards by any of layer, state, action and next state."""
    rows = Rows(source, [tuple(PAYOFFS), STANDARD], "probability", "count", "done")
    name, paid = rows.payoffs()
    rows.remark_on_ignored()
    columns: dict[str, Any] = rows.columns | {"layer": rows.layers()}
    order = [axis for axis in TRANSITION_AXES if columns.get(axis) is not None]
    coords = np.stack([columns[axis] for axis in order])
    _, first, same = np.unique(coords, return_index=True, return_inverse=True, axis=1)
    problem = f"an earlier row pays otherwise for the same {' and '.join(order)}; keep one"
    rows.refuse(paid != paid[first][same.ravel()], problem)
    known = labels_for(int(coords[0].max()) + 1, rows.states, rows.actions)
    labels = [known[axis] for axis in order]
    array = Array.sparse(paid[first], coords[:, first], list(map(len, labels)))
    return name, Array(array.values, labels, order)


def _t_is_a_chance(columns: dict[str, np.ndarray], pair: np.ndarray, horizon: Any) -> bool:
    t = columns["t"]
    if columns.keys() & {"probability", "layer"} or ((t > 0) & (t < 1)).any():
        return "probability" not in columns
    sums_to_one = bool((np.bincount(pair, t)[pair] == 1).all())
    if sums_to_one and horizon in (None, 2) and t.min() == 0:
        checks.warn("the column t is read as the layer; if it holds probabilities, call it p")
    return sums_to_one and horizon not in (None, len(np.unique(t)))


def _joined(
    rows: Rows, layer: Any, horizon: int, paid: tuple[str, Array], axes: Any
) -> tuple[str, np.ndarray]:
    """What each row pays, by payoffs that were given apart."""
    name, array = paid
    if own := [title for title in PAYOFFS if title in rows.columns]:
        rows.notes.append(f"the {name} that were given take the place of the column {own[0]}")
    known = labels_for(horizon, rows.states, rows.actions)
    array, order = orders.of_payoffs(name, array, axes, known)
    table = orders.payoff_table(name, array, order, known)
    if table.shape[0] > 1 or (table.shape[1] > 1 and layer is None):
        raise InputError(f"{name} differ by layer or table, but the transitions do not")
    index = 0, 0 if layer is None else layer, *(rows.columns[axis] for axis in STANDARD)
    if not isinstance(table, np.ndarray):
        for row in orders.left_out(table, *index)[:1]:
            checks.warn(f"the {name} leave out transitions, as on {rows.place(row)}; those pay 0")
    values = orders.lookup(table)(*index)
    problem = f"the {name} that were given have no number for this transition; add one"
    rows.refuse(np.isnan(values) & (rows.columns.get("probability", 1) > 0), problem)
    return name, values
