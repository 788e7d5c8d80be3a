"""Algorithm 3, Bonus, in two forms that draw alike.

`Table` holds it for every pair of a finite MDP at once: the appendix's virtual process. `Recursion`
is memoised, for state spaces too large for a table, and runs on the host.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int
from scipy.special import softmax

from dilated_jax.kernels.bellman import backward_induction, q_values
from dilated_jax.kernels.matrices import einsum
from dilated_jax.kernels.resampling import squared_norms
from dilated_jax.kernels.rollouts import as_uniform, random_words
from dilated_jax.kernels.sampling import choose, lookup
from dilated_jax.kernels.weights import add_and_reweigh, only
from dilated_jax.learners.builtin import Constants
from dilated_jax.learners.interface import Estimates
from dilated_jax.learners.linear.shared import tabulate
from dilated_jax.learners.problem import Problem

EPISODES_A_CALL = 32  # of the recursion's draws


def successors(
    problem: Problem, key: Array, h: Array, state: Array
) -> tuple[Array, Float[Array, "A"]]:
    """For each action, Bonus's one next state and the uniform number that picks its action.

    They depend on the episode's key, the state and the action alone, so every call agrees. An
    available action stands in for each unavailable one.
    """
    every = actions = jnp.arange(problem.actions, dtype=jnp.int32)
    if (available := problem.available_at(h, state)) is not None:
        actions = jnp.where(available, every, available.argmax().astype(jnp.int32))

    if problem.sampler is not None:
        moves, choices = random_words(key, (h * problem.states + state) * problem.actions + every)
        return problem.sampler.step(h, state, actions, moves), as_uniform(choices)

    key = jax.random.fold_in(key, h)
    for word in jnp.ravel(lax.bitcast_convert_type(state, jnp.uint32)):
        key = jax.random.fold_in(key, word)
    keys = jax.random.split(key, problem.actions + 1)
    following = jax.vmap(problem.simulator.step, (0, None, None, 0))(keys[1:], h, state, actions)
    return following, jax.random.uniform(keys[0], actions.shape, jnp.float32)


class Table(NamedTuple):
    constants: Constants
    scores: Float[Array, "H S A"]  # Σ (φ·θ̂ - Bonus), centred per state
    policy: Float[Array, "H S A"]
    hand_over: Int[Array, ""]  # the coming episode's h*, or -1


def extend_table(
    problem: Problem,
    table: Table,
    inverse: Float[Array, "H d d"],
    weights: Float[Array, "H d"],
    key: Array | None,
    hand_over: Array,
    episode: Array,
) -> tuple[Table, Estimates]:
    """Add one episode's φ·θ̂ - Bonus to the scores. Without a key, Bonus is its own mean."""
    c, policy, available = table.constants, table.policy, problem.available
    features = tabulate(problem, problem.features)
    q = einsum("hxad,hd->hxa", features, weights)

    norms = jax.vmap(squared_norms)(features, inverse)
    bonus = c.bonus_scale * c.beta * (norms + (policy * norms).sum(-1, keepdims=True))
    if key is None:
        dilated = q_values(bonus, policy, problem.transitions, c.dilation)
    else:
        dilated = sampled_bonus(problem, c, policy, bonus, key)

    table = Table(
        c, *add_and_reweigh(table.scores, q - dilated, c.eta, available, episode), hand_over
    )
    q, bonus, dilated = (only(available, x, 0) for x in (q, bonus, dilated))
    return table, Estimates(policy, q, bonus, dilated)


def sampled_bonus(
    problem: Problem, c: Constants, policy: Array, bonus: Array, key: Array
) -> Float[Array, "H S A"]:
    """Bonus(t, x, a) for every pair, last layer first."""

    def backup(h: Any, later: Array) -> Array:
        states = jnp.arange(problem.states, dtype=jnp.int32)
        y, uniform = jax.vmap(successors, (None, None, None, 0))(problem, key, jnp.int32(h), states)
        action = choose(jnp.moveaxis(lookup(policy, h + 1, y), -1, 0), uniform)
        return bonus[h] + c.dilation * lookup(later, y, action)

    return backward_induction(backup, lambda h, later: later, bonus[-1], problem.horizon)


@dataclasses.dataclass
class _Node:
    """What is known of one state."""

    h: int
    state: np.ndarray
    features: Float[np.ndarray, "A d"]
    # Bonus(τ, x, a) less b_τ(x, a), for the episodes τ that have been asked for.
    continuation: Float[np.ndarray, "episodes A"]


@jax.jit
def _features(problem: Problem, h: Array, states: Array) -> Array:
    return jax.vmap(problem.features, (None, 0))(h, states)


