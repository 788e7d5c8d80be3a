"""Built-in MDPs whose features are distributions over d factors. All but `puddles` are linear."""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field

from dilated_jax.kernels.matrices import matmul
from dilated_jax.limits import check_memory
from dilated_jax.mdps.checks import check_table_size
from dilated_jax.mdps.continuous import ContinuousMDP
from dilated_jax.mdps.finite import MDP
from dilated_jax.options import Count, NonNegative, Positive, Seed, Share, validated
from dilated_jax.readers.axes import LAYERED

COMPASS = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0], [0.0, -1.0]])


@validated
def low_rank(
    horizon: Count = 3,
    states: Count = 20,
    actions: Count = 4,
    dimension: Count = 4,
    *,
    concentration: Positive = 0.3,
    tables: Count = 2,
    seed: Seed = 0,
) -> MDP:
    """Each pair mixes `dimension` factors, each with its own loss and next-state distribution.

    Args:
        horizon: the number H of steps in an episode.
        states: the number S of states in a layer.
        actions: the number A of actions.
        dimension: the number d of factors, and so of features.
        concentration: of the Dirichlet draws; mixtures and rows are sparser at a smaller one.
        tables: how many random loss tables to draw, for an adversary to choose from.
        seed: decides the features, the transitions and the losses.
    """
    check_table_size(horizon, states, actions, dimension + tables)
    rng = np.random.default_rng(seed)
    features = rng.dirichlet(np.full(dimension, concentration), (horizon, states, actions))
    following = rng.dirichlet(np.full(states, concentration), (horizon, 1, dimension))
    losses = np.einsum("hxad,khd->khxa", features, rng.random((tables, horizon, dimension)))
    return MDP(features @ following, losses, features=features, **LAYERED)


@validated
def feature_lock(
    horizon: Count = 5, copies: Count = 5, actions: Count = 4, *, lure: Share = 0.3, seed: Seed = 0
) -> MDP:
    """The combination lock with `copies` of each state, each with its own right action.

    The three features say that a pair stays on the path, leaves it, or is already off it. Uniform
    play shows the first in layer h with probability `actions ** -(h + 1)`.

    Args:
        horizon: the number H of steps in an episode.
        copies: the number of states on the path in a layer, and of those off it.
        actions: the number A of actions.
        lure: what leaving the path at once saves in an episode.
        seed: decides the right actions.
    """
    check_table_size(horizon, 2 * copies, actions)
    code = np.random.default_rng(seed).integers(actions, size=(horizon, copies, 1))
    factor = np.full((horizon, 2 * copies, actions), 2)
    factor[:, :copies] = np.arange(actions) != code
    following = np.repeat([[1, 0], [0, 1], [0, 1]], copies, axis=1) / copies
    losses = np.tile([1, 1, 1 - lure / horizon], (horizon, 1))
    losses[-1, 0] = 0
    return MDP(
        following[factor],
        losses[np.arange(horizon)[:, None, None], factor][None],
        features=np.eye(3)[factor],
        **LAYERED,
    )


@validated
def continuous_low_rank(
    horizon: Count = 3,
    actions: Count = 3,
    dimension: Count = 4,
    *,
    state_dimension: Count = 2,
    tables: Count = 2,
    seed: Seed = 0,
) -> ContinuousMDP:
    """States are points. A pair's features pick a factor, and the next state is drawn near it.

    Args:
        horizon: the number H of steps in an episode.
        actions: the number A of actions.
        dimension: the number d of factors, and so of features.
        state_dimension: the number of coordinates of a state.
        tables: how many random loss tables to draw, for an adversary to choose from.
        seed: decides the features, the transitions and the losses.
    """
    numbers = horizon * dimension * (actions * (state_dimension + 8192) + tables)
    check_memory("this MDP and its sampled features", 16 * numbers, "make it smaller")
    rng = np.random.default_rng(seed)
    slopes = 2 * rng.normal(size=(horizon, actions, dimension, state_dimension))
    offsets = 2 * rng.normal(size=(horizon, actions, dimension))
    centres = rng.normal(size=(horizon, dimension, state_dimension))

    def features(h: Array, state: Array) -> Array:
        return jax.nn.softmax(matmul(jnp.asarray(slopes)[h], state) + jnp.asarray(offsets)[h])

    def simulator(key: Array, h: Array, state: Array, action: Array) -> Array:
        pick, scatter = jax.random.split(key)
        factor = jax.random.categorical(pick, jnp.log(features(h, state)[action]))
        return jnp.asarray(centres)[h, factor] + 0.5 * jax.random.normal(scatter, state.shape)

    weights = rng.random((tables, horizon, dimension))
    return ContinuousMDP(features, simulator, np.zeros(state_dimension), weights)


@validated
def puddles(
    horizon: Count = 10,
    grid: Annotated[Count, Field(ge=3)] = 5,
    *,
    count: Count = 2,
    stride: Positive = 0.2,
    noise: NonNegative = 0.03,
    tables: Count = 2,
    seed: Seed = 0,
) -> ContinuousMDP:
    """Cross the unit square to the corner (1, 1), around `count` puddles that each table moves.

    An action aims one `stride` east, north, west or south, and lands there with Gaussian `noise`.
    Its features are `grid`² radial functions of the point aimed at, which sum to 1. The losses are
    linear in them; the transitions are not. Episodes start anywhere in [0, 0.4]².

    Args:
        horizon: the number H of steps in an episode.
        grid: the number of radial functions along a side.
        count: the number of puddles.
        stride: the length of a step.
        noise: the standard deviation of where a step lands.
        tables: how many random loss tables to draw, for an adversary to choose from.
        seed: decides where the puddles lie.
    """
    numbers = grid**2 * (horizon * (4 * 8192 + tables) + tables * count)
    check_memory("this MDP and its sampled features", 16 * numbers, "make it smaller")
    ticks = np.linspace(0, 1, grid)
    centres = np.stack(np.meshgrid(ticks, ticks), -1).reshape(-1, 2)

    def aims(state: Array) -> Array:
        return jnp.clip(state + stride * COMPASS, 0, 1)

    def features(h: Array, state: Array) -> Array:
        cells = (aims(state)[:, None] - centres) * (grid - 1)
        return jax.nn.softmax(-2 * (cells**2).sum(-1))

    def simulator(key: Array, h: Array, state: Array, action: Array) -> Array:
        return jnp.clip(aims(state)[action] + noise * jax.random.normal(key, (2,)), 0, 1)

    def start(key: Array) -> Array:
        return 0.4 * jax.random.uniform(key, (2,))

    middles = np.random.default_rng(seed).uniform(0.25, 0.75, (tables, count, 1, 2))
    water = np.exp(-((np.linalg.norm(centres - middles, axis=-1) / 0.2) ** 4)).max(1)
    dry = 0.4 * np.minimum(np.linalg.norm(centres - 1, axis=-1) / 0.5, 1)
    weights = dry + (1 - dry) * water
    return ContinuousMDP(features, simulator, start, weights[:, None].repeat(horizon, 1))
