"""MDPs that were designed to be hard to explore."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from dilated_jax.errors import InputError
from dilated_jax.mdps.dynamics import Dynamics, from_moves
from dilated_jax.mdps.finite import MDP
from dilated_jax.mdps.sizes import check_table_size
from dilated_jax.options import Count, Seed, Share, validated


@validated
def deep_sea(size: Count = 10, *, slip: Share = 0.0, seed: Seed = 0) -> MDP:
    """The deep sea of Osband and others: a square grid, with one row a layer.

    In each cell a random one of the two actions moves right, at a cost of 0.01 / size, and the
    other moves left. Moving right from the last cell of the last row pays 1.

    Args:
        size: the number of rows and of columns, and so the horizon.
        slip: the probability that a move to the right goes left, and is paid for all the same.
        seed: decides which action moves right in each cell.
    """
    check_table_size(size, size, 2, entries=3 * size**2)
    column, action = np.arange(size)[:, None], np.arange(2)
    right = np.random.default_rng(seed).integers(2, size=(size, size, 1)) == action
    following = np.clip(np.where(right, column + 1, column - 1), 0, size - 1)
    rewards = -0.01 / size * right
    rewards[-1, -1] += right[-1, -1]
    left, chances = np.maximum(column - 1, 0).repeat(2, 1), [[[1 - slip]], [[slip]]]
    layers = [from_moves(size, 2, column, action, [row, left], chances) for row in following]
    return MDP(Dynamics(layers), rewards=rewards)


@validated
def hard_tree(
    horizon: Count = 9,
    depth: Annotated[Count, Field(le=30)] = 3,
    actions: Annotated[Count, Field(ge=2)] = 2,
    *,
    gap: Annotated[Share, Field(le=0.5)] | None = None,
    episodes: Count | None = None,
    seed: Seed = 0,
) -> MDP:
    """The instance behind the lower bound of Domingues, Ménard, Kaufmann and Valko (2021).

    Action 0 waits in state 0, for up to `horizon // 3` steps; the others enter a tree of `depth`
    levels. A leaf's actions lead to a good or a bad state, the last two, with equal chances. For
    one step, leaf and action, drawn from `seed`, the good state is likelier by `gap`.

    Args:
        horizon: the number H of steps in an episode; at least 3 · `depth`.
        depth: the number of levels in the tree.
        actions: the number A of actions, and of a node's children.
        gap: the best action's advantage; 0.1 by default.
        episodes: in place of `gap`, for the gap that is hardest in a run of this length.
        seed: decides the best step, leaf and action.
    """
    if horizon < 3 * depth:
        raise InputError(f"horizon = {horizon} is too short; give at least 3 · depth = {3 * depth}")
    if gap is not None and episodes is not None:
        raise InputError("episodes only sets the gap; give one of the two")
    waits, leaves = horizon // 3, actions ** (depth - 1)
    nodes = (actions**depth - 1) // (actions - 1)
    states, good, bad = nodes + 3, nodes + 1, nodes + 2
    check_table_size(horizon, states, actions, entries=2 * horizon * states * actions)
    if episodes is not None:
        arms = waits * leaves * actions
        gap = min(0.5, (1 - 1 / arms) * math.sqrt(arms / episodes / 8))

    x, a = np.arange(states)[:, None], np.arange(actions)
    is_leaf = (nodes - leaves < x) & (x <= nodes)
    following = np.tile(np.where(x > nodes, x, np.where(is_leaf, good, 1)), (horizon, 1, actions))
    inner = slice(1, nodes - leaves + 1)
    following[:, inner] = (x[inner] - 1) * actions + a + 2
    following[: waits - 1, 0, 0] = 0
    chances = np.tile(np.where(is_leaf, 0.5, 1.0), (horizon, 1, actions))
    wait, leaf, action = np.random.default_rng(seed).integers([waits, leaves, actions])
    chances[wait + depth, nodes - leaf, action] += 0.1 if gap is None else gap
    layers = [
        from_moves(states, actions, x, a, [y, np.full_like(y, bad)], [p, 1 - p])
        for y, p in zip(following, chances, strict=True)
    ]
    rewards = np.zeros((horizon, states, actions))
    rewards[waits + depth :, good] = 1
    return MDP(Dynamics(layers), rewards=rewards)
