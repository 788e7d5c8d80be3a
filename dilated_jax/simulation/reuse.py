"""Keeping compiled programs for later runs in the same process."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from dilated_jax.batching.lanes import on_cpu, plain_vmap
from dilated_jax.batching.transform import takes_lanes
from dilated_jax.simulation import compiler
from dilated_jax.simulation.computation import our_code

MOST_PROGRAMS = 48  # a run has three or four

_programs: OrderedDict[Hashable, Any] = OrderedDict()


def at_top_level() -> bool:
    """Whether no `jit`, `vmap` or the like is tracing the caller."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now == get_opaque_trace_state() and not jax.config.values["jax_disable_jit"]


def compiled(function: jax.stages.Wrapped, arguments: tuple, recipe: Hashable) -> Any:
    """`function`, compiled for the shapes of `arguments`. `recipe` names what it computes."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((jax.typeof(x), getattr(x, "sharding", None)) for x in leaves)
    return kept((structure, shapes, recipe), lambda: compiler.compile_tuned(function, *arguments))


def kept(recipe: Hashable, build: Callable[[], Any]) -> Any:
    """What `build` gave for this recipe before, if the settings and our code were the same."""
    settings = repr((jax.config.values, compiler.CPU_OPTIONS, on_cpu(), plain_vmap.value))
    key = settings, recipe, takes_lanes(), tuple(our_code())  # the third imports some of the last
    _programs[key] = program = _programs.pop(key, None) or build()
    while len(_programs) > MOST_PROGRAMS:
        _programs.popitem(last=False)
    return program
