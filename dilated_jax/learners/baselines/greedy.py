"""Value iteration and its greedy policy, for the rivals that assume fixed losses."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from dilated_jax.kernels.bellman import backward_induction
from dilated_jax.kernels.weights import normalised, only
from dilated_jax.learners.holding import Hold, Policy
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.tabular.counts import Moves, count_moves
from dilated_jax.learners.tabular.moments import Moments


def greedy_update(
    problem: Problem,
    q: Callable[[Moments, Moves], Float[Array, "H S A"]],
    losses: Moments,
    moves: Moves,
    policy: Policy,
    hold: Hold | None,
    trajectory: Trajectory,
    episode: Array,
) -> tuple[Moments, Moves, Policy, Hold | None]:
    """Count an episode, and turn greedy for `q` of the counts, unless the policy is held."""

    def plan(_: Policy) -> Policy:
        return greedy(q(losses, moves), problem.available)

    moves = count_moves(moves, trajectory, problem.slots)
    if hold is None:
        losses = losses.meet(problem, trajectory)
        return losses, moves, plan(policy), None
    hold, trajectory = hold.meet(losses.visits, trajectory, episode)
    losses = losses.meet_in_place(trajectory)
    hold, policy = hold.plan(plan, policy, losses.visits)
    return losses, moves, policy, hold


def best_values(
    problem: Problem, backup: Callable[[Any, Array], Array], last: Float[Array, "S A"]
) -> Float[Array, "H S A"]:
    """Q[h] = backup(h, each next state's least Q), from the `last` layer's."""

    def value(h: Any, q: Array) -> Array:
        return only(problem.available_at(h), q, jnp.inf).min(-1)

    return backward_induction(backup, value, last, problem.horizon)


def greedy(q: Float[Array, "*n A"], available: Bool[Array, "*n A"] | None) -> Float[Array, "*n A"]:
    """Equal chances for the available actions of least `q`."""
    q = only(available, q, jnp.inf)
    return normalised((q == q.min(-1, keepdims=True)).astype(float))
