"""A user's episode, checked and brought to the H losses that a learner takes."""

from typing import Any

import numpy as np

from dilated_jax.errors import InputError
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.problem import Problem
from dilated_jax.mdps import checks

WHOLE = int, np.integer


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
) -> Trajectory:
    """The steps that were taken, which are fewer than H if the episode ended early."""
    name, paid = _payoffs(problem, losses, rewards)
    given = {"states": states, "actions": actions, name: paid}
    arrays: dict[str, Any] = {key: checks.numeric(key, value) for key, value in given.items()}
    _check_shapes(problem, arrays)
    x, a, paid = arrays.values()
    if problem.states:
        x = _indices("states", x, np.array(own_states(problem, slice(len(x)))))
    else:
        checks.finite("states", x)
    losses = checks.unit_interval(name, paid) if rewards is None else as_losses(problem, paid)
    trajectory = Trajectory(x, _indices("actions", a, problem.actions), losses)
    if problem.states and x[0] not in problem.start_states:
        raise InputError(
            f"the episode began in state {x[0]}, which the Problem rules out; "
            'give the Problem its `start` distribution, or start="unknown"'
        )
    return trajectory


def check_actions(problem: Problem, trajectory: Trajectory) -> None:
    if problem.available is not None:
        x, a, _ = trajectory
        forbidden = ~np.asarray(problem.available)[np.arange(len(x)), x, a]
        reason = "is {}, which is unavailable in that state; play what `act` returns"
        checks.refuse_any(forbidden, "actions", np.asarray(a), reason)


def check_moves(problem: Problem, trajectory: Trajectory) -> None:
    """A sparse MDP has nowhere to count a move that it cannot make."""
    if problem.slots is None or problem.reward_range is not None:
        return
    successors, pairs, spilt = map(np.asarray, problem.slots)
    x, a, y = trajectory.states[:-1], trajectory.actions[:-1], trajectory.states[1:, None]
    h = np.arange(len(x)) * (len(successors) > 1)
    found = (successors[h, :, x, a] == y).any(1)
    found |= ((pairs[h] == (x * problem.actions + a)[:, None]) & (spilt[h] == y)).any(1)
    reason = "is {}, which the MDP cannot reach from the step before; check the MDP"
    checks.refuse_any(np.append(False, ~found), "states", np.asarray(trajectory.states), reason)


def as_losses(problem: Problem, rewards: np.ndarray) -> np.ndarray:
    """The scale includes 0, which is what every step after an end pays."""
    assert problem.reward_range is not None
    least, most = problem.reward_range
    low, high = min(least, 0), max(most, 0)
    slack = checks.VALUE_ROUNDING * (high - low)
    inside = (rewards >= least - slack) & (rewards <= most + slack)
    if not inside.all():
        reason = f"is {{}}, outside reward_range = ({least:g}, {most:g}); widen that range"
        checks.refuse_any(~inside, "rewards", checks.finite("rewards", rewards), reason)
    return ((high - rewards) / (high - low)).clip(0, 1)


def ended(problem: Problem, trajectory: Trajectory, actions: list[int]) -> Trajectory:
    """The episode, continued with `actions` in the state where nothing is paid."""
    assert problem.reward_range is not None
    low, high = min(problem.reward_range[0], 0), max(problem.reward_range[1], 0)
    states = np.full((len(actions), *problem.state_shape), max(problem.states - 1, 0))
    rest: Any = states, actions, np.full(len(actions), high / (high - low))
    joined: Any = (np.concatenate(p, dtype=p[0].dtype) for p in zip(trajectory, rest, strict=True))
    return Trajectory(*joined)


def blank(problem: Problem) -> Trajectory:
    """Zeros in the shapes of an episode."""
    states = np.zeros(
        (problem.horizon, *problem.state_shape), np.int32 if problem.states else float
    )
    arrays: Any = states, np.zeros(problem.horizon, np.int32), np.zeros(problem.horizon)
    return Trajectory(*arrays)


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
