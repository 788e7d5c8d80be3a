"""Built-in tabular MDPs."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from pydantic import ValidationError, validate_call

from dilated_jax.errors import InputError, unknown
from dilated_jax.mdps.finite import MDP, check_table_size
from dilated_jax.options import Count, Positive, Seed, Share, explain

Builder = TypeVar("Builder", bound=Callable[..., Any])


def validated(builder: Builder) -> Builder:
    """Check a function's arguments against its annotations, with the package's own errors."""
    signature = inspect.signature(builder)

    @functools.wraps(builder)
    def build(*args: Any, **options: Any) -> Any:
        for key in options.keys() - signature.parameters.keys():
            raise unknown("key", key, signature.parameters)
        arguments = signature.bind_partial(*args, **options).arguments
        try:
            return validate_call(config={"allow_inf_nan": False})(builder)(**arguments)
        except ValidationError as errors:
            raise explain(errors) from None

    return cast(Builder, build)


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
    """Dirichlet rows, which are sparser at a smaller `concentration`, and uniform losses."""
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
    return MDP(transitions, rng.random((tables, horizon, states, actions)), layer_sizes=sizes)


@validated
def combination_lock(
    horizon: Count = 8, actions: Count = 3, *, lure: Share = 0.3, seed: Seed = 0
) -> MDP:
    """One action a layer stays on the path, at loss 1, and the last such action is free.

    The others fall for good into a state with loss `1 - lure / horizon`, so every local
    improvement leads away from the prize.
    """
    check_table_size(horizon, 2, actions)
    code = np.random.default_rng(seed).integers(actions, size=horizon)
    transitions = np.zeros((horizon, 2, actions, 2))
    transitions[..., 1] = 1
    transitions[np.arange(horizon), 0, code] = 1, 0
    losses = np.ones((horizon, 2, actions))
    losses[:, 1] -= lure / horizon
    losses[-1, 0, code[-1]] = 0
    return MDP(transitions, losses)


@validated
def river_swim(horizon: Count = 10, states: Count = 4) -> MDP:
    """Action 0 drifts left to a small reward; action 1 swims against the current to a large one."""
    check_table_size(horizon, states, 2)
    transitions = np.zeros((states, 2, states))
    for x in range(states):
        left, right = max(x - 1, 0), min(x + 1, states - 1)
        transitions[x, 0, left] = 1
        odds = (0, 0.4, 0.6) if x == 0 else (0.4, 0.6, 0) if x == right else (0.05, 0.6, 0.35)
        np.add.at(transitions[x, 1], [left, x, right], odds)
    rewards = np.zeros((states, 2))
    rewards[0, 0], rewards[-1, 1] = 0.005, 1
    return MDP(transitions, rewards=rewards, horizon=horizon)


@validated
def gridworld(horizon: Count = 8, rows: Count = 3, columns: Count = 3, *, slip: Share = 0.1) -> MDP:
    """Walk from one corner to the opposite one, which is absorbing and the only free square.

    The actions are up, right, down and left. With probability `slip` a random one is taken.
    """
    states = rows * columns
    check_table_size(horizon, states, 4)
    moves = np.zeros((states, 4, states))
    for x in range(states):
        row, column = divmod(x, columns)
        for a, (down, right) in enumerate([(-1, 0), (0, 1), (1, 0), (0, -1)]):
            y = np.ravel_multi_index((row + down, column + right), (rows, columns), mode="clip")
            moves[x, a, x if x == states - 1 else y] = 1
    losses = np.ones((states, 4))
    losses[-1] = 0
    return MDP((1 - slip) * moves + slip * moves.mean(1, keepdims=True), losses, horizon=horizon)
