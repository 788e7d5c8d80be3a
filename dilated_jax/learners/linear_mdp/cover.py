"""Algorithm 6, PolicyCover: optimistic least-squares value iteration on a reward for novelty."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from dilated_jax import limits
from dilated_jax.kernels import matrices
from dilated_jax.kernels.matrices import einsum, matmul
from dilated_jax.kernels.resampling import squared_norms
from dilated_jax.kernels.weights import only
from dilated_jax.learners.builtin import Constants
from dilated_jax.learners.linear.shared import (
    blank_episodes,
    chosen,
    features_along,
    simulate,
    tabulate,
)
from dilated_jax.learners.linear_mdp.presets import LinearMDPOptions
from dilated_jax.learners.problem import Problem, as_arrays
from dilated_jax.learners.streams import checked_seed, seed_key
from dilated_jax.mdps import MDP, ContinuousMDP


class Cover(NamedTuple):
    """M0 greedy policies. Policy m is defined by `inverses[m]` and `weights[m]`."""

    inverses: Float[Array, "M0+1 H d d"]  # Γ_m⁻¹
    weights: Float[Array, "M0+1 H d"]  # θ̂_m
    gram: Float[Array, "H d d"]  # the latest Γ


def empty_cover(problem: Problem, c: Constants) -> Cover:
    H, d = problem.horizon, problem.dimension
    identity = jnp.broadcast_to(jnp.eye(d), (c.M0 + 1, H, d, d))
    return Cover(identity, jnp.zeros((c.M0 + 1, H, d)), identity[0])


def optimistic_q(
    problem: Problem, c: Constants, inverse: Array, weights: Array, features: Float[Array, "*n A d"]
) -> Float[Array, "*n A"]:
    """Q̂_m before it is clipped at H."""
    norms = squared_norms(features, inverse)
    ramp = jnp.clip((norms - c.alpha / c.M0) * problem.episodes + 1, 0, 1)
    return ramp + c.xi * jnp.sqrt(norms) + matmul(features, weights)


def cover_action(
    problem: Problem, c: Constants, cover: Cover, m: Array, h: Array, state: Array
) -> Int[Array, ""]:
    """Clipping makes actions tie at H; the unclipped value breaks the tie."""
    features = problem.features(h, state)
    q = optimistic_q(problem, c, cover.inverses[m, h], cover.weights[m, h], features)
    return jnp.argmax(only(problem.available_at(h, state), q, -jnp.inf)).astype(jnp.int32)


def extend_cover(
    problem: Problem,
    c: Constants,
    cover: Cover,
    m: Array,
    states: Array,
    actions: Int[Array, "T0 H"],
) -> Cover:
    """Plan policy m from the episodes of the m policies before it; later rows are ignored."""
    H = problem.horizon
    features = jax.vmap(features_along, (None, 0))(problem, states)
    played = jnp.arange(len(actions), dtype=jnp.result_type(m)) < m * c.N0
    taken = jnp.where(played[:, None, None], jax.vmap(chosen)(features, actions), 0)
    gram = jnp.eye(problem.dimension)[None] + einsum("thi,thj->hij", taken, taken) / c.N0
    inverse = jax.vmap(matrices.inverse)(gram)

    def backward(later: Array, h: Array) -> tuple[Array, Array]:
        weights = matmul(inverse[h], matmul(later, taken[:, h])) / c.N0
        q = optimistic_q(problem, c, inverse[h], weights, features[:, h])
        best = only(problem.available_at(h, states[:, h]), q, -jnp.inf).max(-1)
        return jnp.where(played, jnp.minimum(best, H), 0), weights

    _, weights = lax.scan(backward, jnp.zeros(len(actions)), jnp.arange(H), reverse=True)
    return Cover(cover.inverses.at[m].set(inverse), cover.weights.at[m].set(weights), gram)


def is_known(
    c: Constants, cover: Cover, h: Array, features: Float[Array, "A d"], available: Array | None
) -> Bool[Array, ""]:
    """Whether a state's features are all short under the finished cover's covariance, Γ / M0."""
    norms = only(available, squared_norms(features, cover.inverses[-1, h]), 0)
    return (c.M0 * norms <= c.alpha).all()


class PolicyCover(NamedTuple):
    """The cover plays one of its policies, drawn uniformly, for a whole episode.

    Attributes:
        policies: `[M0, H, S, A]`, or `(m, h, x) -> [A]` on continuous states.
        covariance: the paper's Γ / M0.
        known: which states are known: `[H, S]`, or `(h, x) -> bool`.
        constants: the values of M0, N0, `alpha` and `xi` that were used.
    """

    policies: Any
    covariance: Float[Array, "H d d"]
    known: Any
    constants: Constants


def policy_cover(
    mdp: MDP | ContinuousMDP,
    *,
    M0: int | None = None,
    N0: int | None = None,
    alpha: float | None = None,
    xi: float | None = None,
    seed: int = 0,
) -> PolicyCover:
    """Run PolicyCover for M0·N0 episodes from the start, seeing neither losses nor transitions.

    The constants are those of `LinearMDP`, and default to its choice for a long run.

    Args:
        mdp: a finite or continuous MDP.
        M0: the number of policies in the cover.
        N0: how often each of them is played.
        alpha: a state is known when its features' squared norms are at most this.
        xi: the cover's optimism.
        seed: of the episodes.
    """
    problem = Problem.from_mdp(mdp, limits.MOST_EPISODES, ("features", "simulator"))
    constants = LinearMDPOptions(M0=M0, N0=N0, alpha=alpha, xi=xi).resolve(problem)
    c, root = as_arrays(constants), seed_key(checked_seed(seed))

    def member(cover: Any, m: Array, h: Any, state: Array) -> Array:
        return jax.nn.one_hot(cover_action(problem, c, cover, m, h, state), problem.actions)

    def play(m: Array, carry: tuple) -> tuple:
        cover, states, actions = carry
        behaviour = jax.vmap(lambda h, x: member(cover, m, h, x), (None, 0))
        seen, taken, _ = simulate(problem, behaviour, jax.random.fold_in(root, m), c.N0)
        seen = seen.swapaxes(0, 1).astype(states.dtype)
        states = lax.dynamic_update_slice_in_dim(states, seen, m * c.N0, 0)
        actions = lax.dynamic_update_slice_in_dim(actions, taken.T, m * c.N0, 0)
        return extend_cover(problem, c, cover, m + 1, states, actions), states, actions

    blank = blank_episodes(problem, c.M0 * c.N0)[:2]
    cover = lax.fori_loop(0, c.M0, play, (empty_cover(problem, c), *blank))[0]

    def known(h: Array, state: Array) -> Array:
        return is_known(c, cover, h, problem.features(h, state), problem.available_at(h, state))

    if not problem.states:
        return PolicyCover(
            lambda *place: member(cover, *place), cover.gram / c.M0, known, constants
        )
    policies = lax.map(
        lambda m: tabulate(problem, lambda h, x: member(cover, m, h, x)), jnp.arange(c.M0)
    )
    return PolicyCover(policies, cover.gram / c.M0, tabulate(problem, known), constants)
