"""A learner and an adversary as an episode meets them: given their keys, and checked."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dilated_jax.adversaries import Adversary, Fixed, Round
from dilated_jax.adversaries.base import FromFunction, RoundWithMemory
from dilated_jax.errors import InputError
from dilated_jax.kernels.sampling import choose
from dilated_jax.kernels.weights import only
from dilated_jax.learners import Learner, Problem, Trajectory
from dilated_jax.learners.builtin import BuiltinLearner, Constants, needs_of
from dilated_jax.learners.linear.shared import chosen
from dilated_jax.learners.problem import as_arrays
from dilated_jax.learners.streams import Stream
from dilated_jax.mdps import ContinuousMDP
from dilated_jax.options import is_ours
from dilated_jax.simulation.state_spec import cast, only_arrays, stable_spec

TOLERANCE = 1e-3


class EpisodeKeys(NamedTuple):
    """The present episode, and the run's seed or key."""

    episode: Array
    seed: Array

    def key(self, stream: Stream) -> Array:
        return stream.key(self.seed, self.episode)


class Walk(NamedTuple):
    """An episode on continuous states, before it is paid for."""

    states: Array
    actions: Array
    features: Array
    sound: Array  # whether every policy on the way was a distribution
    first: Array  # whether it is the run's first


class Player(NamedTuple):
    learner: Any
    problem: Problem
    spec: Any = None  # the shapes and types of a user's state, once it is `with_stable_dtypes`
    with_estimates: bool = False

    def start(self, constants: Constants, seed: Array) -> Any:
        learner, key = self.learner, Stream.INIT.root(seed)
        if _inherits(learner, "init"):
            return cast(learner.start(self.problem, constants, key), self.spec)
        return cast(learner.init(self.problem, key), self.spec)

    def with_stable_dtypes(self, constants: Constants) -> "Player":
        """With the `spec` of a user's learner."""
        if is_ours(type(self.learner)):
            return self

        def update(state: Any) -> Any:
            return self.update(state, blank_trajectory(self.problem, self.learner), blank_keys())[0]

        spec = stable_spec("the learner", lambda: self.start(constants, blank_keys().seed), update)
        return self._replace(spec=spec)

    def policy(self, state: Any) -> Any:
        problem, policy = self.problem, self.learner.policy(self.problem, cast(state, self.spec))
        if is_ours(type(self.learner)):
            return policy
        if problem.states:
            return checked_policy(policy, problem.shape, problem.available)
        return lambda h, x: checked_policy(policy(h, x), (problem.actions,))

    def holds(self, state: Any) -> Array | None:
        """Whether the last update left the policy as it was; None if the learner does not say."""
        if not _takes(self.learner, "holds", 2):
            return None
        held = self.learner.holds(self.problem, cast(state, self.spec))
        if held is not None and (jnp.shape(held) or jnp.result_type(held) != jnp.dtype(bool)):
            raise InputError("the learner's holds must return one boolean, or None")
        return held if held is None else jnp.asarray(held)

    def walk(self, mdp: ContinuousMDP, state: Any, keys: EpisodeKeys) -> Walk:
        policy, masses = self.policy(state), []

        def act(key: Array, h: int, x: Array) -> Array:
            odds = policy(h, x)
            masses.append(odds.sum())
            return choose(odds, jax.random.uniform(key, dtype=jnp.float32))

        states, actions, features = mdp.rollout(keys.key(Stream.ENVIRONMENT), act)
        sound = jnp.isfinite(sum(masses))
        return Walk(states, actions, chosen(features, actions), sound, keys.episode == 0)

    def update(self, state: Any, trajectory: Trajectory, keys: EpisodeKeys) -> tuple[Any, Any]:
        key = keys.key(Stream.UPDATE)
        state = cast(state, self.spec)  # a batch or a checkpoint keeps no weak types
        result = self.learner.update(self.problem, state, trajectory, keys.episode, key)
        if type(result) is not tuple or len(result) != 2:
            raise InputError("the learner's update must return a pair, such as (state, None)")
        return cast(result[0], self.spec), result[1] if self.with_estimates else None

    def report(self, state: Any) -> dict[str, Array]:
        learner, problem, state = self.learner, self.problem, cast(state, self.spec)
        report = learner.report(problem, state) if isinstance(learner, BuiltinLearner) else {}
        own_report = isinstance(learner, BuiltinLearner) and not _inherits(learner, "report")
        if problem.states and not own_report and not _inherits(learner, "policy"):
            report["final_policy"] = self.policy(state)
        return report


