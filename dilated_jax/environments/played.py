"""What `play` returns."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from dilated_jax.environments.gym import opened, reset
from dilated_jax.environments.view import View
from dilated_jax.errors import error_context
from dilated_jax.experiment.plots import plot_returns
from dilated_jax.learners.streams import checked_seed
from dilated_jax.options import Count, Options
from dilated_jax.stepping.agent import Agent

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Evaluation(Options):
    episodes: Count
    greedy: bool


@dataclasses.dataclass(frozen=True)
class Played:
    """What `play` has learnt. Its methods leave the agent as it was.

    Attributes:
        returns: each episode's sum of rewards.
        agent: the `Agent`, which `play` can continue.
    """

    returns: Float[np.ndarray, "episodes"]
    agent: Agent
    _view: View = dataclasses.field(repr=False)

    def state(self, observation: Any) -> Any:
        """What the agent calls an observation: the state's number, or its features."""
        return self._view.state(observation)

    def act(self, h: int, observation: Any, info: Any = None, *, greedy: bool = False) -> Any:
        """An action of the learnt policy, as `env.step` takes it.

        Args:
            h: the step of the episode, from 0.
            observation: what the environment shows.
            info: what came with the observation, which may hold its mask.
            greedy: take the likeliest allowed action, in place of drawing one.
        """
        act = functools.partial(self.agent.act, greedy=greedy, rng=self._rng)
        view, info = self._view, {} if info is None else info
        _, action = view.choose(act, self.agent.problem, h, observation, info, live=False)
        return view.actions.member(action)

    def evaluate(
        self, env: Any, episodes: int = 100, greedy: bool = False, seed: int = 0
    ) -> Float[np.ndarray, "episodes"]:
        """The returns of the learnt policy, with the horizon, masks and options of `play`.

        Args:
            env: an environment with the same spaces, or its id.
            episodes: how many to play.
            greedy: take the likeliest allowed actions, in place of drawing them.
            seed: for the environment and the draws.
        """
        asked, env = _Evaluation(episodes=episodes, greedy=greedy), opened(env)
        view = View(env, self._view.linear, self._view.reading, self._view.states)
        view.match(self._view.spaces())
        rng, returns = np.random.default_rng(checked_seed(seed)), np.zeros(asked.episodes)
        start = reset(env, view.reading.options, int(rng.integers(2**32)))
        act = functools.partial(self.agent.act, greedy=asked.greedy, rng=rng)
        for t in range(asked.episodes):
            with error_context(f"episode {t}"):
                played = view.episode(env, act, self.agent.problem, None if t else start)
            returns[t] = sum(played.rewards)
        return returns

    @functools.cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self.agent.seed, self.agent.episode, 1])

    def plot(self) -> "Figure":
        """The mean return over each hundredth of the episodes."""
        return plot_returns(self.returns)
