"""Which order the axes of transitions and payoffs have, and their tables in the standard one."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from dilated_jax.errors import InputError
from dilated_jax.mdps import checks
from dilated_jax.mdps.checks import checked_horizon
from dilated_jax.mdps.dynamics import Matrix
from dilated_jax.readers import axes as ax
from dilated_jax.readers.axes import (
    Array,
    Known,
    Labels,
    Order,
    aligned,
    fits,
    numbers,
    says_nothing,
    union,
)

USUAL = [*ax.CUSTOMS, *(("layer", *order) for order in ax.CUSTOMS), (*ax.ACTION_LAST, "layer")]
TABLES = ax.PAYOFF_AXES[:-1]


def of_transitions(array: Array, axes: Any, horizon: Any) -> tuple[Array, Order]:
    order = None if axes is None else ax.parse("axes", axes, ax.TRANSITION_AXES)
    if order and not {"state", "next"} <= set(order):
        raise InputError(f'axes = "{" ".join(order)}" must name both state and next')
    is_sparse = not isinstance(array.values, np.ndarray)
    if len(array.shape) == 2 and (len(order) == 3 if order else is_sparse):
        return _unstacked(array, order)
    if order:
        array = ax.named("axes", array, order)
    elif len(array.shape) in (3, 4):
        order = _evident(array, horizon)
    if not order or _kinship(array, order) < 0:
        expected = "[H, S, A, S] or [S, A, S]" if axes is None else "as long in state as in next"
        mend = advice(array, order) or "name another order with axes"
        if len(array.shape) == 2:
            mend = (
                "give a table [S, A] of next states as next_states, one row a state-action pair "
                "with s_indices and a_indices, and one row a transition to mdps.load"
            )
        raise checks.wrong_shape("transitions", array, f"{expected}; {mend}")
    return array, order


def labels_of(array: Array, order: Order) -> dict[str, Labels]:
    given = dict(zip(order, array.labels, strict=True))
    own = {axis: given[axis] or numbers(n) for axis, n in zip(order, array.shape, strict=True)}
    states = union([own["state"], given["next"]]) or own["state"]
    return {"action": ["0"]} | own | {"state": states, "next": states}


def matrices(array: Array, order: Order) -> list[Matrix]:
    """A matrix `[S·A, S]` for each layer that the array has."""
    table = aligned("transitions", array, order, labels_of(array, order), 0.0)
    table = ax.arrange(table, order, ax.TRANSITION_AXES)
    layers, states, actions, following = table.shape
    pairs = states * actions
    if isinstance(table, np.ndarray):
        return list(np.ascontiguousarray(table).reshape(layers, pairs, following))
    stacked = table.reshape((layers * pairs, following)).tocsr()
    stacked.eliminate_zeros()
    return [stacked[h * pairs : (h + 1) * pairs] for h in range(layers)]


def readings(array: Array) -> list[Order]:
    """The orders in which each row is a distribution or empty, the customary ones first."""
    orders = [order for order in USUAL if len(order) == len(array.shape)]
    orders = list(dict.fromkeys([*orders, *itertools.permutations(orders[0])] if orders else []))
    closest = max([0, *(_kinship(array, order) for order in orders)])
    return [o for o in orders if _kinship(array, o) == closest and _sums_to_one(array, o)]


def advice(array: Array, order: Order | None) -> str:
    others = [other for other in readings(array) if other != order]
    return f"its rows do sum to 1 with {ax.offer('axes', others[:4])}" if others else ""


def _evident(array: Array, horizon: Any) -> Order:
    """The one reading that fits; or of several, with a warning, the one that custom singles out."""
    standard = ax.TRANSITION_AXES[-len(array.shape) :]
    named = [
        order
        for order in itertools.permutations(standard)
        if all(name in (None, axis) for name, axis in zip(array.names, order, strict=True))
    ]
    if len(named) == 1:
        return named[0]
    fitting = [order for order in readings(array) if order in named]
    free = array.foreign or any(array.names) or not all(map(says_nothing, array.labels))
    if not free:  # the standard order is then what the user was told, so only a custom rivals it
        fitting = [order for order in fitting if order in USUAL]
    if len(standard) == 4:
        fitting = [o for o in fitting if horizon in (None, array.shape[o.index("layer")])]
    customary = [order for order in fitting if order in USUAL]
    if not fitting or not (free or standard in fitting):
        return max(named or [standard], key=lambda order: free and _kinship(array, order))
    chosen = fitting[0]
    others = rivals(array, chosen, fitting)
    if others and chosen != standard and len(customary) != 1:
        mend = ax.offer("axes", [chosen, *others])
        raise InputError(f"the order of the axes of transitions is ambiguous; give {mend}")
    if "layer" not in chosen:
        checked_horizon(horizon)  # so that its refusal does not come with a warning
    ax.warn_if_ambiguous("transitions", "axes", chosen, others)
    return chosen


def rivals(array: Array, chosen: Order, orders: list[Order]) -> list[Order]:
    """The orders in which `array` would say something else."""

    def differs(order: Order) -> bool:
        one, other = matrices(array, chosen), matrices(array, order)
        if len(one) != len(other) or one[0].shape != other[0].shape:
            return True
        return any((a != b).sum() for a, b in zip(one, other, strict=True))

    return [order for order in orders if order != chosen and differs(order)]


def _kinship(array: Array, order: Order) -> int:
    """How surely `order`'s state and next are the same states; negative if they cannot be."""
    i, j = order.index("state"), order.index("next")
    states, following = array.labels[i], array.labels[j]
    if states and following and not (says_nothing(states) and says_nothing(following)):
        shared = set(states) & set(following)
        if len(shared) == len(states) == len(following):
            return 2
        if shared and (array.names[i] or not all(map(str.isdigit, shared))):
            return 1
    return 0 if array.shape[i] == array.shape[j] or (following and array.names[j]) else -1