class Opponent(NamedTuple):
    """Its memory is None unless the adversary has an `init`."""

    adversary: Any
    data: Any
    spec: Any = None  # of the memory

    @property
    def fixed_losses(self) -> Array | None:
        """Its table, if that is known to be the same in every episode."""
        return self.data["tables"][0] if type(self.adversary) is Fixed else None

    def ignores_the_run(self, problem: Problem) -> bool:
        """Whether all runs get the same losses."""

        def losses(table: Array, seed: Array) -> Array:
            return self.losses(None, table, table, EpisodeKeys(jnp.int32(0), seed))

        def trial() -> Array:
            tables, seeds = jnp.zeros((2, *problem.shape)), jnp.zeros(2, jnp.uint32)
            return jax.vmap(losses, 0, None)(tables, seeds)

        try:
            return bool(self.spec is None and problem.states and jax.eval_shape(trial).shape)
        except ValueError:  # what `vmap` raises for a result that depends on the batch
            return False

    def with_data(self, data: Any) -> "Opponent":
        return self._replace(data=data)

    def start(self, seed: Array) -> Any:
        if not _takes(self.adversary, "init", 2):
            return None
        return cast(self.adversary.init(self.data, Stream.ADVERSARY_INIT.root(seed)), self.spec)

    def with_stable_dtypes(self, problem: Problem) -> "Opponent":
        """With the `spec` of its memory."""
        only_arrays("the adversary's prepare", self.data)
        if not _takes(self.adversary, "init", 2):
            if _takes(self.adversary, "update", 3):
                raise InputError("it has an update but no init(data, key) to give its first memory")
            return self
        placed = self._replace(data=as_arrays(self.data))

        def update(memory: Any) -> Any:
            episode = *blank_tables(problem), blank_trajectory(problem), blank_keys()
            return placed.update(memory, *episode)

        spec = stable_spec("the adversary", lambda: placed.start(blank_keys().seed), update)
        return self._replace(spec=spec)

    def losses(
        self, memory: Any, policy: Array | None, occupancy: Array, keys: EpisodeKeys
    ) -> Array:
        round = self._round(memory, policy, occupancy, keys)
        losses = jnp.asarray(self.adversary.losses(self.data, round), float)
        if is_builtin(self.adversary):
            return losses
        if losses.shape not in (shape := occupancy.shape, shape[1:]):
            raise InputError(
                f"an adversary's losses have shape {losses.shape}; they must be {shape}"
            )
        losses = jnp.broadcast_to(losses, shape)
        return losses if policy is None else checked_losses(losses)

    def update(
        self, memory: Any, policy: Any, occupancy: Array, trajectory: Trajectory, keys: EpisodeKeys
    ) -> Any:
        if not (_takes(self.adversary, "init", 2) and hasattr(self.adversary, "update")):
            return memory
        round = self._round(memory, policy, occupancy, keys)
        return cast(self.adversary.update(self.data, round, trajectory), self.spec)

    def _round(self, memory: Any, policy: Any, occupancy: Array, keys: EpisodeKeys) -> Any:
        if not is_builtin(self.adversary):  # a diverged policy is not the adversary's fault
            policy, occupancy = jax.tree.map(jnp.nan_to_num, (policy, occupancy))
        round = Round(keys.episode, keys.key(Stream.ADVERSARY), policy, occupancy)
        return round if memory is None else RoundWithMemory(*round, cast(memory, self.spec))


def is_builtin(adversary: Adversary) -> bool:
    return is_ours(type(adversary)) and not isinstance(adversary, FromFunction)


def checked_learner(learner: Any) -> Learner:
    if not isinstance(learner, Learner) or isinstance(learner, type):
        raise InputError(
            f"{learner!r} is no learner; pass an object such as Tabular(), "
            "with methods init, policy and update"
        )
    return learner


def checked_adversary(adversary: Any) -> Adversary:
    if isinstance(adversary, Adversary) and not isinstance(adversary, type):
        return adversary
    if callable(adversary) and not isinstance(adversary, type):
        return FromFunction(adversary)
    raise InputError(
        f"{adversary!r} is no adversary; pass an object such as Fixed(), with methods prepare and "
        "losses, or a function of (episode, key, policy)"
    )


def checked_policy(policy: Array, shape: tuple[int, ...], available: Array | None = None) -> Array:
    """A user's policy, with NaN where it is no distribution, which the host then reports."""
    policy = jnp.asarray(policy, float)
    if policy.shape != shape:
        raise InputError(f"the learner's policy has shape {policy.shape}; it must be {shape}")
    policy = only(available, policy, 0)
    valid = (jnp.abs(policy.sum(-1) - 1) < TOLERANCE) & (policy.min(-1) >= -TOLERANCE)
    return jnp.where(valid[..., None], policy, jnp.nan)


def checked_losses(losses: Array) -> Array:
    """NaN where a loss is outside [0, 1], which the host then reports."""
    return jnp.where(jnp.abs(losses - 0.5) <= 0.5 + 1e-4, losses, jnp.nan)


def blank_keys() -> EpisodeKeys:
    return EpisodeKeys(jnp.int32(0), jnp.uint32(0))


def shown(learner: Any, trajectory: Trajectory, losses: Any) -> Trajectory:
    """Only a learner that needs all the episode's `losses` gets them."""
    return trajectory.with_table(losses) if "losses" in needs_of(learner) else trajectory


def blank_trajectory(problem: Problem, learner: Any = None) -> Trajectory:
    steps = jnp.zeros(problem.horizon, jnp.int32)
    states = steps if problem.states else jnp.zeros((problem.horizon, *problem.state_shape))
    trajectory = Trajectory(states, steps, jnp.zeros(problem.horizon))
    return shown(learner, trajectory, blank_tables(problem)[1])


def blank_tables(problem: Problem) -> tuple[Array | None, Array]:
    """A policy and an occupancy, as an adversary gets them."""
    if problem.states:
        return jnp.zeros(problem.shape), jnp.zeros(problem.shape)
    return None, jnp.zeros((problem.horizon, problem.dimension))


def _inherits(learner: Any, method: str) -> bool:
    """Whether this is a built-in learner's own method, which no subclass has replaced."""
    return isinstance(learner, BuiltinLearner) and is_ours(getattr(learner, method))


def _takes(player: Any, name: str, arguments: int) -> bool:
    """Code from before these methods had a meaning may use their names for something else."""
    method: Callable[..., Any] = getattr(player, name, None)  # type: ignore[assignment]
    try:
        inspect.signature(method).bind(*range(arguments))
    except TypeError:
        return False
    return True
