"""`MDP(...)` from arrays that `jit` or `vmap` traces.

Plain stand-ins of the same shapes go through the readers, which settle all that is static. The
traced arrays then take their places. Their values cannot be refused, so a bad one makes the start
NaN, and with it every expected loss.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from dilated_jax.errors import InputError
from dilated_jax.mdps import checks
from dilated_jax.mdps.container import Container, hidden_by_tracing
from dilated_jax.mdps.dynamics import Dynamics, Moves, cumulative
from dilated_jax.mdps.tables import Draft
from dilated_jax.readers import axes as ax

PAID = {"losses": 0.5, "rewards": -1, "costs": 1}  # what stands in; each becomes a loss
TRACEABLE = {"transitions": 0, **PAID, "start": 0, "features": 0, "available": 1}
STACK = "or build the MDPs outside and use mdps.stack"


def stand_ins(arguments: dict[str, Any]) -> tuple[list[Any], dict[str, Array]]:
    """The `TRACEABLE` arguments and `axes`, with stand-ins in place, and the traced arrays."""
    traced = {name: x for name, x in arguments.items() if checks.is_traced(x)}
    for name in traced.keys() - TRACEABLE.keys():
        raise checks.not_concrete(name)
    if traced and arguments["s_indices"] is not None:
        raise InputError("s_indices go with concrete arrays; give traced ones as dense tables")
    if "available" in traced and arguments["losses"] is None and traced.keys().isdisjoint(PAID):
        raise InputError(
            f"available is traced, and the range of the rewards depends on it; trace both, {STACK}"
        )
    traced = {name: jnp.asarray(x, float) for name, x in traced.items()}
    plain = arguments | {k: np.full(x.shape, TRACEABLE[k], float) for k, x in traced.items()}
    if "start" in traced:
        plain["start"].flat[0] = 1
    if "transitions" in traced:
        table, axes = plain["transitions"], arguments["axes"]
        order = ax.parse("axes", axes or ax.TRANSITION_AXES[-table.ndim :], ax.TRANSITION_AXES)
        sizes = dict(zip(order, table.shape, strict=False))
        square = sizes.get("state", -1) == sizes.get("next")
        if len(order) != table.ndim or "action" not in order or not square:
            raise checks.wrong_shape(
                "transitions", table, "[H, S, A, S] or [S, A, S], or as axes says"
            )
        np.moveaxis(table, order.index("next"), 0)[0] = 1
        plain["axes"] = order
    return [plain[name] for name in (*TRACEABLE, "axes")], traced


def fill_in(mdp: Container, draft: Draft, traced: dict[str, Array], fixed: bool) -> None:
    """`fixed` says whether terminal states or rewards were worked out from the transitions."""
    name = draft.name
    if draft.payouts and traced.keys() & {"transitions", name}:
        raise InputError(
            f"{name} that depend on the next state need concrete arrays; give their means, {STACK}"
        )
    for hidden in traced.keys() & {"transitions", "rewards", "costs"} if fixed else ():
        raise InputError(
            f"terminal states and terminal_rewards need concrete {hidden}; give every state an "
            f"action and its loss, {STACK}"
        )
    same_losses, exists, sound = mdp.same_losses, mdp.exists[..., None], []
    own = len(draft.states)  # without a sink

    def by_pair(table: Array, rank: int, sink: float) -> Array:
        """With `rank` axes, of which the second is the states'."""
        table = table.reshape((1,) * (rank - table.ndim) + table.shape)
        widths = [(0, 0), (0, mdp.states - own)] + [(0, 0)] * (rank - 2)
        return jnp.pad(table, widths, constant_values=sink)

    playable: Any = exists & (np.ones(mdp.shape, bool) if mdp.available is None else mdp.available)
    if "available" in traced:
        mask = by_pair(traced["available"], 3, 1)
        playable &= mask == 1
        sound += [(mask == 0) | (mask == 1), playable.any(-1) | ~mdp.exists]
        mdp.available = playable | ~exists
    if name in traced:
        table, order = traced[name], draft.orders[name]
        table = table if table.ndim == len(order) else table.squeeze()
        table = ax.arrange(table, order, ax.PAYOFF_AXES)[..., 0]
        table = jnp.broadcast_to(table, (*mdp.losses.shape[:2], own, mdp.actions))
        table = jnp.pad(table, [(0, 0), (0, 0), (0, mdp.states - own), (0, 0)])
        sound.append(_set_losses(mdp, name, table, playable[None]))
        if "layer" not in order:
            mdp.same_losses = same_losses
    if "features" in traced:
        features = jnp.where(exists[..., None], by_pair(traced["features"], 4, 0), 0)
        largest = (features**2).sum(-1).max()
        sound.append(largest <= (1 + 1e-3) ** 2)
        mdp.features = features / jnp.sqrt(jnp.maximum(1, largest))  # type: ignore[assignment]
    if "transitions" in traced:
        order = draft.orders["transitions"]
        table = ax.arrange(traced["transitions"], order, ax.TRANSITION_AXES)
        sound.append(_set_transitions(mdp, table, playable, draft.layered))
    if "start" in traced:
        start: Any = jnp.pad(traced["start"].ravel(), (0, mdp.states - own))
        mdp.start, good = _distributions(start, mdp.exists[0])  # type: ignore[assignment]
        sound.append(good)
    mdp._void_unless(jnp.stack([x.all() for x in sound]).all())


