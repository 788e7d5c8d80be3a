"""Drawing one episode in every lane. Both ways draw the same episodes from the same numbers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from dilated_jax.batching.lanes import Layer, materialize, scan_layers, unrolls
from dilated_jax.kernels.sampling import SparseRows, choose, lookup, search

MOST_WITHOUT_LOOKUPS = 100  # entries of a layer's transitions

Episodes = tuple[Int[Array, "H lanes"], Int[Array, "H lanes"], Float[Array, "H lanes"]]


@jax.named_scope("sampling")
def draw_episodes(
    start: Float[Array, "S"],
    rows: Float[Array, "L S A S"] | SparseRows,
    policy: Float[Array, "H S A lanes"],
    losses: Float[Array, "H S A #lanes"],
    uniform: Float[Array, "2*H lanes"],
) -> Episodes:
    """The states, actions and losses. `start` and `rows` are cumulative. One run needs no lanes."""
    if policy.ndim == 3:
        x, a, met = draw_episodes(start, rows, *(x[..., None] for x in (policy, losses, uniform)))
        return x[:, 0], a[:, 0], met[:, 0]
    small = not isinstance(rows, SparseRows) and rows[0].size <= MOST_WITHOUT_LOOKUPS
    draw: Any = _from_every_state if small and unrolls(len(policy)) else _step_by_step
    return draw(start, rows, policy, losses, uniform)


def _step_by_step(
    start: Array, rows: Any, policy: Array, losses: Array, uniform: Array
) -> Episodes:
    horizon, _, actions, lanes = policy.shape
    lane = jnp.arange(lanes)

    def step(x: Array, h: Layer) -> tuple[Array, Array]:
        odds = [lookup(policy, h, x, a, lane) for a in range(actions)]
        a = materialize(choose(odds, lookup(uniform, 2 * h + 1)))
        coin = lookup(uniform, jnp.minimum(2 * h + 2, 2 * horizon - 1))  # the last is not used
        if isinstance(rows, SparseRows):
            y = rows.draw((jnp.minimum(h, len(rows.bounds) - 1), x, a), coin)
        else:
            y = search(rows, (jnp.minimum(h, len(rows) - 1), x, a), coin)
        return y, x * actions + a

    pairs = scan_layers(step, search(start, (), uniform[0]), horizon)[1]
    x, a = materialize((lax.div(pairs, np.int32(actions)), lax.rem(pairs, np.int32(actions))))
    met = lookup(losses, jnp.arange(horizon)[:, None], x, a, lane if losses.shape[-1] > 1 else 0)
    return x, a, materialize(met)


def _from_every_state(
    start: Array, rows: Array, policy: Array, losses: Array, uniform: Array
) -> Episodes:
    """Look-ups do not vectorise, so a small MDP draws a step from each state and then picks."""
    horizon, states, _, lanes = policy.shape
    coins = uniform.reshape(horizon, 2, 1, lanes)
    by_state = jnp.broadcast_to(coins[:, 1], (horizon, states, lanes))
    actions = materialize(choose(jnp.unstack(policy, axis=2), by_state))
    path = [materialize(_passed(start[:, None], coins[0, 0, 0]))]
    if horizon > 1:
        by_action = [_passed(row[..., None], coins[1:, 0]) for row in jnp.unstack(rows, axis=2)]
        following = materialize(lax.select_n(actions[:-1], *by_action))
        for moves in jnp.unstack(following):
            path.append(lax.select_n(path[-1], *jnp.unstack(moves)))
    x = materialize(jnp.stack(path))
    a = materialize(lax.select_n(x, *jnp.unstack(actions, axis=1)))
    by_pair = jnp.broadcast_to(losses, policy.shape).reshape(horizon, -1, lanes)
    met = lax.select_n(x * policy.shape[2] + a, *jnp.unstack(by_pair, axis=1))
    return x, a, materialize(met)


def _passed(cumulative: Float[Array, "*rows S 1"], coins: Array) -> Int[Array, "*rows lanes"]:
    """How many of a row's sums each coin reaches."""
    sums = jnp.unstack(cumulative, axis=-2)
    reached = [(level <= coins).astype(jnp.int32) for level in sums[:-1] or sums]
    return sum(reached[1:], reached[0])
