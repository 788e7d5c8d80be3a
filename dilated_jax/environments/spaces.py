"""Between Gymnasium's observations and actions, and a learner's states and actions."""

import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from dilated_jax.errors import InputError
from dilated_jax.mdps import checks
from dilated_jax.stepping.discoveries import checked_mask


class Numbering:
    """The members of a finite space, numbered from 0 with the last part changing fastest."""

    def __init__(self, space: Any, what: str, mend: str) -> None:
        self.space, self.what = space, what
        try:
            self.ranges = _ranges(space)
        except TypeError:
            raise InputError(f"the {what} space {space} cannot be numbered; {mend}") from None
        self.size = math.prod(map(len, self.ranges))

    def number(self, member: Any) -> int:
        number = 0
        try:
            for part, values in zip(_parts(self.space, member), self.ranges, strict=True):
                number = number * len(values) + values.index(part)
        except (ValueError, TypeError, KeyError):
            raise InputError(
                f"the {self.what} {member!r} is outside the environment's space, {self.space}"
            ) from None
        return number

    def member(self, number: int) -> Any:
        parts = []
        for values in reversed(self.ranges):
            number, place = divmod(number, len(values))
            parts.append(values[place])
        return _joined(self.space, parts)

    def mask(self, mask: Any) -> np.ndarray:
        """From one mask over all members, or Gymnasium's tuple of one for each part."""
        if isinstance(mask, tuple) and len(mask) == len(self.ranges) and np.ndim(mask[0]) == 1:
            mask = functools.reduce(np.multiply.outer, map(np.asarray, mask)).ravel()
        return checked_mask(mask, self.size)


def _ranges(space: Any) -> list[range]:
    from gymnasium import spaces

    if isinstance(space, spaces.Discrete):
        return [range(int(space.start), int(space.start + space.n))]
    if isinstance(space, spaces.MultiDiscrete):
        ends = zip(space.start.ravel().tolist(), space.nvec.ravel().tolist(), strict=True)
        return [range(start, start + size) for start, size in ends]
    if isinstance(space, spaces.MultiBinary):
        return [range(2)] * math.prod(space.shape)
    if isinstance(space, spaces.Tuple | spaces.Dict):
        return [values for key in _keys(space) for values in _ranges(space[key])]
    raise TypeError


def _keys(space: Any) -> Any:
    return space.spaces if isinstance(space.spaces, dict) else range(len(space.spaces))


def _parts(space: Any, member: Any) -> list[Any]:
    if space.shape is not None:
        return [member] if type(member) is int else np.ravel(member).tolist()
    if len(member) != len(space):
        raise ValueError
    return [part for key in _keys(space) for part in _parts(space[key], member[key])]


def _joined(space: Any, parts: list[int]) -> Any:
    """A member, from its parts in reverse order, which are used up."""
    if space.shape == ():
        return parts.pop()
    if space.shape is not None:
        values = [parts.pop() for _ in range(math.prod(space.shape))]
        return np.array(values, space.dtype).reshape(space.shape)
    members = {key: _joined(space[key], parts) for key in _keys(space)}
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
