"""What the linear learners share: features, and stored and simulated episodes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from dilated_jax.kernels.sampling import choose
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.problem import Problem

# Gives the action probabilities [n, A] at n states of a layer.
Behaviour = Callable[[int, Array], Array]


def tabulate(problem: Problem, function: Callable[[Array, Array], Array]) -> Array:
    """`function(h, x)` at every state of a finite problem, as `[H, S, ...]`."""
    layers, states = (jnp.arange(size, dtype=jnp.int32) for size in problem.shape[:2])
    return jax.vmap(jax.vmap(function, (None, 0)), (0, None))(layers, states)


def features_along(problem: Problem, states: Array) -> Float[Array, "H A d"]:
    return jax.vmap(problem.features)(jnp.arange(problem.horizon, dtype=jnp.int32), states)


def chosen(table: Float[Array, "n A *d"], actions: Int[Array, "n"]) -> Float[Array, "n *d"]:
    return jax.vmap(lambda row, action: row[action])(table, actions)


def blank_episodes(problem: Problem, count: int) -> Trajectory:
    rows = count, problem.horizon
    states = jnp.zeros((*rows, *problem.state_shape), jnp.int32 if problem.states else float)
    return Trajectory(states, jnp.zeros(rows, jnp.int32), jnp.zeros(rows))


@jax.jit
def _step(problem: Problem, key: Array, h: Array, states: Array, odds: Array) -> tuple[Array, ...]:
    pick, move = jax.random.split(key)
    actions = choose(odds.T, jax.random.uniform(pick, odds.shape[:1], jnp.float32))
    features = chosen(jax.vmap(problem.features, (None, 0))(h, states), actions)
    keys = jax.random.split(move, len(actions))
    following = jax.vmap(problem.simulator.step, (0, None, 0, 0))(keys, h, states, actions)
    return actions, features, following


def simulate(
    problem: Problem, behaviour: Behaviour, key: Array, count: int
) -> tuple[Array, Int[Array, "H count"], Float[Array, "H count d"]]:
    """The states, actions and features of `count` simulated episodes."""
    first, *keys = jax.random.split(key, problem.horizon + 1)
    states = jax.vmap(problem.simulator.start)(jax.random.split(first, count))
    layers = []
    for h, key in enumerate(keys):
        actions, features, following = _step(
            problem, key, np.int32(h), states, behaviour(h, states)
        )
        layers.append((states, actions, features))
        states = following
    return jax.tree.map(lambda *x: jnp.stack(x), *layers)
