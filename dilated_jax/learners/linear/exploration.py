"""Exploratory policies, and episodes that begin with one and hand over to the learner's own."""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from dilated_jax.errors import error_context
from dilated_jax.learners.linear.shared import tabulate
from dilated_jax.learners.problem import Problem
from dilated_jax.mdps import checks
from dilated_jax.options import canonical
from dilated_jax.pytree_options import is_traced
from dilated_jax.readers.files import read_array

Explorer = Callable[[Any, Array], Float[Array, "A"]]


def as_explorer(problem: Problem, given: Any) -> Explorer:
    """A user's exploratory policy, as a function of the layer and the state."""
    actions = problem.actions
    if isinstance(given, str) and canonical(given) == "uniform":
        if problem.available is None:
            return lambda h, x: jnp.full(actions, 1 / actions)
        return lambda h, x: problem.uniform_policy()[h, x]
    if callable(given):
        state = jnp.zeros(problem.state_shape, jnp.int32 if problem.states else float)
        row = jax.eval_shape(lambda x: jnp.asarray(given(jnp.int32(0), x)), state)
        if row.shape != (actions,):
            raise checks.wrong_shape("exploratory_policy(h, x)", row, f"({actions},)")
        return lambda h, x: jnp.asarray(given(jnp.int32(h), x), float)
    if isinstance(given, str | os.PathLike):
        with error_context(given):
            given = read_array(given, "policy")
    traced = is_traced(given)
    table: Any = (
        jnp.asarray(given, float) if traced else checks.numeric("exploratory_policy", given)
    )
    if table.shape != problem.shape:
        expected = f"[H, S, A] = {problem.shape}" if problem.states else "a function (h, x)"
        raise checks.wrong_shape("exploratory_policy", table, f'{expected}, or "uniform"')
    table = (jnp if traced else np).where(problem.exists[..., None], table, 1 / actions)
    if not traced:
        table = checks.distributions("exploratory_policy", table)
    return lambda h, x: jnp.asarray(table)[h, x]


def check_explorer(problem: Problem, explorer: Explorer) -> None:
    """Try it at every state, or at the origin where the states are continuous."""
    exists = problem.exists[..., None]
    if problem.states:
        rows: Any = tabulate(problem, explorer)
    else:
        rows = [explorer(h, jnp.zeros(problem.state_shape)) for h in range(problem.horizon)]
    if is_traced((rows, problem.available)):
        return
    rows = np.where(exists, rows, 1 / problem.actions) if problem.states else np.array(rows)
    checks.distributions("exploratory_policy", rows)
    if problem.available is not None:
        forbidden = (rows > 0) & exists & ~np.asarray(problem.available)
        reason = 'is {}, but that action is unavailable; give it 0, or use "uniform"'
        checks.refuse_any(forbidden, "exploratory_policy", rows, reason)


def draw_hand_over(key: Array, horizon: int, chance: Array, shape: tuple[int, ...] = ()) -> Array:
    """With probability `chance` a uniform h*, the last layer to explore in; otherwise -1."""
    coin, place = jax.random.uniform(key, (2, *shape), jnp.float32)
    return jnp.where(coin.astype(float) < chance, (place * horizon).astype(jnp.int32), -1)


def mixture(problem: Problem, hand_over: Array, explore: Any, exploit: Any) -> Any:
    """The policy that explores through layer `hand_over`, its action included."""
    if problem.states:
        early = jnp.arange(problem.horizon, dtype=jnp.int32)[:, None, None] <= hand_over
        return jnp.where(early, explore, exploit)
    return lambda h, x: jnp.where(h <= hand_over, explore(h, x), exploit(h, x))


def hand_over_weights(horizon: int, hand_over: Int[Array, ""]) -> Float[Array, "H"]:
    """(1 - Y) + Y·H·1{h = h*}, where a `hand_over` of -1 stands for Y = 0."""
    return jnp.where(hand_over < 0, 1.0, jax.nn.one_hot(hand_over, horizon) * horizon)
