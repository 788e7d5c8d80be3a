"""Drawing one episode. Both ways draw the same episodes from the same numbers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from dilated_jax.batching.alone import one_kernel_if_alone
from dilated_jax.batching.lanes import Layer, materialize, scan_layers, unrolls
from dilated_jax.kernels.sampling import SparseRows, choose, lookup, search

MOST_WITHOUT_LOOKUPS = 100  # entries of a layer's transitions

Steps = tuple[Int[Array, "H"], Int[Array, "H"], Float[Array, "H"]]


@jax.named_scope("sampling")
def draw_episode(
    start: Float[Array, "S"],
    rows: Float[Array, "L S A S"] | SparseRows,
    policy: Float[Array, "H S A"],
    losses: Float[Array, "H S A"],
    uniforms: Float[Array, "2*H"],
) -> Steps:
    """The states, actions and losses. `start` and `rows` are cumulative."""
    small = not isinstance(rows, SparseRows) and rows[0].size <= MOST_WITHOUT_LOOKUPS
    draw: Any = _from_every_state if small and unrolls(len(policy)) else _step_by_step
    return one_kernel_if_alone(lambda: draw(start, rows, policy, losses, uniforms))


def _step_by_step(start: Array, rows: Any, policy: Array, losses: Array, uniforms: Array) -> Steps:
    horizon, _, actions = policy.shape

    def step(x: Array, h: Layer) -> tuple[Array, Array]:
        odds = [lookup(policy, h, x, a) for a in range(actions)]
        a = materialize(choose(odds, lookup(uniforms, 2 * h + 1)))
        uniform = lookup(uniforms, jnp.minimum(2 * h + 2, 2 * horizon - 1))  # the last is not used
        if isinstance(rows, SparseRows):
            y = rows.draw((jnp.minimum(h, len(rows.bounds) - 1), x, a), uniform)
        else:
            y = search(rows, (jnp.minimum(h, len(rows) - 1), x, a), uniform)
        return y, x * actions + a

    pairs = scan_layers(step, search(start, (), uniforms[0]), horizon)[1]
    x, a = materialize((lax.div(pairs, np.int32(actions)), lax.rem(pairs, np.int32(actions))))
    return x, a, materialize(lookup(losses, jnp.arange(horizon), x, a))


def _from_every_state(
    start: Array, rows: Array, policy: Array, losses: Array, uniforms: Array
) -> Steps:
    """Look-ups do not vectorise, so a small MDP draws a step from each state and then picks."""
    horizon, states, _ = policy.shape
    for_states, for_actions = jnp.unstack(uniforms.reshape(horizon, 2, 1), axis=1)
    by_state = jnp.broadcast_to(for_actions, (horizon, states))
    actions = materialize(choose(jnp.unstack(policy, axis=2), by_state))
    path = [materialize(_passed(start, for_states[0, 0]))]
    if horizon > 1:
        by_action = [_passed(row, for_states[1:]) for row in jnp.unstack(rows, axis=2)]
        following = materialize(lax.select_n(actions[:-1], *by_action))
        for moves in jnp.unstack(following):
            path.append(lax.select_n(path[-1], *jnp.unstack(moves)))
    x = materialize(jnp.stack(path))
    a = materialize(lax.select_n(x, *jnp.unstack(actions, axis=1)))
    by_pair = jnp.unstack(losses.reshape(horizon, -1), axis=1)
    return x, a, materialize(lax.select_n(x * policy.shape[2] + a, *by_pair))


def _passed(cumulative: Float[Array, "*rows S"], uniforms: Array) -> Int[Array, "*rows"]:
    """How many of a row's sums each number reaches."""
    sums = jnp.unstack(cumulative, axis=-1)
    uniforms = uniforms.astype(cumulative.dtype)
    reached = [(level <= uniforms).astype(jnp.int32) for level in sums[:-1] or sums]
    return sum(reached[1:], reached[0])
