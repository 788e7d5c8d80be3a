"""When a learner that holds its policy plans again. The rule is ours."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from dilated_jax.batching.control import barrier, when_due
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.tabular.moments import at_steps

GROWTH = 10  # a policy is held for at most a tenth of the episodes so far

Visits = Int[Array, "#H S A"]
Policy = Float[Array, "H S A"]


class Hold(NamedTuple):
    age: Int[Array, ""]  # the episodes since the last plan; 0 if one is due
    visits: Visits  # at that plan

    @classmethod
    def start(cls, visits: Visits) -> "Hold":
        return cls(jnp.int32(0), jnp.zeros_like(visits))

    def meet(
        self, visits: Visits, trajectory: Trajectory, episode: Array, urgent: Array | bool = False
    ) -> tuple["Hold", Trajectory]:
        """Decide from the `visits` before this episode. Count it with the trajectory returned.

        A plan is due when the episode comes to a pair whose visits have grown by half. This is
        UCRL2's doubling, but the first visit to a rare pair forces no plan.
        """
        then = at_steps(self.visits, trajectory)
        since = at_steps(visits, trajectory) - then
        grown = ((since > 0) & (since >= then - since)).any()
        age = jnp.where(urgent | grown | (self.age >= episode // GROWTH), 0, self.age + 1)
        age, trajectory = barrier(age, trajectory)
        return self._replace(age=age), trajectory

    def plan(
        self,
        plan: Callable[[Policy], Policy],
        policy: Policy,
        visits: Visits,
        wanted: Bool[Array, ""] | bool = True,
    ) -> tuple["Hold", Policy]:
        """The next policy, which is `plan(policy)` if that is due and `wanted`."""
        due = wanted & (self.age == 0)
        policy, then = when_due(due, lambda old: (plan(old[0]), visits), (policy, self.visits))
        return self._replace(visits=then), policy


def holds(hold: Hold | None) -> Bool[Array, ""] | None:
    return None if hold is None else hold.age > 0
