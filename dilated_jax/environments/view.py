"""An environment as a learner sees it."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from dilated_jax.environments import gym
from dilated_jax.environments.masks import KEY, Masks
from dilated_jax.environments.spaces import Numbering, pair_features
from dilated_jax.errors import InputError
from dilated_jax.learners.problem import Problem, checked_reward_range, features_as_state
from dilated_jax.mdps.checks import check_table_size
from dilated_jax.stepping.episode import index

MOST_STATES_WITH_MASKS = 2**12

Function = Callable[[Any], Any]
Actor = Callable[[int, Any, Any], int]  # (h, state, mask) -> action


class LiveEpisode(NamedTuple):
    states: list[Any]
    actions: list[int]
    rewards: list[float]
    cut: bool  # truncated, and not terminated


class Reading(NamedTuple):
    """The arguments of `play` that say how to read an environment."""

    state: Function | None
    states: int | None
    features: Function | None
    mask: Callable[[Any, Any], Any] | None
    options: dict | None


class View:
    """Turns observations into numbered states, or into features if the learner needs those."""

    def __init__(self, env: Any, linear: bool, reading: Reading, states_before: int = 0) -> None:
        self.actions = Numbering(env.action_space, "action", "wrap it to have finitely many")
        self.masks = Masks(env, self.actions, reading.mask)
        self.linear, self.reading, self.states = linear, reading, reading.states or 0
        state, states, features, _, options = reading
        if (state is None) != (states is None):
            raise InputError("give state, a function of the observation, with the number of states")
        if features is not None and state is not None:
            raise InputError("give one of state and features")
        if features is not None and not linear:
            raise InputError(
                "this learner does not use features; use LinearPredictive or LSVIUCB, or give state"
            )
        if not isinstance(options, dict | None):
            raise InputError(f"options is {options!r:.60}; give the dict that `reset` takes")
        self.observations: Any = None
        if features is None and state is None:
            most = max(MOST_STATES_WITH_MASKS, states_before)
            self.observations = _numbered(env.observation_space, most)
            self.states = self.observations.size

    def __setstate__(self, held: dict[str, Any]) -> None:
        if "reading" not in held:  # a pickle from before `mask` and `options`
            numbering = getattr(held["number"], "__self__", None)
            space = numbering.space if isinstance(numbering, Numbering) else None
            state = held["number"] if space is None else None
            reading = Reading(state, state and held["states"], held["features"], None, None)
            env = SimpleNamespace(action_space=held["actions"].space, observation_space=space)
            held = vars(View(env, held["linear"], reading, held["states"]))
        vars(self).update(held)

    def spaces(self) -> dict[str, Any]:
        """What an agent's numbers stand for, as JSON."""
        own = "state=" if self.reading.state else "features=" if self.reading.features else None
        return {
            "observation": own or self.observations.parts(),
            "action": self.actions.parts(),
            "given": [name for name in ("mask", "options") if getattr(self.reading, name)],
        }

    def match(self, spaces: dict[str, Any]) -> None:
        """Number the observations as an agent with these `spaces` does."""
        had, has = spaces["observation"], self.spaces()["observation"]
        if isinstance(had, list) and isinstance(has, list) and sorted(had) == sorted(has):
            self.observations.reorder(had)
        for what in ("observation", "action"):
            if (had := spaces[what]) != (has := self.spaces()[what]):
                raise InputError(
                    f"the agent knows {what}s by {_told(had)}, and these by {_told(has)}; give "
                    "the environment and the options with which it began"
                )

    def problem(
        self, observation: Any, horizon: int, episodes: int, reward_range: Any, stationary: bool
    ) -> Problem:
        """`observation` is any one, which shows how many features there are."""
        actions = self.actions.size
        if self.reading.features is None:
            depth = self.states * actions if self.linear else 1
            check_table_size(horizon, self.states, actions, depth, entries=0)
        if not self.linear:
            known = {"start": "unknown", "stationary": stationary, "reward_range": reward_range}
            return Problem.from_sizes(horizon, self.states, actions, episodes, **known)
        shape = self.state(observation).shape
        return Problem(
            horizon,
            actions,
            episodes,
            dimension=shape[1] + 1,
            state_shape=shape,
            fixed_start=False,
            features=Partial(features_as_state),
            reward_range=checked_reward_range(reward_range),
        )

    def state(self, observation: Any) -> Any:
        reading = self.reading
        if reading.features is not None:
            return pair_features(reading.features(observation), self.actions.size)
        if reading.state is None:
            x = self.observations.number(observation)
        else:
            x = index("state(observation)", reading.state(observation), self.states)
        return pair_features(np.arange(self.states) == x, self.actions.size) if self.linear else x

    def choose(
        self, act: Actor, problem: Problem, h: int, observation: Any, info: Any, live: bool = True
    ) -> tuple[Any, int]:
        """The learner's state, and the number of the action that `act` takes there."""
        state = self.state(observation)
        mask = self.masks(state, observation, info, live)
        if not self.linear:
            return state, act(h, state, mask)
        if state.shape != problem.state_shape:
            raise InputError(
                f"features(observation) gave {state.shape[1]} features for each action, "
                f"after {problem.state_shape[1]} before; always give as many"
            )
        if mask is None:
            return state, act(h, state, None)
        # A linear learner knows actions by their features alone, so an allowed one stands in.
        stand_in = np.where(mask, np.arange(len(mask)), mask.argmax())
        return state[stand_in], int(stand_in[act(h, state[stand_in], None)])

    def episode(self, env: Any, act: Actor, problem: Problem, start: Any = None) -> LiveEpisode:
        """Play until the environment ends the episode, or the horizon does."""
        observation, info = start or gym.reset(env, self.reading.options)
        states, actions, rewards = [], [], []
        for h in range(problem.horizon):
            state, action = self.choose(act, problem, h, observation, info)
            outcome = gym.step(env, self.actions.member(action))
            observation, reward, terminated, truncated, info = outcome
            states.append(state)
            actions.append(action)
            rewards.append(reward)
            if terminated or truncated:
                return LiveEpisode(states, actions, rewards, not terminated)
        return LiveEpisode(states, actions, rewards, False)


def _numbered(space: Any, most: int) -> Numbering:
    """A mask in the observation may tell states apart, so it is left out only if it must be."""
    mend = (
        "give state=, a function from an observation to a number below states=, or features= with "
        "a linear learner, or bin a Box with gymnasium.wrappers.DiscretizeObservation"
    )
    if not (isinstance(getattr(space, "spaces", None), dict) and KEY in space.spaces):
        return Numbering(space, "observation", mend)
    rest = Numbering(space, "observation", mend, without=KEY)
    try:
        masks: float = Numbering(space[KEY], "mask", "").size
    except InputError:
        masks = math.inf
    return rest if rest.size * masks > most else Numbering(space, "observation", mend)


def _told(parts: Any) -> str:
    if isinstance(parts, str):
        return f"your function {parts}"
    return ", ".join(f"{path} {first} to {last}".strip() for path, first, last in parts)
