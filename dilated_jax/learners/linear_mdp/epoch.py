"""One epoch of the linear-MDP algorithm: how it is played, and what is learnt from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from dilated_jax.kernels import exponential_weights, geometric_resampling
from dilated_jax.kernels.bellman import losses_to_go
from dilated_jax.kernels.matrices import einsum, matmul, positive_part
from dilated_jax.kernels.resampling import squared_norms
from dilated_jax.kernels.weights import only
from dilated_jax.learners.builtin import Constants
from dilated_jax.learners.linear.exploration import draw_hand_over, hand_over_weights
from dilated_jax.learners.linear.shared import chosen


class Schedule(NamedTuple):
    """An epoch's random choices, all made when it begins."""

    order: Int[Array, "W"]  # a permutation: its first half is S, its second S'
    hand_over: Int[Array, "W"]  # the last layer in which the cover acts, or -1
    member: Int[Array, "W"]  # which of the cover's policies


class Sums(NamedTuple):
    """The epochs' weights and matrices. The policy is linear in them, so their sums suffice."""

    weights: Float[Array, "H d"]  # Σ (θ̂ - Λ̂)
    matrices: Float[Array, "H d d"]  # Σ Σ̂⁺


class Place(NamedTuple):
    """All that the policy and the bonus need of a state."""

    features: Float[Array, "*n A d"]
    available: Bool[Array, "*n A"] | None
    known: Bool[Array, "*n"]


def draw_schedule(horizon: int, c: Constants, key: Array) -> Schedule:
    shuffle, exploring, members = jax.random.split(key, 3)
    order = jax.random.permutation(shuffle, jnp.arange(c.W, dtype=jnp.int32))
    hand_over = draw_hand_over(exploring, horizon, c.exploration, (c.W,))
    in_first_half = jnp.argsort(order) < c.W // 2
    hand_over = jnp.where(in_first_half & (hand_over >= 0), horizon - 1, hand_over)
    return Schedule(
        order, hand_over, jax.random.randint(members, (c.W,), 0, max(1, c.M0), jnp.int32)
    )


def policy_at(c: Constants, sums: Sums, place: Place) -> Float[Array, "A"]:
    """π_k at one state, from one layer's sums. The bonus's mean over actions cancels here."""
    features, available, known = place
    bonus = c.bonus_scale * c.beta * known.astype(float) * squared_norms(features, sums.matrices)
    scores = matmul(features, sums.weights) - bonus
    return exponential_weights(only(available, scores, jnp.inf), c.eta)


def bonuses_along(
    c: Constants, sums: Sums, matrices: Array, places: Place, actions: Array
) -> Float[Array, "H"]:
    """b_k at the pairs of one trajectory."""
    policy = jax.vmap(policy_at, (None, 0, 0))(c, sums, places)
    norms = jax.vmap(squared_norms)(places.features, matrices)
    scale = c.bonus_scale * c.beta * places.known.astype(float)
    return scale * (chosen(norms, actions) + (policy * norms).sum(-1))


def one_episode_estimates(
    inverse: Float[Array, "H d d"],
    taken: Float[Array, "H d"],
    losses: Float[Array, "H"],
    bonuses: Float[Array, "H"],
    hand_over: Array,
    dilation: Array,
) -> tuple[Float[Array, "H d"], Float[Array, "H d"]]:
    """Steps 3 and 4: one episode's terms in θ̂ and Λ̂."""
    layers = jnp.arange(len(losses))
    ahead = layers[None] - layers[:, None]
    later_bonus = matmul(jnp.triu(dilation ** jnp.maximum(ahead, 0).astype(float), 1), bonuses)
    direction = (
        einsum("hij,hj->hi", inverse, taken) * hand_over_weights(len(losses), hand_over)[:, None]
    )
    return direction * losses_to_go(losses)[:, None], direction * later_bonus[:, None]


def learn_from_epoch(
    c: Constants,
    sums: Sums,
    schedule: Schedule,
    places: Place,
    actions: Int[Array, "W H"],
    losses: Float[Array, "W H"],
) -> Sums:
    """This epoch's terms of the sums."""
    first, second = jnp.split(schedule.order, 2)
    taken = jax.vmap(chosen)(places.features, actions)

    # Step 2, on S: Σ̂⁺.
    samples = taken[first].reshape(c.M, c.N, *taken.shape[1:])
    inverse = jax.vmap(geometric_resampling, (2, None))(samples, c.gamma)
    matrices = jax.vmap(positive_part)(inverse)

    # Steps 3 and 4, on S': θ̂ and Λ̂.
    def estimates(t: Array) -> tuple[Array, Array]:
        visited = jax.tree.map(lambda part: part[t], places)
        bonuses = bonuses_along(c, sums, matrices, visited, actions[t])
        hand_over = schedule.hand_over[t]
        return one_episode_estimates(inverse, taken[t], losses[t], bonuses, hand_over, c.dilation)

    theta, bonus_weights = jax.vmap(estimates)(second)
    return Sums((theta - bonus_weights).mean(0), matrices)
