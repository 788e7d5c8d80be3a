"""Built-in tabular MDPs."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from dilated_jax.errors import InputError
from dilated_jax.mdps.checks import check_table_size
from dilated_jax.mdps.dynamics import Dynamics, from_moves
from dilated_jax.mdps.finite import MDP
from dilated_jax.options import Count, Positive, Seed, Share, validated
from dilated_jax.readers.axes import LAYERED


@validated
def random(
    horizon: Count = 3,
    states: Count = 3,
    actions: Count = 2,
    *,
    concentration: Positive = 1.0,
    tables: Count = 2,
    layer_sizes: list[Count] | None = None,
    seed: Seed = 0,
) -> MDP:
    """Transitions from a Dirichlet distribution, and uniform losses.

    Args:
        horizon: the number H of steps in an episode.
        states: the number S of states in a layer.
        actions: the number A of actions.
        concentration: of each row's distribution; rows are sparser at a smaller one.
        tables: how many random loss tables to draw, for an adversary to choose from.
        layer_sizes: the number of states in each layer, in place of `states`.
        seed: decides the transitions and the losses.
    """
    states = max([states, *(layer_sizes or [])])
    check_table_size(horizon, states, actions, tables)
    sizes = layer_sizes or [states] * horizon
    if len(sizes) != horizon:
        raise InputError(
            f"layer_sizes has {len(sizes)} entries; give one for each of {horizon} layers"
        )
    rng = np.random.default_rng(seed)
    transitions = np.zeros((horizon, states, actions, states))
    for h, size in enumerate([*sizes[1:], states]):
        transitions[h, ..., :size] = rng.dirichlet(np.full(size, concentration), (states, actions))
    losses = rng.random((tables, horizon, states, actions))
    return MDP(transitions, losses, layer_sizes=sizes, **LAYERED)


@validated
def combination_lock(
    horizon: Count = 8, actions: Count = 3, *, lure: Share = 0.3, seed: Seed = 0
) -> MDP:
    """One action a layer stays on the path, at loss 1, and the last such action is free.

    The others fall for good into a state with loss `1 - lure / horizon`, so every local
    improvement leads away from the prize.

    Args:
        horizon: the number H of steps in an episode.
        actions: the number A of actions.
        lure: what leaving the path at once saves in an episode.
        seed: decides the right actions.
    """
    check_table_size(horizon, 2, actions)
    code = np.random.default_rng(seed).integers(actions, size=horizon)
    transitions = np.zeros((horizon, 2, actions, 2))
    transitions[..., 1] = 1
    transitions[np.arange(horizon), 0, code] = 1, 0
    losses = np.ones((horizon, 2, actions))
    losses[:, 1] -= lure / horizon
    losses[-1, 0, code[-1]] = 0
    return MDP(transitions, losses[None], **LAYERED)


@validated
def river_swim(horizon: Count = 10, states: Count = 4) -> MDP:
    """Action 0 drifts left to a small reward; action 1 swims against the current to a large one.

    Args:
        horizon: the number H of steps in an episode.
        states: the length of the river.
    """
    check_table_size(horizon, states, 2, entries=4 * states)
    x = np.arange(states)
    left, right = np.maximum(x - 1, 0), np.minimum(x + 1, states - 1)
    swim = np.tile([0.05, 0.6, 0.35], (states, 1))
    swim[-1], swim[0] = (0.4, 0.6, 0), (0, 0.4, 0.6)
    following, chances = np.stack([left, left, x, right], 1), np.insert(swim, 0, 1, 1)
    moves = from_moves(states, 2, x[:, None], [0, 1, 1, 1], following, chances)
    rewards = np.zeros((states, 2))
    rewards[0, 0], rewards[-1, 1] = 0.005, 1
    return MDP(Dynamics([moves] * horizon), rewards=rewards)


@validated
def gridworld(horizon: Count = 8, rows: Count = 3, columns: Count = 3, *, slip: Share = 0.1) -> MDP:
    """Walk from one corner to the opposite one, which is absorbing and the only free square.

    The actions are up, right, down and left.

    Args:
        horizon: the number H of steps in an episode.
        rows: the height of the grid.
        columns: its width.
        slip: the probability that a random action is taken instead.
    """
    states = rows * columns
    check_table_size(horizon, states, 4, entries=16 * states)
    x = np.arange(states)[:, None]
    row, column = np.divmod(x, columns)
    aimed_at = np.add(row, [-1, 0, 1, 0]), np.add(column, [0, 1, 0, -1])
    neighbours = np.ravel_multi_index(aimed_at, (rows, columns), mode="clip")
    neighbours[-1] = states - 1
    chances = (1 - slip) * np.eye(4) + slip / 4
    moves = from_moves(states, 4, x[:, None], np.arange(4)[:, None], neighbours[:, None], chances)
    losses = np.ones((states, 4))
    losses[-1] = 0
    return MDP(Dynamics([moves] * horizon), losses)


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
