"""The containers and compact forms that arrays come in, each as one labelled `Array`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dilated_jax.errors import InputError
from dilated_jax.limits import check_memory
from dilated_jax.mdps import checks
from dilated_jax.readers import axes as ax
from dilated_jax.readers.axes import (
    BY_ACTION,
    Array,
    called,
    reindexed,
    says_nothing,
    spelled,
    union,
)


def as_array(name: str, given: Any, missing: float = 0.0, short: float | None = 0.0) -> Array:
    """Masked entries, None and [] become `missing`; lists that end early are padded by `short`."""
    if isinstance(given, Array):
        return given
    if hasattr(given, "iloc"):
        return _from_pandas(name, given, missing)
    if hasattr(given, "dims") and hasattr(given, "indexes"):  # xarray
        labels = [spelled(given.indexes[d]) if d in given.indexes else None for d in given.dims]
        return Array(_cells(name, given.values), labels, called(given.dims))
    if isinstance(given, Mapping):
        if any(isinstance(part, Mapping) for part in given.values()):
            raise InputError(
                f"{name} is a nested dictionary; give a P table to mdps.from_gymnasium"
            )
        keys = sorted(given) if set(given) == set(range(len(given))) else list(given)
        array = as_array(name, [given[key] for key in keys], missing, short)
        return array._replace(labels=[spelled(keys), *array.labels[1:]])
    if hasattr(given, "tocoo"):
        matrix = given.tocoo()
        values = checks.numeric(name, matrix.data) if matrix.nnz else np.zeros(0)
        return Array.sparse(values, matrix.coords, matrix.shape)
    if isinstance(given, np.ndarray):
        check_memory(name, 24 * given.size, "give SciPy sparse matrices, or make it smaller")
    if np.ma.isMaskedArray(given):
        given = np.where(np.ma.getmaskarray(given), missing, checks.numeric(name, given.data))
    if not _is_nest(given):
        return Array.plain(checks.numeric(name, given))
    if len(given) and not _holds_containers(given):
        try:
            return Array.plain(checks.numeric(name, list(given)))
        except InputError:
            pass
    return _stacked(name, given, missing, short)


def _is_nest(given: Any) -> bool:
    if isinstance(given, np.ndarray):
        return given.dtype == object and given.ndim > 0
    return isinstance(given, list | tuple)


def _holds_containers(given: Any) -> bool:
    """Whether `np.asarray` would lose something: labels, a mask or sparsity."""
    if _is_nest(given):
        return any(_holds_containers(part) for part in given if not isinstance(part, float | int))
    return any(hasattr(given, mark) for mark in ("tocoo", "keys", "indexes", "mask"))


def _cells(name: str, values: np.ndarray) -> np.ndarray:
    if values.dtype == object and any(isinstance(cell, str) for cell in values.flat):
        raise InputError(
            f"{name} holds text; move its labels to the index, or give a table with a row for "
            "each transition to mdps.load"
        )
    values = checks.numeric(name, values.tolist() if values.dtype == object else values)
    # A pivot leaves NaN for the moves that never happen.
    return np.where(np.isnan(values), 0, values) if name == "transitions" else values


def _unlisted(missing: float) -> float:
    """A reward with no label may be 0 as well as forbidden, so it is refused where it counts."""
    return np.nan if np.isinf(missing) else missing


def _from_pandas(name: str, given: Any, missing: float) -> Array:
    """Each level of the index and of the columns is an axis."""
    values = _cells(name, given.to_numpy())
    if not all(index.is_unique for index in given.axes):
        checks.warn(f"{name} repeats a label, so its rows and columns are read by position")
        return Array.plain(values)
    where, labels, names = [], [], []
    grids: Any = np.indices(values.shape, sparse=True)
    for index, grid in zip(given.axes, grids, strict=True):
        for level in range(index.nlevels):
            codes, distinct = index.get_level_values(level).factorize(use_na_sentinel=False)
            where.append(codes[grid])
            labels.append(spelled(distinct))
        names += index.names
    check_memory(name, 24 * math.prod(map(len, labels)), "give a row a transition to mdps.load")
    table = np.full(list(map(len, labels)), _unlisted(missing))
    table[tuple(where)] = values
    return Array(table, labels, called(names))


def _turned(part: Array, like: Array) -> Array:
    """`part`, with its axes in the order of `like`, if both name them."""
    if part.names == like.names or not all(part.names) or set(part.names) != set(like.names):
        return part
    order = [part.names.index(name) for name in like.names]
    return Array(part.values.transpose(order), [part.labels[i] for i in order], like.names)


def _label(part: Any) -> Any:
    """What a column of a data frame, or a slice of an xarray array, was selected by."""
    if hasattr(part, "coords") and hasattr(part, "dims"):
        fixed = [coord.item() for coord in part.coords.values() if not coord.ndim]
        return fixed[0] if len(fixed) == 1 else None
    return part.name if hasattr(part, "iloc") and part.ndim == 1 else None


def _stacked(name: str, given: Any, missing: float, short: float | None) -> Array:
    parts = {
        index: as_array(name, part, missing, short)
        for index, part in enumerate(given)
        if part is not None and getattr(part, "shape", None) != (0,)
        if not (_is_nest(part) and len(part) == 0)
    }
    if not parts:
        return Array.plain(np.full(len(given), missing))
    # A list with nothing but gaps has too few axes, and says no more than a gap does.
    first = max(parts.values(), key=lambda part: part.values.ndim)
    depth = first.values.ndim
    parts = {i: p for i, p in parts.items() if p.values.ndim == depth or np.any(p.dense != missing)}
    ragged = InputError(f"{name} has rows of different lengths; write None for what is missing")
    if any(part.values.ndim != depth for part in parts.values()):
        raise ragged
    parts = {index: _turned(part, first) for index, part in parts.items()}
    own = [_label(part) for part in given]
    outer = spelled(own) if None not in own and len(set(own)) == len(own) > 1 else None
    labels = [union(axis) for axis in zip(*(part.labels for part in parts.values()), strict=True)]
    tables = {i: reindexed(name, part, labels, _unlisted(missing)) for i, part in parts.items()}
    shapes = {table.shape for table in tables.values()}
    shape = (len(given), *map(max, zip(*shapes, strict=True)))
    if all(isinstance(table, np.ndarray) for table in tables.values()):
        if short is None and len(shapes) > 1:
            raise ragged
        array = np.full(shape, missing)
        for index, table in tables.items():
            array[index] = short or 0.0
            array[index, ...][tuple(map(slice, table.shape))] = table
        return Array(array, [outer, *labels], [None, *first.names])
    from scipy.sparse import coo_array

    for index, table in tables.items():
        if table.shape != first.shape:
            raise checks.wrong_shape(f"{name}[{index}]", table, f"{first.shape}, like the first")
    sparse = {index: coo_array(table) for index, table in tables.items()}
    coords = np.hstack([[np.full(t.nnz, i), *t.coords] for i, t in sparse.items()])
    values = np.concatenate([table.data for table in sparse.values()])
    names = list(BY_ACTION) if depth == 2 else [None, *first.names]
    return Array(Array.sparse(values, coords, shape).values, [outer, *labels], names)


def from_next_states(given: Any, axes: Any) -> Array:
    """Deterministic moves. Labelled tables hold the labels of states, and others their numbers."""
    order, labels = ax.parse("axes", axes or "", ax.TRANSITION_AXES), None
    if hasattr(given, "notnull"):
        import pandas as pd

        codes, distinct = pd.factorize(np.ravel(given.values), sort=True)
        given = given.notnull() * np.where(codes < 0, np.nan, codes).reshape(given.shape)
        labels = spelled(distinct)
    array = as_array("next_states", given, np.nan, np.nan)
    order = tuple(axis for axis in order if axis != "next")
    if not order and all(array.names):
        order = tuple(map(str, array.names))
    order = order or ax.TRANSITION_AXES[:-1][-max(2, len(array.shape)) :]
    if len(order) != len(array.shape) or "state" not in order:
        raise checks.wrong_shape("next_states", array, "[S, A] or [H, S, A], or as axes says")
    table, states = array.dense, len(labels or ()) or array.shape[order.index("state")]
    rows = array.labels[order.index("state")]
    if labels and says_nothing(rows) and not any(map(str.isdigit, labels)):
        raise InputError("next_states holds names, but its rows have none; index it by state")
    problem = f"is {{}}; give one of the {states} states, counted from 0, or None for no move"
    listed = ~np.isnan(table)
    checks.refuse_any(listed & ~np.isin(table, np.arange(states)), "next_states", table, problem)
    coords = *np.nonzero(listed), table[listed].astype(int)
    moves = Array.sparse(np.ones(listed.sum()), coords, (*table.shape, states))
    return Array(moves.values, [*array.labels, labels], [*order, "next"])


def warn_if_alike(moves: Array, name: str, paid: Any) -> None:
    """Beside next states `[A, S]` with S = A, bare payoffs may have either order."""
    if moves.names[0] == "action" and len(set(moves.shape)) == 1 < moves.shape[0]:
        array = as_array(name, paid)
        bare = not any(array.names) and all(map(says_nothing, array.labels))
        if bare and len(array.shape) == 2:
            ax.warn_if_ambiguous(name, "reward_axes", ax.STANDARD[:2], [ax.BY_ACTION[:2]])


def from_pairs(
    transitions: Any, name: str, payoffs: Any, s_indices: Any, a_indices: Any
) -> tuple[Array, np.ndarray, np.ndarray]:
    """Transitions, payoffs and available actions, from one row for each state-action pair."""
    from scipy.sparse import coo_array

    if s_indices is None or a_indices is None:
        raise InputError("s_indices and a_indices go together; give both")
    rows = as_array(
        "transitions", transitions.values if hasattr(transitions, "iloc") else transitions
    )
    if len(rows.shape) != 2:
        raise checks.wrong_shape("transitions", rows, "[pairs, S] beside s_indices")
    columns = {"s_indices": s_indices, "a_indices": a_indices, name: payoffs}
    listings = [tuple(c.index) for c in (transitions, *columns.values()) if hasattr(c, "iloc")]
    if len(set(listings)) > len(set(map(frozenset, listings))):
        checks.warn(
            "the pairs are matched by position, though their labels come in different orders"
        )
    for key, column in columns.items():
        columns[key] = checks.numeric(key, column).ravel()
        if len(columns[key]) != rows.shape[0]:
            raise checks.wrong_shape(key, columns[key], f"({rows.shape[0]},), one for each pair")
    states = rows.shape[1]
    for key, end in (("s_indices", states), ("a_indices", 2**31)):
        index = columns[key]
        bad = ~((index >= 0) & (index < end) & (index == np.round(index)))
        checks.refuse_any(bad, key, index, f"is {{}}; use whole numbers from 0 to {end - 1}")
    x, a = (columns[key].astype(int) for key in ("s_indices", "a_indices"))
    shape = states, int(a.max()) + 1
    check_memory("the state-action pairs", 40 * states * shape[1], "number the actions from 0")
    listed, table = np.zeros(shape), np.zeros(shape)
    np.add.at(listed, (x, a), 1)
    checks.refuse_any(listed > 1, "the pair ", listed, "is listed {} times; list it once")
    table[x, a] = columns[name]
    if np.shape(payoffs) == shape and min(shape) > 1 and (table.ravel() != columns[name]).any():
        checks.warn(
            f"{name} is read row by row, one for each pair; if it is a table [S, A], "
            f"give {name}[s_indices, a_indices]"
        )
    moves = coo_array(rows.values)
    array = Array.sparse(moves.data, (x[moves.row], a[moves.row], moves.col), (*shape, states))
    labelled = hasattr(transitions, "columns") and transitions.columns.is_unique
    labels = spelled(transitions.columns) if labelled else None
    return Array(array.values, [None, None, labels], ax.STANDARD), table, listed > 0
