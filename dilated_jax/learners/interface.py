"""What a learner is."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
from jax import Array
from jaxtyping import Float, Int

from dilated_jax.kernels.intervals import Bounds
from dilated_jax.learners.problem import Problem


class Trajectory(NamedTuple):
    """One episode, as the learner saw it.

    Attributes:
        states: the state of each step.
        actions: the action of each step.
        losses: the loss that each step showed.
    """

    states: Int[Array, "H"] | Float[Array, "H *state"]
    actions: Int[Array, "H"]
    losses: Float[Array, "H"]

    def with_table(self, table: Float[Array, "H S A"]) -> "Trajectory":
        """With all the episode's losses as `table`, for a learner that needs "losses"."""
        return _WithTable(*self, table)

    @property
    def table(self) -> Float[Array, "H S A"]:
        """The loss of every pair, for a learner that needs "losses"."""
        raise AttributeError('a trajectory has a table only if the learner has needs = ("losses",)')


class _WithTable(Trajectory):
    """It still unpacks to three, so that code for bandit feedback can read it."""

    table: Any = None

    def __new__(cls, states: Any, actions: Any, losses: Any, table: Any = None) -> "_WithTable":
        self = super().__new__(cls, states, actions, losses)
        self.table = table
        return self

    def _replace(self, **changes: Any) -> "_WithTable":  # type: ignore[override]
        return _WithTable(**self._asdict() | {"table": self.table} | changes)


jax.tree_util.register_pytree_node(
    _WithTable, lambda x: ((*x, x.table), None), lambda _, leaves: _WithTable(*leaves)
)


class Estimates(NamedTuple):
    """What a step of policy optimization computed. An update may return it, for diagnostics.

    Attributes:
        policy: π_t, which was played.
        q: the estimate of Q.
        bonus: b.
        dilated: B.
        low: the least occupancy of each pair, if the learner bounds it.
        high: the greatest.
        bounds: `(lower, upper)` of the transitions, if the learner has a confidence set.
    """

    policy: Float[Array, "H S A"]
    q: Float[Array, "H S A"]
    bonus: Float[Array, "H S A"]
    dilated: Float[Array, "H S A"]
    low: Float[Array, "H S A"] | None = None
    high: Float[Array, "H S A"] | None = None
    bounds: Bounds | None = None


@runtime_checkable
class Learner(Protocol):
    """Three pure, unbatched functions over a pytree state.

    A learner may also have a `name`, and `needs`: which of "transitions", "features" and
    "simulator" its `Problem` must hold. With "losses" among them it has full information: its
    trajectories also have a `table`, with the episode's losses for every state and action (on
    continuous states, the weights `[H, d]`).

    An optional method `holds(problem, state)` returns true if the last update left the policy as it
    was. That policy is then not evaluated again.
    """

    def init(self, problem: Problem, key: Array) -> Any:
        """The state before the first episode. Its types may widen later, as from 0 to a float."""

    def policy(self, problem: Problem, state: Any) -> Any:
        """The next episode's policy: `[H, S, A]`, or `(h, x) -> [A]` on continuous states."""

    def update(
        self, problem: Problem, state: Any, trajectory: Trajectory, episode: Array, key: Array
    ) -> tuple[Any, Estimates | None]:
        """The state after an episode, which is counted from 0, and what is to be reported."""
