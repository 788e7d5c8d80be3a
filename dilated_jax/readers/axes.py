"""Arrays whose axes may have names and labels: their orders, and matching them by label."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dilated_jax.errors import InputError, unknown
from dilated_jax.limits import check_memory
from dilated_jax.mdps import checks
from dilated_jax.readers.cells import meaning

Order = tuple[str, ...]

TRANSITION_AXES = ("layer", "state", "action", "next")
PAYOFF_AXES = ("table", *TRANSITION_AXES)
STANDARD = TRANSITION_AXES[1:]
BY_ACTION = ("action", "state", "next")
ACTION_LAST = ("state", "next", "action")
CUSTOMS: dict[Order, str] = {
    STANDARD: "QuantEcon and rlberry",
    BY_ACTION: "pymdptoolbox",
    ACTION_LAST: "MATLAB and R",
}
# The axes of `MDP.transitions` and `MDP.losses`, as arguments of `MDP`.
LAYERED: dict[str, Any] = {"axes": TRANSITION_AXES, "reward_axes": PAYOFF_AXES[:-1]}
Labels = list[str]
Known = Mapping[str, Labels]  # the labels of the axes "layer", "state", "action" and "next"


class Array(NamedTuple):
    values: Any  # a NumPy array or a SciPy `coo_array`
    labels: Sequence[list[str] | None]  # along each axis, where known
    names: Sequence[str | None]  # of each axis, where known
    foreign: bool = False  # whether it was saved for another tool, in any order of axes

    @staticmethod
    def plain(values: Any) -> "Array":
        return Array(values, [None] * values.ndim, [None] * values.ndim)

    @staticmethod
    def sparse(values: np.ndarray, coords: Any, shape: Sequence[int]) -> "Array":
        from scipy.sparse import coo_array

        return Array.plain(coo_array((values, tuple(coords)), shape=tuple(shape)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def dense(self) -> np.ndarray:
        if isinstance(self.values, np.ndarray):
            return self.values
        check_memory("a dense table", 8 * math.prod(self.shape), "make it smaller")
        return self.values.toarray()

    def squeezed(self) -> "Array":
        """Without the spare axes of length 1 that MATLAB and data frames give to vectors."""
        kept = [axis for axis, size in enumerate(self.shape) if size > 1] or [0]
        labels, names = [self.labels[i] for i in kept], [self.names[i] for i in kept]
        return Array(self.values.reshape([self.shape[i] for i in kept]), labels, names)


def called(titles: Iterable[Any]) -> list[str | None]:
    """The axes that these titles stand for. A title that is used twice says nothing."""
    names = [meaning(str(title)) for title in titles]
    return [name if name in PAYOFF_AXES and names.count(name) == 1 else None for name in names]


def parse(key: str, text: Any, known: Order) -> Order:
    if isinstance(text, list | tuple):
        text = " ".join(map(str, text))
    words = re.findall(r"[^\s,;\[\]()]+", str(text).lower())
    order = tuple(re.sub(r"^next[_-]?state$", "next", word.removesuffix("s")) for word in words)
    for word, name in zip(words, order, strict=True):
        if name not in known:
            raise InputError(f"{key}: {unknown('axis', word, known)}")
        if order.count(name) > 1:
            raise InputError(f"{key} names {name!r} twice; the state that follows is 'next'")
    return order


def named(key: str, array: Array, order: Order) -> Array:
    """`array`, with the axes that the user's argument `key` gives it."""
    if len(array.shape) > len(order) == len(array.squeezed().shape):
        array = array.squeezed()
    if len(array.shape) != len(order):
        raise InputError(
            f'{key} = "{" ".join(order)}" names {len(order)} axes, '
            f"but the array has shape {array.shape}; name each axis once"
        )
    return array._replace(names=order)


def arrange(table: Any, order: Order, target: Order) -> Any:
    """`table` with the axes of `target`; those that it lacks have length 1."""
    shape = [table.shape[order.index(name)] if name in order else 1 for name in target]
    return table.transpose([order.index(name) for name in target if name in order]).reshape(shape)


def offer(key: str, orders: Iterable[Order]) -> str:
    """The settings of `key` that a message proposes."""
    return " or ".join(
        f'{key}="{" ".join(order)}"' + (f" (as in {CUSTOMS[order]})" if order in CUSTOMS else "")
        for order in orders
    )


