"""Between Gymnasium's observations and actions, and a learner's states and actions."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from dilated_jax.errors import InputError
from dilated_jax.mdps import checks
from dilated_jax.stepping.episode import WHOLE


class Numbering:
    """The members of a finite space, numbered from 0 with the last part changing fastest.

    `without` is a key of a `Dict` that does not count.
    """

    def __init__(self, space: Any, what: str, mend: str, without: str | None = None) -> None:
        if without:
            space = type(space)([item for item in space.items() if item[0] != without])
        self.space, self.what, self.without = space, what, without
        try:
            parts = _ranges(space)
        except TypeError:
            raise InputError(f"the {what} space {space} cannot be numbered; {mend}") from None
        self.paths, self.ranges = list(parts), list(parts.values())
        self.size, self.order = math.prod(map(len, self.ranges)), list(range(len(parts)))
        self.scalar = space.shape == ()

    def parts(self) -> list[list]:
        """Each part's place in a member, and its first and last value, from slowest to fastest."""
        return [[self.paths[i], self.ranges[i][0], self.ranges[i][-1]] for i in self.order]

    def reorder(self, parts: list[list]) -> None:
        """Let `number` take the parts in this order: equal `Dict`s may differ in theirs."""
        self.order = [self.paths.index(path) for path, *_ in parts]

    def number(self, member: Any) -> int:
        try:
            if self.scalar and isinstance(member, WHOLE):
                return self.ranges[0].index(int(member))
            kept = {key: member[key] for key in self.space} if self.without else member
            values, number = _values(self.space, kept), 0
            if len(values) != len(self.ranges):
                raise ValueError
            for i in self.order:
                number = number * len(self.ranges[i]) + self.ranges[i].index(values[i])
        except (ValueError, TypeError, KeyError, IndexError):
            raise InputError(
                f"the {self.what} {member!r} is outside the environment's space, {self.space}"
            ) from None
        return number

    def member(self, number: int) -> Any:
        if self.scalar:
            return self.ranges[0][number]
        parts = []
        for values in reversed(self.ranges):
            number, place = divmod(number, len(values))
            parts.append(values[place])
        return _joined(self.space, parts)


def _ranges(space: Any, path: str = "") -> dict[str, range]:
    """In Python's integers, since a space's own type may be too narrow for its end."""
    from gymnasium import spaces

    if isinstance(space, spaces.Discrete):
        return {path: range(int(space.start), int(space.start) + int(space.n))}
    if isinstance(space, spaces.Tuple | spaces.Dict):
        inner = (_ranges(space[key], f"{path}[{key!r}]") for key in keys(space))
        return {place: values for ranges in inner for place, values in ranges.items()}
    if isinstance(space, spaces.MultiDiscrete):
        ends = list(zip(space.start.ravel().tolist(), space.nvec.ravel().tolist(), strict=True))
    elif isinstance(space, spaces.MultiBinary):
        ends = [(0, 2)] * math.prod(space.shape)
    else:
        raise TypeError
    return {f"{path}[{i}]": range(start, start + size) for i, (start, size) in enumerate(ends)}


def keys(space: Any) -> Any:
    return space.spaces if isinstance(space.spaces, dict) else range(len(space.spaces))


def _values(space: Any, member: Any) -> list[Any]:
    if space.shape is not None:
        return [member] if type(member) is int else np.ravel(member).tolist()
    if len(member) != len(space):
        raise ValueError
    return [value for key in keys(space) for value in _values(space[key], member[key])]


def _joined(space: Any, parts: list[int]) -> Any:
    """A member, from its parts in reverse order, which are used up."""
    if space.shape == ():
        return parts.pop()
    if space.shape is not None:
        values = [parts.pop() for _ in range(math.prod(space.shape))]
        return np.array(values, space.dtype).reshape(space.shape)
    members = {key: _joined(space[key], parts) for key in keys(space)}
    return members if isinstance(space.spaces, dict) else tuple(members.values())


def pair_features(features: Any, actions: int) -> Float[np.ndarray, "A d"]:
    """A state's own features `[k]` give each action a block of its own."""
    name = "features(observation)"
    features = checks.numeric(name, features)
    if features.shape[:-1] not in ((), (actions,)) or not features.ndim:
        raise checks.wrong_shape(name, features, f"[d], or [A, d] with A = {actions}")
    features = checks.unit_norm(name, features)
    if features.ndim == 2:
        return features
    return (np.eye(actions)[:, :, None] * features).reshape(actions, -1)
