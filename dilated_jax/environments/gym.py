"""Gymnasium's interface, checked."""

import copy
import sys
from collections.abc import Iterator
from typing import Any

from dilated_jax.errors import InputError
from dilated_jax.mdps import checks

OLD_GYM = "this environment has the old Gym interface; wrap it with shimmy"


def opened(env: Any) -> Any:
    if isinstance(env, str):
        import gymnasium

        try:
            return gymnasium.make(env)
        except gymnasium.error.Error as error:
            raise InputError(f"Gymnasium cannot make {env!r}: {error}") from None
    if not all(hasattr(env, name) for name in ("reset", "step", "action_space")):
        raise InputError(f"{env!r:.60} is no Gymnasium environment; for an MDP, use `run`")
    if hasattr(env, "single_action_space"):
        raise InputError("this is a vector of environments; give a single one")
    return env


def wrappers(env: Any) -> Iterator[Any]:
    """From the outermost to the environment itself."""
    yield env
    if "env" in getattr(env, "__dict__", ()):
        yield from wrappers(env.env)


def time_limit(env: Any) -> int:
    """The fewest steps that any of its `TimeLimit` wrappers allows."""
    limits = (getattr(layer, "__dict__", {}).get("_max_episode_steps") for layer in wrappers(env))
    return min(filter(None, limits), default=sys.maxsize)


def reset(env: Any, options: dict | None, seed: int | None = None) -> tuple[Any, Any]:
    # A copy, since some environments pop what they read.
    start = env.reset(seed=seed, **({} if options is None else {"options": copy.copy(options)}))
    if not (isinstance(start, tuple) and len(start) == 2 and isinstance(start[1], dict)):
        raise InputError(f"reset() must give an observation and info; {OLD_GYM}")
    return start


def step(env: Any, action: Any) -> tuple[Any, float, Any, Any, Any]:
    outcome = env.step(action)
    if len(outcome) != 5:
        raise InputError(f"step() gave {len(outcome)} values, not 5; {OLD_GYM}")
    observation, reward, terminated, truncated, info = outcome
    if not isinstance(reward, float | int):
        reward = checks.numeric("the reward", reward)
        if reward.size > 1:
            raise checks.wrong_shape("the reward", reward, "one number, so wrap the environment")
        reward = reward.item()
    return observation, float(reward), terminated, truncated, info
