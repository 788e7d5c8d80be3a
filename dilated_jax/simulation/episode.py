"""One episode of one run."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from dilated_jax.batching.control import barrier, when_due
from dilated_jax.learners import Trajectory
from dilated_jax.simulation.players import EpisodeKeys, Player, shown

Totals = dict[str, Any]


class Held(NamedTuple):
    """A policy and its evaluation, which last until the learner no longer `holds` it."""

    stale: Bool[Array, ""]
    policy: Float[Array, "H S A"]
    occupancy: Float[Array, "H S A"] | None  # against losses that change
    loss: Float[Array, ""] | None  # against fixed ones


class Run(NamedTuple):
    """What one episode leaves to the next."""

    learner: Any  # its state
    memory: Any  # the adversary's
    metrics: Totals  # what the world keeps for its measurements
    held: Held | None = None


class Episode(NamedTuple):
    """What `Game.step` reports.

    Attributes:
        policy: the one that was played. On continuous states there is no table of it.
        losses: the adversary's; on continuous states, weights `[H, d]`.
        expected_loss: of that policy; on continuous states, the loss that was suffered.
        trajectory: the episode as the learner saw it.
    """

    policy: Float[Array, "H S A"]
    losses: Float[Array, "H S A"]
    expected_loss: Float[Array, ""]
    trajectory: Trajectory


def finite_episode(
    world: Any, learner: Player, adversary: Any, run: Run, keys: EpisodeKeys, uniforms: Array
) -> tuple[Run, Totals, Episode]:
    """The next `Run`, and what to add to its sums."""
    if held := run.held:
        held = _refreshed(held, world, learner, run.learner, adversary.fixed_losses)
    policy = held.policy if held else learner.policy(run.learner)
    occupancy = held.occupancy if held else world.occupancy(policy)
    losses = adversary.losses(run.memory, policy, occupancy, keys)

    if held:
        expected = (occupancy * losses).sum() if held.loss is None else held.loss
    else:
        expected = world.expected_loss(policy, losses)
    trajectory = world.feedback(world.walk(policy, losses, uniforms), uniforms)
    expected, trajectory = barrier(expected, trajectory)

    state, estimates = learner.update(run.learner, shown(learner.learner, trajectory, losses), keys)
    memory = adversary.update(run.memory, policy, occupancy, trajectory, keys)

    terms, metrics = world.inspect(losses, estimates, run.metrics)
    terms = {"learner_loss": expected, "losses": losses, **terms}
    if world.dynamic:
        terms["least_loss"] = world.least_loss(losses, learner.problem.available)
    held = held and held._replace(stale=~jnp.asarray(learner.holds(state)))
    return Run(state, memory, metrics, held), terms, Episode(policy, losses, expected, trajectory)


def continuous_episode(
    world: Any, learner: Player, adversary: Any, run: Run, keys: EpisodeKeys, uniforms: Array
) -> tuple[Run, Totals, Episode]:
    """The same where a policy is a function, which only the walk can ask."""
    last_features, no_table = run.metrics["last_features"], None
    weights = adversary.losses(run.memory, no_table, last_features, keys)

    walk = learner.walk(world.mdp, run.learner, keys)
    trajectory, terms, metrics = world.charge(walk, weights, run.metrics, uniforms)

    state, _ = learner.update(run.learner, shown(learner.learner, trajectory, weights), keys)
    memory = adversary.update(run.memory, no_table, last_features, trajectory, keys)
    episode = Episode._make([no_table, weights, terms["learner_loss"], trajectory])
    return Run(state, memory, metrics), terms, episode


def nothing_held(shape: tuple[int, ...], fixed_losses: bool) -> Held:
    table = jnp.zeros(shape)
    evaluation = (None, jnp.zeros(())) if fixed_losses else (table, None)
    return Held(jnp.bool(True), table, *evaluation)


def _refreshed(held: Held, world: Any, learner: Player, state: Any, losses: Array | None) -> Held:
    def evaluate(held: Held) -> Held:
        policy = learner.policy(state)
        if losses is None:
            return Held(held.stale, policy, world.occupancy(policy), None)
        return Held(held.stale, policy, None, world.expected_loss(policy, losses))

    return when_due(held.stale, evaluate, held)
