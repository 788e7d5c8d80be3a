"""Which of a file's variables are the MDP, among whatever else was saved with them."""

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np

from dilated_jax.errors import InputError, unknown
from dilated_jax.mdps import checks
from dilated_jax.options import canonical
from dilated_jax.readers.forms import as_array

STARTS = ("initial_state_distrib", "isd", "initial_state_distribution", "initial_state_dist")
SETTINGS = ("horizon", "discount", "axes", "reward_axes")
VECTORS = ("start", "terminal_rewards", "layer_sizes", "s_indices", "a_indices")
PAID = {"rewards": "R reward reward_matrix r_mat", "losses": "loss", "costs": "C cost"}
# The arguments of `MDP`, and their other names. Of one entry, only the first found is read.
NAMES: list[dict[str, str]] = [
    {"transitions": "P T Q transition transition_matrix tx_mat", "next_states": ""},
    PAID,
    {"start": f"mu0 p0 d_0 d0 mu rho {' '.join(STARTS)}"},
    {"terminal_rewards": "h terminal_reward"},
    {"horizon": "H"},
    {"discount": "discount_factor gamma beta"},
    *({name: ""} for name in ("features", "available", *VECTORS[2:], *SETTINGS[2:])),
]
ARGUMENTS = [name for entry in NAMES for name in entry]
# These names often mean something else.
DOUBTFUL = {"horizon": "h", "discount": "beta", "terminal_rewards": "H"}


def arguments(stored: Mapping[str, Any], given: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The arguments of `MDP`, in which those `given` replace the file's, and notes."""
    left, found, notes = dict(stored), {}, []
    is_ours = "transitions" in map(canonical, stored)
    shape: tuple[int, ...] = ()  # the sizes that may be the number of states
    for entry in NAMES:
        if not (matches := _matches(entry, left, shape)):
            continue
        # A matrix is likelier a policy or values, if there are transitions with more axes too.
        name, key = min(matches, key=lambda m: m[0] == "transitions" and _is_matrix(left[m[1]]))
        if name in ("losses", "rewards") and {"losses", "rewards"} <= set(map(canonical, left)):
            raise InputError("holds both losses and rewards; keep one")
        value = left.pop(key)
        if given.keys() & {*entry, *(PAID if name == "reward_axes" else ())}:
            notes.append(f"the file's {key} is replaced by the argument")
            continue
        if name in SETTINGS:
            values = np.ravel(value).tolist()
            value = values[0] if len(values) == 1 else values
        elif name in VECTORS[2:] and 1 in getattr(value, "shape", ()):  # from MATLAB
            value = as_array(name, value).dense.ravel()
        elif name == "transitions":
            value = as_array(name, value)._replace(foreign=not is_ours)
        if name in ("transitions", "next_states"):
            shape = np.shape(value) if name == "next_states" else value.shape
            shape = tuple(size for size in shape if shape.count(size) > 1) or shape
        found[name] = value
        if canonical(key) != name:
            notes.append(f"{key} is read as {name}")
        if name == "terminal_rewards" and key == "h" and "costs" in found | given:
            checks.warn(
                "h is read as terminal rewards; if they are costs, give terminal_rewards=-h"
            )
        if key == DOUBTFUL.get(name):
            checks.warn(f"{key} is read as the {name}; if it is something else, give {name}")
    for key in left if is_ours else ():
        if canonical(key) not in found and difflib.get_close_matches(key, ARGUMENTS, cutoff=0.8):
            raise unknown("array", key, ARGUMENTS)
    if not shape:
        held = checks.some(list(stored))
        raise InputError(f"transitions is missing among {held}; add it, under that name or as P")
    if left:
        notes.append(f"these are not used: {checks.some(list(left), 40)}")
        checks.warn(f"{notes[-1]}. Name what belongs to the MDP like an argument of `MDP`")
    return found | given, notes


def payoffs(stored: Mapping[str, Any]) -> tuple[str, Any]:
    """What a second file pays: its "rewards", "costs" or "losses", or else its only array."""
    matches = _matches(PAID, stored, ()) or [("rewards", key) for key in stored if len(stored) == 1]
    if len({name for name, _ in matches}) != 1:
        raise InputError("exactly one array must be called rewards, R, costs, C or losses")
    name, key = matches[0]
    if left := [other for other in stored if other != key]:
        checks.warn(f"only {key} is read from the file of {name}, and not {checks.some(left, 40)}")
    return name, stored[key]


def _matches(
    entry: dict[str, str], stored: Mapping[str, Any], shape: tuple[int, ...]
) -> list[tuple[str, str]]:
    """An argument's own name wins over the others, and the exact spelling over another case."""
    titles = [(name, name) for name in entry]
    titles += [(name, title) for name, others in entry.items() for title in others.split()]
    return [
        (name, key)
        for name, title in titles
        for key in sorted(stored, key=lambda key: key != title)
        if canonical(key) == canonical(title)
        and (title == name or _could_be(name, stored[key], shape))
    ]


def _is_matrix(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 2


def _could_be(name: str, value: Any, shape: tuple[int, ...]) -> bool:
    """Whether a variable with a short, common name has the form of the argument `name`."""
    if isinstance(value, list) or hasattr(value, "tocoo"):
        return name not in SETTINGS
    value = np.asarray(value)
    if value.dtype.kind not in "fiubc":
        return value.dtype == object and name not in SETTINGS + VECTORS
    if name in SETTINGS:
        return value.size == 1 and (0 < value.item() <= 1 if name == "discount" else True)
    if name in VECTORS:
        is_vector = value.size in shape and value.size == max(value.shape, default=0) > 1
        return is_vector and (name != "start" or abs(value.sum() - 1) <= checks.ROW_ROUNDING)
    if name == "transitions":
        return value.ndim > 2 or (value.ndim == 2 and min(value.shape) > 1)
    return value.size > 1 or max(shape, default=1) == 1