@jax.jit
def _successors(problem: Problem, keys: Array, h: Array, state: Array) -> tuple[Array, ...]:
    keys = jax.random.wrap_key_data(keys, impl="threefry2x32")
    states, uniform = jax.vmap(successors, (None, 0, None, None))(problem, keys, h, state)
    return states, jax.vmap(_features, (None, None, 0))(problem, h + 1, states), uniform


class Recursion:
    """The linear-Q learner's state on an infinite space. `extend` changes it in place."""

    def __init__(self, problem: Problem, constants: Constants, hand_over: Array) -> None:
        self.problem, self.constants, self.hand_over = problem, constants, hand_over
        self.episodes = 0
        self.simulator_calls = 0
        self._c = jax.tree.map(float, constants)
        T, H, d = problem.episodes, problem.horizon, problem.dimension
        self._weights, self._inverses = np.zeros((T, H, d)), np.zeros((T, H, d, d))
        self._keys = np.zeros((T + EPISODES_A_CALL, 2), np.uint32)
        self._memo: dict[tuple[int, bytes], _Node] = {}

    def policy(self, h: int, states: Array) -> Float[Array, "n A"]:
        """The present episode's policy at n states of a layer."""
        rows = [self._policy(node, self.episodes) for node in self._nodes(h, states)]
        return jnp.asarray(np.stack(rows), float)

    def bonus(self, episode: int, h: int, state: Array) -> Float[np.ndarray, "A"]:
        """Bonus(t, x, ·) of a past episode."""
        (node,) = self._nodes(h, jnp.asarray(state)[None])
        return self._policy_and_bonus(node, episode)[1]

    def extend(self, inverse: Array, weights: Array, key: Array, hand_over: Array) -> None:
        """Keep one episode's Σ̂⁺ and θ̂, and the key from which its Bonus draws."""
        c, t = self.constants, self.episodes
        self._inverses[t], self._weights[t] = inverse, weights
        self._keys[t], self.hand_over = jax.random.key_data(key), hand_over
        self.simulator_calls += c.M * c.N * (self.problem.horizon - 1)  # those behind Σ̂⁺
        self.episodes += 1

    def _nodes(self, h: int, states: Array) -> list[_Node]:
        features = np.asarray(_features(self.problem, np.int32(h), states))
        return [
            self._node(int(h), *pair) for pair in zip(np.asarray(states), features, strict=True)
        ]

    def _node(self, h: int, state: np.ndarray, features: np.ndarray) -> _Node:
        node = _Node(h, state, features, np.zeros((0, self.problem.actions)))
        if h == self.problem.horizon - 1:  # nothing is sampled here, so there is nothing to keep
            return node
        return self._memo.setdefault((h, state.tobytes()), node)

    def _norms(self, node: _Node, episodes: slice) -> Float[np.ndarray, "episodes A"]:
        """β‖φ‖², in each episode's norm."""
        norms = (node.features @ self._inverses[episodes, node.h] * node.features).sum(-1)
        return self._c.bonus_scale * self._c.beta * np.maximum(norms, 0)

    def _policy(self, node: _Node, episode: int) -> Float[np.ndarray, "A"]:
        # The bonus's mean over actions is the same for every action, and cancels in the softmax.
        bonus = self._norms(node, slice(episode)) + self._continuation(node, episode)
        scores = node.features @ self._weights[:episode, node.h].sum(0) - bonus.sum(0)
        if (available := self.problem.available_at(node.h, node.state)) is not None:
            scores = np.where(available, scores, np.inf)
        return softmax(-self._c.eta * scores)

    def _policy_and_bonus(self, node: _Node, episode: int) -> tuple[np.ndarray, np.ndarray]:
        later = self._continuation(node, episode + 1)[episode]
        policy = self._policy(node, episode)
        (norms,) = self._norms(node, slice(episode, episode + 1))
        return policy, norms + policy @ norms + later

    def _continuation(self, node: _Node, episodes: int) -> Float[np.ndarray, "episodes A"]:
        """The dilated Bonus(τ, x', a') of the one sampled successor, for each τ < `episodes`."""
        if node.h == self.problem.horizon - 1:
            return np.zeros((episodes, self.problem.actions))
        while (first := len(node.continuation)) < episodes:
            keys = self._keys[first : first + EPISODES_A_CALL]
            drawn = _successors(self.problem, keys, np.int32(node.h), node.state)
            states, features, uniform = map(np.asarray, drawn)
            values = np.zeros((min(EPISODES_A_CALL, episodes - first), self.problem.actions))
            for i, a in np.ndindex(values.shape):
                following = self._node(node.h + 1, states[i, a], features[i, a])
                policy, bonus = self._policy_and_bonus(following, first + i)
                values[i, a] = bonus[np.searchsorted(policy.cumsum()[:-1], uniform[i, a], "right")]
            self.simulator_calls += values.size
            node.continuation = np.concatenate([node.continuation, self._c.dilation * values])
        return node.continuation[:episodes]
