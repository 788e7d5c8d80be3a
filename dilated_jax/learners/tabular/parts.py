"""The parts of policy optimization that a subclass may replace, and what they are told."""

import copy
import inspect
from typing import Any, NamedTuple, Self, cast

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from dilated_jax.errors import InputError
from dilated_jax.kernels.weights import add_and_reweigh, normalised, only
from dilated_jax.learners.builtin import BuiltinLearner, Constants
from dilated_jax.learners.problem import Problem
from dilated_jax.options import NonNegative, Positive, Sweepable, is_ours

PARTS = {"estimate", "estimate_loss", "bonus", "first_scores", "improve"}

Pairs = Float[Array, "*H S A"]


class Step(NamedTuple):
    """One episode, as the replaceable methods of a learner see it.

    `Tabular` shows them all layers at once. `Predictive` shows one at a time, without the axis H.

    Attributes:
        problem: what the learner is told of the MDP.
        episode: its number, from 0.
        key: a random key, new in each episode.
        policy: the one that was played.
        low: the least occupancy of each pair under it.
        high: the greatest. The two are equal with known transitions, and in `Predictive`.
        gamma: implicit exploration.
        visited: true at the episode's pairs.
        loss: each layer's loss, shaped to broadcast against a table.
        to_go: the sum of the losses from that layer on, shaped likewise.
        available: None if every action is. A new policy is restricted to these in any case.
        model: in `Tabular`, its `ConfidenceSet`, or the known transitions with the same methods.
        predicted: in `Predictive`, the losses that were expected.
        table: every pair's loss, for a learner that `needs` the "losses"; otherwise None.
    """

    problem: Problem
    episode: Int[Array, ""]
    key: Array
    policy: Pairs
    low: Pairs
    high: Pairs
    gamma: Float[Array, ""]
    visited: Bool[Array, "*H S A"]
    loss: Float[Array, "*H 1 1"]
    to_go: Float[Array, "*H 1 1"]
    available: Bool[Array, "*H S A"] | None
    model: Any = None
    predicted: Pairs | float = 0.0
    table: Pairs | None = None


class PolicyOptimizer(BuiltinLearner):
    """Within the parts, each option of `self` has its resolved value, which may be traced."""

    eta: Sweepable[Positive | None] = None
    """The step size of exponential weights, where it is not adaptive."""
    bonus_scale: Sweepable[NonNegative | None] = None
    """Multiplies the bonus b; 0 turns it off."""
    dilation: Sweepable[NonNegative | None] = None
    """The factor on later bonuses; 1 + 1/H by default, and 1 turns it off."""

    def first_scores(self, problem: Problem) -> Any:
        """What `improve` keeps, before the first episode: a pytree of arrays `[H, ...]`."""
        return jnp.zeros(problem.shape)

    def improve(self, step: Step, scores: Any, losses: Pairs) -> tuple[Any, Pairs]:
        """The next scores and policy, after the `losses` Q̂ - B: exponential weights."""
        return add_and_reweigh(scores, losses, cast(Array, self.eta), step.available, step.episode)

    def resolve(self, problem: Problem) -> Constants:
        """A subclass's own real-valued options are traced too, and so sweep in one program.

        That takes a subclass that replaces parts alone. Any other may rely on plain numbers, and
        its checkpoints hold no such constants.
        """
        constants, ours = super().resolve(problem), next(filter(is_ours, type(self).__mro__))
        members = {name: x for base in ours.__mro__[::-1] for name, x in vars(base).items()}
        replaced = {
            name
            for name, method in members.items()
            if inspect.isfunction(method) and inspect.getattr_static(type(self), name) is not method
        }
        if replaced - PARTS - {"__hash__"}:  # Pydantic may give each class its own
            return constants
        own = {
            name: value
            for name, value in self
            if name not in cast(Any, ours).model_fields
            and (type(value) is float or (isinstance(value, Array) and name in self.real_options()))
        }
        return Constants(**own | vars(constants))

    def parts(self, constants: Constants) -> Self:
        """The `self` of the parts: a copy with the constants in place of the options."""
        resolved = copy.copy(self)
        vars(resolved).update(vars(constants))
        return resolved


def checked(part: str, table: Array, step: Step) -> Array:
    """Broadcasting would take a table `[H, S]` for `[S, A]` where the sizes happen to agree."""
    shape = step.policy.shape
    if jnp.shape(table) not in (shape, (*shape[:-1], 1)):
        raise InputError(f"{part} gave shape {jnp.shape(table)}; it must be the policy's, {shape}")
    return table


def playable(policy: Pairs, step: Step) -> Pairs:
    """A replaced `improve` need not know which actions are available."""
    policy = checked("improve", policy, step)
    return policy if step.available is None else normalised(only(step.available, policy, 0))
