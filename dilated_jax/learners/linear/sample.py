"""Learning once an epoch from a bounded, weighted sample of the episodes so far."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from dilated_jax.batching.control import when
from dilated_jax.kernels.least_squares import quadratic_form, ridge_inverse, second_moment, thin
from dilated_jax.kernels.long_sums import phase
from dilated_jax.learners.builtin import BuiltinLearner, Constants
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.linear.shared import blank_episodes, chosen, features_along
from dilated_jax.learners.problem import Problem
from dilated_jax.options import Count, Positive, Sweepable

LEAST_LEVERAGE = 1e-12  # for an episode whose features are all zero


class Choices(NamedTuple):
    """Some states of a layer, as a learner sees them."""

    features: Float[Array, "d A *n"]
    available: Bool[Array, "A *n"] | bool


class Steps(NamedTuple):
    """The steps of n episodes. Indexing each array by h gives one layer's."""

    choices: Choices
    taken: Float[Array, "H d n"]  # the features of the actions played
    losses: Float[Array, "H n"]


class Sample(NamedTuple):
    """`sample_size` places for earlier episodes, and `epoch` more for the newest."""

    steps: Steps
    weights: Float[Array, "n"]  # how many episodes each stands for; 0 in an empty place
    newest: Int[Array, "epoch"]  # their places


class State(NamedTuple):
    constants: Constants
    buffer: Trajectory  # the present epoch's episodes
    sample: Sample
    model: Any  # what the learner has fitted; every array starts with the layer
    policy: Float[Array, "H S A"] | None  # finite spaces also keep the policy as a table


class SampleLearner(BuiltinLearner):
    """A learner that refits its model to the sample after every epoch."""

    handles_continuous_states: ClassVar[bool] = True
    needs = ("features",)
    epoch: Sweepable[Count] = 32
    """The episodes for which a policy is kept."""
    sample_size: Sweepable[Count | None] = None
    """The earlier episodes that are kept; 8·d by default, and at least 256."""
    ridge: Sweepable[Positive | None] = None
    """The regulariser λ of every regression; `practical` has 0.01, and `paper` 1."""

    def blank_model(self, problem: Problem) -> Any:
        raise NotImplementedError

    def odds(self, c: Constants, model: Any, choices: Choices) -> Float[Array, "A *n"]:
        """The policy at some states, from their layer's model."""
        raise NotImplementedError

    def refit(
        self, c: Constants, model: Any, sample: Sample, inverse: Array, played: Array, key: Array
    ) -> Any:
        """The model after `played` episodes. `inverse` is Λ⁻¹, as `[H, d, d]`."""
        raise NotImplementedError

    def describe(self, model: Any) -> dict[str, Array]:
        """What the results keep of the model where no table can hold the policy."""
        raise NotImplementedError

    def sizes(self, problem: Problem) -> dict[str, Any]:
        return {"epoch": self.epoch} | self.given(sample_size=max(256, 8 * problem.dimension))

    def workspace(self, problem: Problem, constants: Constants) -> int:
        d, states = problem.dimension, constants.sample_size + constants.epoch + problem.states
        return problem.horizon * d * (2 * states * problem.actions + 8 * d)

    def start(self, problem: Problem, constants: Constants, key: Array) -> State:
        c, buffer = constants, blank_episodes(problem, constants.epoch)
        places = c.sample_size + c.epoch
        H, A, d = problem.horizon, problem.actions, problem.dimension
        choices = Choices(jnp.zeros((H, d, A, places)), jnp.ones((H, A, places), bool))
        steps = Steps(choices, jnp.zeros((H, d, places)), jnp.zeros((H, places)))
        sample = Sample(steps, jnp.zeros(places), jnp.arange(c.epoch, dtype=jnp.int32))
        table = problem.uniform_policy() if problem.states else None
        return State(c, buffer, sample, self.blank_model(problem), table)

    def policy(self, problem: Problem, state: State) -> Any:
        def at_state(h: Array, x: Array) -> Float[Array, "A"]:
            model = jax.tree.map(lambda array: array[h], state.model)
            return self.odds(state.constants, model, Choices(problem.features(h, x).T, True))

        return state.policy if problem.states else at_state

    def update(
        self, problem: Problem, state: State, trajectory: Trajectory, episode: Array, key: Array
    ) -> tuple[State, None]:
        row = episode % state.constants.epoch
        buffer = jax.tree.map(lambda b, x: b.at[row].set(x), state.buffer, Trajectory(*trajectory))
        end_epoch = functools.partial(self._end_epoch, problem, episode + 1, key)
        ends = row == state.constants.epoch - 1
        return when(ends, end_epoch, state._replace(buffer=buffer), costly=True), None

    def report(self, problem: Problem, state: State) -> dict[str, Array]:
        return super().report(problem, state) if problem.states else self.describe(state.model)

    def _end_epoch(self, problem: Problem, played: Array, key: Array, state: State) -> State:
        c, (fit, thinning) = state.constants, jax.random.split(key)
        sample = _admit(state.sample, _steps(problem, state.buffer))
        gram = jax.vmap(second_moment, (0, None))(sample.steps.taken, sample.weights)
        inverse = jax.vmap(ridge_inverse, (0, None))(gram, c.ridge)
        model = self.refit(c, state.model, sample, inverse, played.astype(float), fit)
        state = state._replace(sample=_make_room(sample, inverse, played, thinning), model=model)
        if not problem.states:
            return state
        everywhere = jnp.broadcast_to(jnp.arange(problem.states), problem.shape[:2])
        table = jax.vmap(self.odds, (None, 0, 0))(c, model, _choices(problem, everywhere.T))
        return state._replace(policy=table.mT)


def _choices(problem: Problem, states: Array) -> Choices:
    """What is on offer along n paths through the layers, from their `[n, H]` states."""
    features = jax.vmap(features_along, (None, 0))(problem, states)
    available = jnp.ones(features.shape[:3], bool)
    if problem.available is not None:
        available = problem.available[jnp.arange(problem.horizon), states]
    return Choices(features.transpose(1, 3, 2, 0), available.transpose(1, 2, 0))


def _steps(problem: Problem, episodes: Trajectory) -> Steps:
    features = jax.vmap(features_along, (None, 0))(problem, episodes.states)
    taken = jax.vmap(chosen)(features, episodes.actions).transpose(1, 2, 0)
    return Steps(_choices(problem, episodes.states), taken, episodes.losses.T)


def _admit(sample: Sample, newest: Steps) -> Sample:
    def put(old: Array, new: Any) -> Array:
        return old.at[..., sample.newest].set(new, unique_indices=True)  # so a GPU needs no atomic

    steps = jax.tree.map(put, sample.steps, newest)
    return sample._replace(steps=steps, weights=put(sample.weights, 1))


def _make_room(sample: Sample, inverse: Float[Array, "H d d"], played: Array, key: Array) -> Sample:
    """Free an epoch's places. Episodes with rare features, in any layer, tend to stay."""
    leverage = jax.vmap(quadratic_form)(inverse, sample.steps.taken).max(0)
    uniform = jax.random.uniform(key, leverage.shape, jnp.float32)
    scores = jnp.maximum(leverage, LEAST_LEVERAGE)
    # Late in a long run a new episode's chance to stay is below the grain of `uniform`.
    finer = phase(played) * 2.0**-23
    return Sample(sample.steps, *thin(sample.weights, scores, uniform, len(sample.newest), finer))
