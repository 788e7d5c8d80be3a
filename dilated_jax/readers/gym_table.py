"""A `P` table of any make, checked and flattened to a list of outcomes."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from dilated_jax.errors import InputError
from dilated_jax.mdps.dynamics import entries
from dilated_jax.mdps.finite import MDP
from dilated_jax.readers.forms import as_array
from dilated_jax.readers.orders import readings
from dilated_jax.readers.outcomes import Outcomes

FORM = "(probability, next state, reward, terminated)"


def plain(value: Any) -> Any:
    """A state or an action as a hashable value without NumPy types."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return tuple(map(plain, value)) if isinstance(value, list | tuple) else value


def is_array(table: Any) -> bool:
    """Whether `table` holds probabilities alone, where another would hold outcomes."""
    for _ in range(3):
        if hasattr(table, "tocoo") or getattr(table, "dtype", np.dtype(object)).kind != "O":
            return len(table.shape) <= 3
        if not isinstance(table, list | np.ndarray) or not len(table):
            return False
        table = table[0]
    return isinstance(table, Real)


def read_table(table: Any) -> Outcomes:
    """`table[state][action]` lists the outcomes; both levels may be dictionaries or lists."""
    by_state = {plain(x): dict(_items(row, f"P[{x!r}]")) for x, row in _items(table, "P")}
    states = _numbering(by_state)
    actions = _numbering(plain(a) for row in by_state.values() for a in row)
    flat = []
    for state, row in by_state.items():
        for action, listed in row.items():
            place = f"P[{state!r}][{action!r}]"
            for chance, following, reward, done in _outcomes(listed, place):
                if following not in states and not done:
                    states[following] = len(states)
                y = states.get(following, states[state])
                flat.append((states[state], actions[plain(action)], y, chance, reward, done))
    if not flat:
        raise InputError(f"P lists no outcome; P[state][action] must be a list of {FORM}")
    names, moves = list(states), list(actions)

    def where(i: int) -> str:
        return f"P[{names[flat[i][0]]!r}][{moves[flat[i][1]]!r}]"

    columns: Any = list(map(np.array, zip(*flat, strict=True)))
    return Outcomes(names, moves, *columns, place=where, scale=columns[4])  # type: ignore[misc]


def read_array_table(holder: Any, moves: Any, rewards: Any) -> Outcomes:
    """Arrays of transitions and rewards, and the `is_terminal` of rlberry if there is one."""
    if rewards is None:
        raise InputError("P is an array, but no R is beside it; give both to dilated_jax.MDP")
    moves, rewards = as_array("P", moves)._replace(foreign=True), as_array("R", rewards, -np.inf)
    order = next(iter(readings(moves)), None) if not all(moves.names) else moves.names
    # Where the shape allows several orders, the steps of the environment show a wrong choice.
    axes = order if hasattr(holder, "step") else None
    reward_axes = {1: "state", 3: order}.get(len(rewards.shape))
    mdp = MDP(moves, rewards=rewards, horizon=2, axes=axes, reward_axes=reward_axes)
    low, high = mdp.reward_range or (0, 1)
    pair, y, chance = entries(mdp.dynamics.layers[0])
    means = mdp.losses[0, 0].ravel()[pair]
    paid = high - np.stack([means, mdp.noise.losses[0, 0] if mdp.noise else means]) * (high - low)
    paid[np.abs(paid) < 1e-14 * (high - low)] = 0
    kept = slice(None) if mdp.available is None else mdp.available[0].ravel()[pair]
    (x, a), (scale, paid) = np.divmod(pair[kept], mdp.actions), paid[:, kept]
    is_terminal = getattr(holder, "is_terminal", None)
    last = [callable(is_terminal) and bool(is_terminal(state)) for state in range(mdp.states)]
    columns = x, a, y[kept], chance[kept], paid, np.array(last)[x]
    return Outcomes(range(mdp.states), range(mdp.actions), *columns, lambda _: "P", scale=scale)


def _items(level: Any, place: str) -> Any:
    if isinstance(level, Mapping):
        return level.items()
    if level is None or isinstance(level, list | tuple | np.ndarray):
        return enumerate(() if level is None else level)
    raise InputError(f"{place} is {level!r:.60}; P[state][action] must be a list of {FORM}")


def _numbering(labels: Any) -> dict[Any, int]:
    distinct = list(dict.fromkeys(labels))
    if all(isinstance(label, Integral) for label in distinct):
        distinct.sort()
    return {label: number for number, label in enumerate(distinct)}


def _outcomes(listed: Any, place: str) -> list[tuple[float, Any, float, bool]]:
    if listed is None:
        return []
    try:
        if not isinstance(listed, Mapping) and len(listed) and isinstance(listed[0], Real):
            listed = [listed]
        result = []
        for chance, following, reward, *flags in listed:
            if len(flags) > 1 or (flags and flags[0] not in (0, 1)) or _is_flag(reward, flags):
                raise ValueError
            hash(following := plain(following))
            result.append((float(chance), following, float(reward), bool(flags and flags[0])))
    except (TypeError, ValueError):
        raise InputError(
            f"{place} is {listed!r:.80}; it must be a list of {FORM}, where the last is optional"
        ) from None
    return result


def _is_flag(reward: Any, flags: list[Any]) -> bool:
    """Whether the reward's place holds the flag, and the flag's place something else."""
    return isinstance(reward, bool) and not (flags and isinstance(flags[0], bool | np.bool_))
