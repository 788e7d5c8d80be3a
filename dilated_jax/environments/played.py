"""What `play` returns."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from dilated_jax.environments.view import View
from dilated_jax.experiment.plots import plot_returns
from dilated_jax.stepping.agent import Agent

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True)
class Played:
    returns: Float[np.ndarray, "episodes"]
    agent: Agent
    _view: View = dataclasses.field(repr=False)

    def state(self, observation: Any) -> Any:
        """What the agent calls an observation: the state's number, or its features."""
        return self._view.state(observation)

    def act(self, h: int, observation: Any, info: Any = None) -> Any:
        """An action of the learnt policy at step `h`, as `env.step` takes it."""
        return self._view.actions.member(self._view.step(self.agent, h, observation, info)[1])

    def plot(self) -> "Figure":
        """The mean return over each hundredth of the episodes."""
        return plot_returns(self.returns)