def _set_losses(mdp: Any, name: str, table: Array, playable: Any) -> Bool[Array, ""]:
    """Scaled as `tables.build` does. The stand-in shows the discount, and which pairs count."""
    weights = jnp.asarray(mdp.losses / abs(PAID[name]), float)
    if name != "losses":
        rewards = -PAID[name] * table * weights
        counted = jnp.where(playable, rewards, 0)
        low, high = counted.min(initial=0), counted.max(initial=0)
        high = jnp.where(high > low, high, 1)
        mdp.reward_range, table = (low, high), (high - rewards) / (high - low)
        weights = jnp.asarray(mdp.exists[None, ..., None], float)
    within = jnp.abs(table - 0.5) <= 0.5 + checks.VALUE_ROUNDING
    mdp.losses = jnp.where(within, table.clip(0, 1), 1) * weights
    return (within | ~playable).all()


def _set_transitions(mdp: Container, table: Array, playable: Any, layered: bool) -> Bool[Array, ""]:
    """Rows that are never played are filled as `tables.build` fills them."""
    (horizon, states, _), exists = mdp.shape, mdp.exists
    following = exists[np.minimum(np.arange(1, horizon + 1), horizon - 1)]
    alike = not layered and len(set(mdp.layer_sizes)) == 1
    count = 1 if alike else horizon
    used = exists[:count] & (alike or np.arange(1, horizon + 1)[:, None] < horizon)
    rows, good = _distributions(table, following[:count, None, None])
    stays = np.eye(states)[(used & following[:count]) * np.arange(states)][:, :, None]
    rows = jnp.where((good & used[..., None])[..., None], rows, jnp.asarray(stays, float))
    chances = rows[: max(1, count - 1)]
    moves = Moves(chances, rows[-1], cumulative(chances), None, None)
    mdp.dynamics = Dynamics.from_leaves(mdp.shape, None, moves)
    if len(chances) > 1 and len(set(mdp.layer_sizes)) == 1:
        mdp.stationary = hidden_by_tracing("transitions", "[S, A, S] with horizon")
    return (good | ~(playable & used[..., None])).all()


def _distributions(rows: Array, allowed: np.ndarray) -> tuple[Array, Array]:
    """The rows, renormalised, and which of them were distributions over the allowed states."""
    good = ((rows >= -checks.VALUE_ROUNDING) & (allowed | (rows <= 0))).all(-1)
    good &= jnp.abs(rows.sum(-1) - 1) <= checks.ROW_ROUNDING
    rows = jnp.where(good[..., None], jnp.where(rows < 0, 0, rows), 1)
    return rows / rows.sum(-1, keepdims=True), good
