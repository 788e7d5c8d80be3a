"""A user's episode, checked and brought to the H losses that a learner takes."""

import math
from typing import Any

import numpy as np

from dilated_jax.errors import InputError
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.problem import Problem
from dilated_jax.mdps import checks

WHOLE = int, np.integer
PLAIN_WHOLE, PLAIN_REAL = {int, np.int64}, {int, float, np.float64}


def index(name: str, value: Any, size: int) -> int:
    if isinstance(value, WHOLE) and 0 <= value < size:
        return int(value)
    values = _indices(name, checks.numeric(name, value), size)
    if values.size > 1:
        raise checks.wrong_shape(name, values, "one number")
    return values.item()


def own_states(problem: Problem, h: Any) -> Any:
    """How many states the user may name in layer `h`. The one for ended episodes is ours."""
    return problem.layer_sizes[h] if problem.reward_range is None else problem.states - 1


def checked_episode(
    problem: Problem, states: Any, actions: Any, losses: Any, rewards: Any
) -> tuple[list, list[int], list[float]]:
    """The states, actions and payoffs, which are fewer than H if the episode ended early."""
    name, paid = _payoffs(problem, losses, rewards)
    if not _plainly_right(problem, states, actions, paid):
        states, actions, paid = _checked(
            problem, {"states": states, "actions": actions, name: paid}
        )
    anywhere = len(problem.start_states) == own_states(problem, 0) if problem.states else True
    if not anywhere and states[0] not in problem.start_states:
        raise InputError(
            f"the episode began in state {states[0]}, which the Problem rules out; "
            'give the Problem its `start` distribution, or start="unknown"'
        )
    if problem.available is not None:
        available = map(np.asarray(problem.available).item, range(len(states)), states, actions)
        if not all(allowed := list(available)):
            reason = "is {}, which is unavailable in that state; play what `act` returns"
            checks.refuse_any(~np.array(allowed), "actions", np.array(actions), reason)
    return list(states), list(actions), list(paid)


def _plainly_right(problem: Problem, x: Any, a: Any, paid: Any) -> bool:
    """Lists of numbers in range. NumPy's checks would take longer than a small task's steps."""
    least, most = problem.reward_range or (0, 1)
    fewest = 1 if problem.reward_range else problem.horizon
    return (
        problem.states > 0
        and {type(x), type(a), type(paid)} <= {list, tuple}
        and fewest <= len(x) == len(a) == len(paid) <= problem.horizon
        and PLAIN_WHOLE.issuperset(map(type, (*x, *a)))
        and PLAIN_REAL.issuperset(map(type, paid))
        and min(*x, *a) >= 0
        and max(x) < (problem.states - 1 if problem.reward_range else min(problem.layer_sizes))
        and max(a) < problem.actions
        and least <= min(paid) <= max(paid) <= most
        and not math.isnan(sum(paid))
    )


def _checked(problem: Problem, given: dict[str, Any]) -> tuple[list, list[int], list[float]]:
    arrays = {name: checks.numeric(name, value) for name, value in given.items()}
    for name, array in arrays.items():
        if array.shape[1:] == (1,) and (name != "states" or problem.states):
            arrays[name] = array[:, 0]
    _check_shapes(problem, arrays)
    x, a, paid = arrays.values()
    if problem.states:
        x = _indices("states", x, np.array(own_states(problem, slice(len(x))))).tolist()
    else:
        checks.finite("states", x)
    if problem.reward_range is None:
        paid = checks.unit_interval("losses", paid)
    else:
        (least, most), (low, high) = problem.reward_range, _scale(problem.reward_range)
        slack = checks.VALUE_ROUNDING * (high - low)
        outside = (checks.finite("rewards", paid) < least - slack) | (paid > most + slack)
        reason = f"is {{}}, outside reward_range = ({least:g}, {most:g}); widen that range"
        checks.refuse_any(outside, "rewards", paid, reason)
        paid = paid.clip(low, high)
    return list(x), _indices("actions", a, problem.actions).tolist(), paid.tolist()


def completed(problem: Problem, x: list, a: list[int], paid: list[float]) -> Trajectory:
    """With H actions. The steps after an end are in a state where nothing is paid."""
    rest = problem.horizon - len(x)
    end = problem.states - 1 if problem.states else np.zeros(problem.state_shape)
    losses: Any = np.array(paid + [0.0] * rest, float)
    if problem.reward_range is not None:
        low, high = _scale(problem.reward_range)
        losses = (high - losses) / (high - low)
    states: Any = np.array(x + [end] * rest, np.int32 if problem.states else float)
    actions: Any = np.array(a, np.int32)
    return Trajectory(states, actions, losses)


def _scale(reward_range: tuple[float, float]) -> tuple[float, float]:
    """It includes 0, which is what every step after an end pays."""
    return min(reward_range[0], 0), max(reward_range[1], 0)


def check_moves(problem: Problem, trajectory: Trajectory) -> None:
    """A sparse MDP has nowhere to count a move that it cannot make."""
    if problem.slots is None or problem.reward_range is not None:
        return
    successors, pairs, overflow = map(np.asarray, problem.slots)
    x, a, y = trajectory.states[:-1], trajectory.actions[:-1], trajectory.states[1:, None]
    h = np.arange(len(x)) * (len(successors) > 1)
    found = (successors[h, :, x, a] == y).any(1)
    found |= ((pairs[h] == (x * problem.actions + a)[:, None]) & (overflow[h] == y)).any(1)
    reason = "is {}, which the MDP cannot reach from the step before; check the MDP"
    checks.refuse_any(np.append(False, ~found), "states", np.asarray(trajectory.states), reason)


def _payoffs(problem: Problem, losses: Any, rewards: Any) -> tuple[str, Any]:
    if (losses is None) == (rewards is None):
        raise InputError("give exactly one of losses and rewards")
    if rewards is None and problem.reward_range is not None:
        raise InputError(
            "this Problem has a reward_range, so it takes rewards and not losses; "
            "call learn(states, actions, rewards=...)"
        )
    if losses is None and problem.reward_range is None:
        raise InputError("rewards need their range; give Problem.from_sizes a reward_range")
    return ("losses", losses) if rewards is None else ("rewards", rewards)


def _check_shapes(problem: Problem, arrays: dict[str, np.ndarray]) -> None:
    steps, horizon = arrays["actions"].size, problem.horizon
    if problem.reward_range is None:
        if steps < horizon and all(array.shape[:1] == (steps,) for array in arrays.values()):
            raise InputError(
                f"the episode has {steps} steps, and the horizon is {horizon}; for episodes that "
                "end early, give Problem.from_sizes a reward_range, and `learn` the rewards"
            )
        steps = horizon
    elif not steps:
        raise InputError("the episode has no steps; learn only from one in which the agent acted")
    elif steps > horizon:
        raise InputError(f"the episode has {steps} steps; stop it at the horizon, {horizon}")
    for name, array in arrays.items():
        shape = (steps, *problem.state_shape) if name == "states" else (steps,)
        if array.shape != shape:
            raise checks.wrong_shape(name, array, f"{shape}, one for each step's action")


def _indices(name: str, values: np.ndarray, size: Any) -> Any:
    good = (values == np.floor(values)) & (values >= 0) & (values < size)
    if not good.all():
        limit = np.broadcast_to(size, good.shape).flat[good.argmin()]
        checks.refuse_any(
            ~good, name, values, f"is {{}}; use whole numbers from 0 to below {limit}"
        )
    return values.astype(np.int32)