def _sums_to_one(array: Array, order: Order) -> bool:
    table = ax.arrange(array.values, order, ax.TRANSITION_AXES)
    if isinstance(table, np.ndarray):
        sums = table.sum(-1, where=~np.isnan(table))
    else:
        sums = table.reshape((-1, table.shape[-1])).sum(1).reshape(table.shape[:-1])
    sums = sums[: max(1, len(sums) - 1)]
    full = np.abs(sums - 1) <= checks.ROW_ROUNDING
    return bool(full.any() and (full | (sums == 0)).all())


def _unstacked(array: Array, order: Order | None) -> tuple[Array, Order]:
    """One matrix with a row for each state-action pair."""
    pairs, states = array.shape
    if pairs % states or order not in (None, ax.STANDARD, ax.BY_ACTION):
        expected = "[S·A, S] with next as its last axis, or come with s_indices and a_indices"
        raise checks.wrong_shape("transitions", array, expected)
    if order is None and min(states, pairs // states) > 1:
        checks.warn(
            "the order of the rows of transitions is ambiguous; they are read state by state, as "
            'axes="state action next". Give that, or axes="action state next" for stacked actions'
        )
    order = order or ax.STANDARD
    shape = [-1 if axis == "action" else states for axis in order]
    return Array(array.values.reshape(shape), [None, None, array.labels[1]], order), order


def of_payoffs(
    name: str, array: Array, axes: Any, known: Known, moves: Order = (), foreign: bool = False
) -> tuple[Array, Order]:
    """`moves` is the order of the transitions, which payoffs of their shape share."""
    sizes = f"with (H, S, A) = {tuple(len(known[axis]) for axis in TABLES[1:])}"
    if axes is not None or (array.names and all(array.names)):
        order = ax.parse("reward_axes", array.names if axes is None else axes, ax.PAYOFF_AXES)
        array = ax.named("reward_axes", array, order)
        if not fits(array, order, known):
            raise checks.wrong_shape(name, array, f"[{', '.join(order)}], {sizes}")
        return array, order
    expected = [TABLES[-max(2, len(array.shape)) :], *[moves] * (len(moves) > 2)]
    if len(known["state"]) > 1 and (foreign or moves != ax.TRANSITION_AXES[-len(moves) :]):
        expected.reverse()
    rivals = dict.fromkeys([*expected, ax.STANDARD, ax.TRANSITION_AXES])
    fitting = [order for order in rivals if fits(array, order, known)]
    if fitting and fitting[0] in expected:
        order = fitting[0]
        others = [other for other in fitting[1:] if order != moves or other in expected]
        if moves and len(known["state"]) > 1:
            ax.warn_if_ambiguous(name, "reward_axes", order, others)
        return array, order
    bare = array.squeezed() if len(array.shape) == 2 else array
    orders = itertools.permutations(("state", "action", "next", "layer"), len(bare.shape))
    likely = [o for o in orders if ("state" in o or o == ("next",)) and fits(bare, o, known)]
    likely = [o for o in likely if "layer" not in o] or likely
    likely = [o for o in likely if o[0] != "next" or "state" not in o] or likely
    if len(likely) == 1 and (any(bare.names) or not all(map(says_nothing, bare.labels))):
        return bare, likely[0]
    mend = f"; it fits {ax.offer('reward_axes', fitting or likely)}" if likely else ""
    raise checks.wrong_shape(name, array, f"[S, A], [H, S, A] or [K, H, S, A], {sizes}{mend}")


def payoff_table(name: str, array: Array, order: Order, known: Known) -> Any:
    """The table `[K, L, S, A, S]`, with length 1 along the axes that it does not depend on."""
    table = ax.arrange(aligned(name, array, order, known, np.nan), order, ax.PAYOFF_AXES)
    if "layer" in order and table.shape[1] != len(known["layer"]):
        raise checks.wrong_shape(name, array, "as long in layer as the horizon")
    return table


def left_out(table: Any, *index: Any) -> np.ndarray:
    """For which of the moves k, h, x, a and y a sparse standard table has no entry."""
    marks = Array.sparse(np.ones(table.nnz), table.coords, table.shape).values
    return np.flatnonzero(lookup(marks)(*index) == 0)


def lookup(table: Any) -> Callable[..., np.ndarray]:
    """A function from arrays k, h, x, a and y to the entries of a standard table."""
    matrix = table.reshape((-1, table.shape[-1]))
    matrix = matrix if isinstance(matrix, np.ndarray) else matrix.tocsr()

    def at(*index: Any) -> np.ndarray:
        rows = np.ravel_multi_index(index[:-1], table.shape[:-1], mode="wrap")
        return matrix[rows, index[-1] % table.shape[-1]] if len(rows) else np.zeros(0)

    return at
