"""An environment as a learner sees it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.tree_util import Partial

from dilated_jax.environments.spaces import Numbering, pair_features
from dilated_jax.errors import InputError
from dilated_jax.learners.problem import Problem, checked_reward_range, features_as_state
from dilated_jax.mdps.sizes import check_table_size
from dilated_jax.stepping.agent import Agent
from dilated_jax.stepping.episode import index

Function = Callable[[Any], Any]


class View:
    """Turns observations into numbered states, or into features if the learner needs those."""

    def __init__(
        self,
        env: Any,
        linear: bool,
        state: Function | None,
        states: int | None,
        features: Function | None,
    ) -> None:
        self.actions = Numbering(env.action_space, "action", "wrap it to have finitely many")
        self.linear, self.features, self.states = linear, features, states or 0
        self.number: Any = state
        if (state is None) != (states is None):
            raise InputError("give state, a function of the observation, with the number of states")
        if features is not None and state is not None:
            raise InputError("give one of state and features")
        if features is not None and not linear:
            raise InputError(
                "this learner does not use features; use LinearPredictive or LSVIUCB, or give state"
            )
        if features is None and state is None:
            mend = (
                "give state=, a function from an observation to a number below states=, "
                "or features= with a linear learner"
            )
            numbering = Numbering(env.observation_space, "observation", mend)
            self.number, self.states = numbering.number, numbering.size

    def problem(
        self, observation: Any, horizon: int, episodes: int, reward_range: Any, stationary: bool
    ) -> Problem:
        """`observation` is any one, which shows how many features there are."""
        actions = self.actions.size
        if self.features is None:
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
        if self.features is not None:
            return pair_features(self.features(observation), self.actions.size)
        x = index("state(observation)", self.number(observation), self.states)
        return pair_features(np.arange(self.states) == x, self.actions.size) if self.linear else x

    def step(self, agent: Agent, h: int, observation: Any, info: Any) -> tuple[Any, int]:
        """The learner's state, and the number of the action that it draws there."""
        state, mask = self.state(observation), (info or {}).get("action_mask")
        if mask is not None:
            mask = self.actions.mask(mask)
        if not self.linear:
            return state, agent.act(h, state, mask)
        if state.shape != agent.problem.state_shape:
            raise InputError(
                f"features(observation) gave {state.shape[1]} features for each action, "
                f"after {agent.problem.state_shape[1]} before; always give as many"
            )
        if mask is None:
            return state, agent.act(h, state)
        # A linear learner knows actions by their features alone, so an allowed one stands in.
        stand_in = np.where(mask, np.arange(len(mask)), mask.argmax())
        return state[stand_in], int(stand_in[agent.act(h, state[stand_in])])
