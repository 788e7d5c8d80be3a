"""Stepping a Gymnasium environment."""

import sys
from typing import Any, NamedTuple

from dilated_jax.environments.view import View
from dilated_jax.errors import InputError
from dilated_jax.stepping.agent import Agent

OLD_GYM = "this environment has the old Gym interface; wrap it with shimmy"


class Episode(NamedTuple):
    states: list[Any]
    actions: list[int]
    rewards: list[Any]
    cut: bool  # truncated, and not terminated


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


def time_limit(env: Any) -> int:
    """The fewest steps that any of its `TimeLimit` wrappers allows."""
    attributes = getattr(env, "__dict__", {})
    inner = time_limit(attributes["env"]) if "env" in attributes else sys.maxsize
    return min(attributes.get("_max_episode_steps") or inner, inner)


def reset(env: Any, seed: int | None = None) -> tuple[Any, Any]:
    start = env.reset(seed=seed)
    if not (isinstance(start, tuple) and len(start) == 2 and isinstance(start[1], dict)):
        raise InputError(f"reset() must give an observation and info; {OLD_GYM}")
    return start


def episode(env: Any, agent: Agent, view: View, start: tuple[Any, Any] | None) -> Episode:
    """Play until the environment ends the episode, or the horizon does."""
    (observation, info), played = start or reset(env), Episode([], [], [], False)
    for h in range(agent.problem.horizon):
        state, action = view.step(agent, h, observation, info)
        outcome = env.step(view.actions.member(action))
        if len(outcome) != 5:
            raise InputError(f"step() gave {len(outcome)} values, not 5; {OLD_GYM}")
        observation, reward, terminated, truncated, info = outcome
        played.states.append(state)
        played.actions.append(action)
        played.rewards.append(reward)
        if terminated or truncated:
            return played._replace(cut=not terminated)
    return played
