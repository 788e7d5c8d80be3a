"""Masks of actions: where environments put them, and the forms that they take."""

import contextlib
import functools
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from dilated_jax.environments.gym import wrappers
from dilated_jax.environments.spaces import Numbering, keys
from dilated_jax.errors import InputError
from dilated_jax.stepping.discoveries import checked_mask

KEY, METHOD = "action_mask", "action_masks"
LOOKALIKE = re.compile(r"action.?mask|(legal|valid|admissible|allowed|avail\w*).?(action|move)")
MEND = "give mask=, a function of the observation and info that gives a boolean for each action"

Mask = Bool[np.ndarray, "A"]


class Masks:
    """The actions that an environment allows, by the user's `function` or by its own masks."""

    def __init__(self, env: Any, actions: Numbering, function: Callable | None) -> None:
        from gymnasium import ActionWrapper

        if function is not None and not callable(function):
            raise InputError(f"mask is {function!r:.60}; {MEND}")
        self.actions, self.function = actions, function
        self.owner, self.translated = None, False  # of the method; whether a wrapper maps actions
        for layer in () if function else wrappers(env):
            if METHOD in dir(layer):
                self.owner = layer
                break
            self.translated |= isinstance(layer, ActionWrapper)
        # The method's answer in each state, for as long as it has depended on the state alone.
        self.answers: dict[int, Mask] | None = {}

    def __call__(self, state: Any, observation: Any, info: Any, live: bool) -> Mask | None:
        """`live` means that the environment is known to stand at this observation."""
        if self.function is not None:
            mask = self.function(observation, info)
            return None if mask is None else read(self.actions, mask, joint=True)
        mask = None
        for place in (info, observation):
            if isinstance(place, dict) and place.get(KEY) is not None:
                given = read(self.actions, place[KEY])
                mask = given if mask is None else mask & given
        return self._ask(state, live) if mask is None and self.owner is not None else mask

    def _ask(self, state: Any, live: bool) -> Mask | None:
        if self.translated:
            raise InputError(f"{METHOD}() lies under a wrapper that changes the actions; {MEND}")
        answers = self.answers if isinstance(state, int) else None
        if answers and not live and state in answers:
            return answers[state]
        mask = getattr(self.owner, METHOD)
        if (mask := mask() if callable(mask) else mask) is None:
            return None
        mask = read(self.actions, mask)
        if live and answers is not None and (answers.setdefault(state, mask) != mask).any():
            self.answers = None
        return mask

    def warn_of_unread(self, env: Any, observation: Any, info: Any) -> None:
        shown = [str(x) for place in (info, observation) if isinstance(place, dict) for x in place]
        names = shown + [x for layer in wrappers(env) for x in dir(layer) if x[0] != "_"]
        unread = [x for x in names if LOOKALIKE.search(x.lower())] + ["mask"] * ("mask" in shown)
        if unread and self.function is None and self.owner is None and KEY not in shown:
            message = f"{unread[0]!r} is not read, so any action may be played; {MEND}"
            warnings.warn(message, stacklevel=3)


def read(actions: Numbering, mask: Any, joint: bool = False) -> Mask:
    """A mask in any of its forms. `joint` decides for one entry an action, if that form fits."""
    sizes = tuple(map(len, actions.ranges))
    if actions.space.shape == () and _is_flat(mask, actions.size):
        return checked_mask(mask, actions.size)
    readings = []
    if not isinstance(mask, tuple) or np.isscalar(next(iter(mask), 0)):
        with contextlib.suppress(ValueError):
            if np.shape(mask) in ((actions.size,), sizes):
                readings.append(checked_mask(np.ravel(mask), actions.size, empty=True))
    if not (joint and readings and np.ndim(mask) == 1):
        for split in (_as_sampled, _one_a_part):
            with contextlib.suppress(ValueError, TypeError, KeyError):
                parts = zip(split(actions.space, mask, sizes), sizes, strict=True)
                each = [checked_mask(part, size, empty=True) for part, size in parts]
                readings.append(functools.reduce(np.logical_and.outer, each).ravel())
    if not readings:
        raise InputError(f"the mask {mask!r:.200} does not fit {actions.space}; {MEND}")
    if any((reading != readings[0]).any() for reading in readings):
        raise InputError(
            f"the mask {mask!r:.200} has two readings for {actions.space}: an entry for each joint "
            f"action, or a mask for each part; for the first, {MEND}, and for the second let that "
            "function give a tuple of the parts' masks"
        )
    return checked_mask(readings[0], actions.size)


def _is_flat(mask: Any, size: int) -> bool:
    return mask.shape == (size,) if isinstance(mask, np.ndarray) else isinstance(mask, list)


def _one_a_part(space: Any, mask: Any, sizes: tuple[int, ...]) -> Any:
    """In a sequence, or end to end as sb3-contrib has them."""
    if isinstance(mask, Mapping):
        raise TypeError
    if len(mask) == sum(sizes) and np.ndim(mask[0]) == 0:
        return np.split(np.asarray(mask), np.cumsum(sizes)[:-1])
    return mask


def _as_sampled(space: Any, mask: Any, *_: Any) -> list[Any]:
    """The parts' masks, from the form that `space.sample(mask)` takes."""
    from gymnasium import spaces

    if mask is None:
        return [np.ones(len(values)) for values in Numbering(space, "action", "").ranges]
    if isinstance(space, spaces.Discrete):
        return [mask]
    if isinstance(space, spaces.MultiBinary):  # 0 and 1 fix a bit, and 2 leaves it free
        bits = np.asarray(mask)
        if bits.shape != space.shape or bits.dtype == bool:
            raise ValueError
        return [{0: [1, 0], 1: [0, 1], 2: [1, 1]}[bit] for bit in bits.ravel().tolist()]
    names = range(len(space.nvec)) if isinstance(space, spaces.MultiDiscrete) else keys(space)
    if len(mask) != len(names) or isinstance(space, spaces.Dict) != isinstance(mask, Mapping):
        raise ValueError
    return [part for name in names for part in _as_sampled(space[name], mask[name])]
