"""Both linear learners on a point that moves along a line."""

import jax
import jax.numpy as jnp
from jax import Array

import dilated_jax as dj

PUSH = jnp.array([-2.0, 2.0])


def features(h: Array, position: Array) -> Array:
    """For each action, the chances of landing left and right."""
    right = jax.nn.sigmoid(position + PUSH)
    return jnp.stack([1 - right, right], axis=1)


def simulator(key: Array, h: Array, position: Array, action: Array) -> Array:
    side, scatter = jax.random.split(key)
    lands_right = jax.random.bernoulli(side, features(h, position)[action, 1])
    return jnp.where(lands_right, 1.0, -1.0) + 0.3 * jax.random.normal(scatter)


mdp = dj.ContinuousMDP(features, simulator, start=0.0, loss_weights=[[0.9, 0.1], [0.8, 0.0]])

# The recursion of linear-Q needs few episodes but many simulator calls.
results = dj.run(mdp, dj.learners.LinearQ(), episodes=60, seeds=1, records=5)
print(dj.summarize(results).to_string(index=False))
print(f"{results['simulator_calls'].item():.0f} simulator calls\n")

# The linear-MDP learner needs no simulator but many episodes.
results = dj.run(mdp, dj.learners.LinearMDP(), episodes=30_000, seeds=4, records=5)
print(dj.summarize(results).to_string(index=False))
print("against", results.attrs["comparator"])
