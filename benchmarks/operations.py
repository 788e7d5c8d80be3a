"""What a function does on given arguments, counted from its jaxpr while it is evaluated."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Literal, jaxprs_in_params

import dilated_jax as dj
from benchmarks.report import print_table
from dilated_jax.batching.analysis import pruned
from dilated_jax.batching.lanes import target_backend

MOVES = """broadcast_in_dim concatenate convert_element_type copy dynamic_slice dynamic_update_slice
gather iota pad reshape rev slice split squeeze stack stop_gradient transpose unstack"""


class Counts(NamedTuple):
    waits: float  # a GPU stops for the host at each branch, and each test of a `while_loop`
    arithmetic: float  # operations on floats, comparisons and selections among them


def count(function: Callable[..., Any], *arguments: Any) -> Counts:
    closed = jax.make_jaxpr(function)(*arguments)
    counts = jax.jit(lambda *x: _evaluate(closed, *x)[1])(*jax.tree.leaves(arguments))
    return Counts(*counts.tolist())


def _evaluate(closed: Any, *arguments: Any) -> tuple[list, Array]:
    jaxpr, counts = pruned(closed).jaxpr, jnp.zeros(2)
    known = dict(zip(jaxpr.constvars + jaxpr.invars, [*closed.consts, *arguments], strict=True))

    def read(variables: list) -> list:
        return [v.val if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        results, more = _apply(equation, read(equation.invars))
        known.update(zip(equation.outvars, results, strict=True))
        counts += more
    return read(jaxpr.outvars), counts


def _apply(equation: Any, operands: list) -> tuple[list, Array]:
    primitive, params, wait = equation.primitive, equation.params, jnp.array([1.0, 0])
    if primitive.name == "while":
        return _while(params, operands, wait)
    if primitive.name == "scan":
        return _scan(params, operands)
    if primitive.name == "cond":
        branches = [lambda *x, b=b: _evaluate(b, *x) for b in params["branches"]]
        results, counts = lax.switch(operands[0], branches, *operands[1:])
        return results, counts + wait
    for key in ("jaxpr", "call", "call_jaxpr"):
        if key in params:
            inner = params[key]
            return _evaluate(
                inner if hasattr(inner, "consts") else ClosedJaxpr(inner, []), *operands
            )
    assert "scatter" in primitive.name or not list(jaxprs_in_params(params)), primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    counts = jnp.array([0, float(_arithmetic(equation))])
    return results if primitive.multiple_results else [results], counts


def _while(params: dict, operands: list, wait: Array) -> tuple[list, Array]:
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def going(carry: list) -> Array:  # under `vmap`, one for each run
        return _evaluate(params["cond_jaxpr"], *operands[:tested], *carry)[0][0]

    def step(state: tuple[list, Array]) -> tuple[list, Array]:
        (old, counts), go = state, going(state[0])
        new, more = _evaluate(params["body_jaxpr"], *operands[tested:fixed], *old)
        masks = (lax.broadcast_in_dim(go, jnp.shape(x), range(go.ndim)) for x in old)
        return list(map(lax.select, masks, new, old)), counts + more + wait

    return lax.while_loop(lambda state: going(state[0]).any(), step, (operands[fixed:], wait))


def _scan(params: dict, operands: list) -> tuple[list, Array]:
    fixed, carried = params["num_consts"], params["num_carry"]

    def step(carry: list, xs: list) -> tuple[list, tuple]:
        results, counts = _evaluate(params["jaxpr"], *operands[:fixed], *carry, *xs)
        return results[:carried], (results[carried:], counts)

    first, xs = operands[fixed : fixed + carried], operands[fixed + carried :]
    carry, (ys, counts) = lax.scan(step, first, xs, params["length"], params["reverse"])
    return carry + ys, counts.sum(0)


def _arithmetic(equation: Any) -> float:
    name, inputs = equation.primitive.name, [v.aval for v in equation.invars]
    if name in MOVES.split() or not any(jnp.issubdtype(x.dtype, jnp.floating) for x in inputs):
        return 0
    if name == "dot_general":
        summed = equation.params["dimension_numbers"][0][0]
        return 2 * equation.outvars[0].aval.size * math.prod(inputs[0].shape[i] for i in summed)
    if name == "sort":
        return inputs[0].size * math.log2(max(2, inputs[0].shape[equation.params["dimension"]]))
    return inputs[-1].size if "scatter" in name else max(x.size for x in inputs)


def an_episode(mdp: dj.MDP, learner: Any, episodes: int, seeds: int) -> Counts:
    """In a GPU's forms: the waits of the batch, and the arithmetic of one run."""

    def regret(seed: Array) -> Array:
        return dj.simulate(jax.random.key(seed), mdp, learner, episodes=episodes, records=1).regret

    with target_backend("gpu"):
        waits, arithmetic = count(jax.vmap(regret), jnp.arange(seeds))
    return Counts(waits / episodes, arithmetic / episodes / seeds)


if __name__ == "__main__":
    rows = [{"learner": learner} for learner in ("Tabular", "POMD", "Watchful")]
    for row, shape in itertools.product(rows, [(5, 5, 3), (20, 5, 3), (8, 32, 4)]):
        counts = an_episode(dj.mdps.random(*shape), getattr(dj.learners, row["learner"])(), 10, 2)
        row[str(shape)] = f"{counts.arithmetic:,.0f}"
    print_table("Operations on floats in one run's episode", rows)
