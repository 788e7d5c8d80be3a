"""Built-in tabular MDPs."""

import numpy as np

from dilated_jax.errors import InputError
from dilated_jax.mdps.arrays.axes import LAYERED
from dilated_jax.mdps.dynamics import Dynamics, from_moves
from dilated_jax.mdps.finite import MDP
from dilated_jax.mdps.sizes import check_table_size
from dilated_jax.options import Count, Positive, Seed, Share, validated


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
