"""One episode of one run. `simulate` scans it, and `run` plays it on batches."""

from typing import Any, NamedTuple

from jax import Array
from jaxtyping import Float

from dilated_jax.batching.control import barrier
from dilated_jax.learners import Trajectory
from dilated_jax.simulation.players import Clock


class Run(NamedTuple):
    """What one episode leaves to the next."""

    learner: Any  # its state
    adversary: Any  # its memory
    notes: dict[str, Array]  # what the world keeps for its measurements


class Episode(NamedTuple):
    """What happened."""

    policy: Float[Array, "H S A"]
    losses: Float[Array, "H S A"]  # the adversary's
    expected_loss: Float[Array, ""]
    trajectory: Trajectory  # as the learner saw it


def finite_episode(
    world: Any, learner: Any, adversary: Any, run: Run, clock: Clock, coins: Array
) -> tuple[Run, dict[str, Array], Episode]:
    """The next `Run`, and what to add to its sums.

    The first three are an `Environment`, a `Player` and an `Opponent`, or batches of them.
    """
    policy = learner.policy(run.learner, clock)
    occupancy = world.occupancy(policy)
    losses = adversary.losses(run.adversary, policy, occupancy, clock)

    expected = world.expected_loss(policy, losses)
    trajectory = world.feedback(world.walk(policy, losses, coins), coins)
    expected, trajectory = barrier(expected, trajectory)

    state, estimates = learner.update(run.learner, trajectory, clock)
    memory = adversary.update(run.adversary, policy, occupancy, trajectory, clock)

    terms, notes = world.inspect(losses, estimates, run.notes)
    terms = {"learner_loss": expected, "losses": losses, **terms}
    return Run(state, memory, notes), terms, Episode(policy, losses, expected, trajectory)


def continuous_episode(
    world: Any, learner: Any, adversary: Any, run: Run, clock: Clock, coins: Array
) -> tuple[Run, dict[str, Array], None]:
    """The same where a policy is a function, which only the walk can ask."""
    last_features = run.notes["last_features"]
    weights = adversary.losses(run.adversary, None, last_features, clock)

    walk = learner.walk(world.mdp, run.learner, clock)
    trajectory, terms, notes = world.charge(walk, weights, run.notes, coins)

    state, _ = learner.update(run.learner, trajectory, clock)
    memory = adversary.update(run.adversary, None, last_features, trajectory, clock)
    return Run(state, memory, notes), terms, None