def warn_if_ambiguous(name: str, key: str, chosen: Order, others: list[Order]) -> None:
    if others:
        checks.warn(
            f"the order of the axes of {name} is ambiguous; it is read as "
            f'{key}="{" ".join(chosen)}". Give that, or {offer(key, others)}'
        )


def spelled(labels: Iterable[Any]) -> Labels:
    """1, 1.0 and "1" are one label."""
    return [str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in labels]


def numbers(size: int) -> Labels:
    return list(map(str, range(size)))


def says_nothing(labels: Labels | None) -> bool:
    """The labels that pandas gives by default may be meant as mere positions."""
    return labels is None or labels == numbers(len(labels))


def union(lists: Sequence[Labels | None]) -> Labels | None:
    """The labels of an axis that several arrays share, in the order in which they are met."""
    given = [labels for labels in lists if labels is not None]
    if len({len(labels) for labels in given}) == 1 and any(map(says_nothing, given)):
        plain = numbers(len(given[0]))
        return next((labels for labels in given if set(labels) != set(plain)), plain)
    related = (labels for labels in given if not set(labels).isdisjoint(given[0]))
    return list(dict.fromkeys(label for labels in related for label in labels)) or None


def fits(array: Array, order: Order, known: Known) -> bool:
    """Whether each axis can be the one that `order` says: by its name, labels or length."""
    if len(order) != len(array.shape):
        return False
    for axis, size, labels, name in zip(order, array.shape, array.labels, array.names, strict=True):
        words = {label for label in labels or () if not label.isdigit()}
        homes = [other for other in known if words and not words.isdisjoint(known[other])]
        if labels and not words and set(labels) != set(numbers(size)):  # numbers used as names
            homes = [other for other in known if set(labels) == set(known[other])]
        if name not in (None, axis) or (homes and not name and axis not in homes):
            return False
        if not (axis not in known or size == len(known[axis]) or homes or (name and labels)):
            return False
    return True


def reindexed(name: str, array: Array, targets: Sequence[Labels | None], missing: float) -> Any:
    """The values, in the order of `targets` along each axis that has labels."""
    values = array.values
    for axis, (labels, target) in enumerate(zip(array.labels, targets, strict=True)):
        if labels is None or target is None or labels == target:
            continue
        index = {label: position for position, label in enumerate(target)}
        if strange := [label for label in labels if label not in index]:
            unrelated = len(strange) == len(labels)
            if len(labels) != len(target) or not (unrelated or says_nothing(labels)):
                raise InputError(f"{name}: {unknown('label', strange[0], target[:50])}")
            if not (unrelated and says_nothing(labels)):
                checks.warn(
                    f"the labels {checks.some(labels, 4)} of {name} are not "
                    f"{checks.some(target, 4)}, and are matched by position; spell them alike"
                )
            continue
        where = np.array([index[label] for label in labels])
        shape = (*values.shape[:axis], len(target), *values.shape[axis + 1 :])
        if isinstance(values, np.ndarray):
            values, old = np.full(shape, missing), values
            values[(slice(None),) * axis + (where,)] = old
        else:
            coords = [where[c] if i == axis else c for i, c in enumerate(values.coords)]
            values = Array.sparse(values.data, coords, shape).values
    return values


def aligned(name: str, array: Array, order: Order, known: Known, missing: float) -> Any:
    """Numbered layers are put in order, whatever they count from."""
    targets = [known.get(axis) for axis in order]
    if "layer" in order and (layers := array.labels[order.index("layer")]):
        named = known["layer"] if set(known["layer"]) == set(layers) else layers
        counted = all(label.isdigit() for label in layers)
        targets[order.index("layer")] = sorted(layers, key=int) if counted else named
    return reindexed(name, array, targets, missing)


def names_of(labels: Sequence[Any], sink: bool) -> tuple[str, ...] | None:
    names = list(map(str, labels))
    if says_nothing(names):
        return None
    if len(set(names)) < len(names):
        names = list(map(repr, labels))
    end = "end"
    while end in names:
        end += "'"
    return (*names, end) if sink else tuple(names)
