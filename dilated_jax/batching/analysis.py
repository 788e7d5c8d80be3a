"""What `vmap_last` needs to know about a traced function."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, Literal
from jax.interpreters import partial_eval

from dilated_jax.batching.rules import BARRIERS, CALLS, COSTS, ELEMENTWISE


def pruned(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Without what no result depends on, which would make values look reused."""
    wanted = [True] * len(closed.jaxpr.outvars)
    return ClosedJaxpr(partial_eval.dce_jaxpr(closed.jaxpr, wanted, True)[0], closed.consts)


def count_readers(jaxpr: Any) -> dict[Any, int]:
    """How many loops read each variable, if elementwise operations join their only reader's."""
    loops: dict[Any, set[int]] = defaultdict(set)
    for index, variable in enumerate(dict.fromkeys(_variables(jaxpr.outvars))):
        loops[variable].add(-1 - index)
    for index, equation in reversed(list(enumerate(jaxpr.eqns))):
        joins = is_elementwise(equation) and len(loops[equation.outvars[0]]) == 1
        for variable in _variables(equation.invars):
            loops[variable] |= loops[equation.outvars[0]] if joins else {index}
    return {variable: len(readers) for variable, readers in loops.items()}


def is_elementwise(equation: Any) -> bool:
    name = equation.primitive.name
    if name in CALLS:
        inner = equation.params[CALLS[name]].jaxpr.eqns
        spreads = (x.primitive.name == "broadcast_in_dim" or is_elementwise(x) for x in inner)
        return len(equation.outvars) == 1 and all(spreads)
    ranks = [variable.aval.ndim for variable in equation.invars]  # a cast may add an axis
    return name in ELEMENTWISE and equation.outvars[0].aval.ndim == max(ranks)


def repeats(equation: Any, variable: Any) -> bool:
    """Whether the operation may read an element of this operand many times."""
    name = equation.primitive.name
    if name in CALLS:
        return False
    if name.startswith("scatter") or name == "dynamic_update_slice":
        return variable is equation.invars[0]
    if name not in COSTS or name == "gather":
        return True
    return math.prod(variable.aval.shape) < math.prod(equation.outvars[0].aval.shape)


def depends(jaxpr: Any, batched: list[bool]) -> list[bool]:
    """Which outputs may depend on a batched input. The constants come first, if they count."""
    inputs = [*jaxpr.constvars, *jaxpr.invars][::-1]
    reached = {v for v, wide in zip(inputs, batched[::-1], strict=False) if wide}

    def read(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in reached for atom in atoms]

    for equation in jaxpr.eqns:
        name, wide = equation.primitive.name, read(equation.invars)
        if name in CALLS and any(wide):
            wide = depends(equation.params[CALLS[name]].jaxpr, wide)
        elif name not in BARRIERS:
            wide = [any(wide)] * len(equation.outvars)
        reached.update(itertools.compress(equation.outvars, wide))
    return read(jaxpr.outvars)


def carried(body: Any, *batched: list[bool], after: Sequence[bool] = ()) -> list[bool]:
    """Where a loop makes the runs differ in its carry, which is the last of `batched`."""
    *before, carry = batched
    while True:
        reached = depends(body, [*itertools.chain(*before), *carry, *after])
        if (wider := list(map(max, carry, reached))) == carry:
            return carry
        carry = wider


def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    """How many of a scan's variables have the same shape inside it; those come first."""
    return sum(x.aval.shape == y.aval.shape for x, y in zip(outer, inner, strict=True))


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]
