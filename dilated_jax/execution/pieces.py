"""How many runs are played at once."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from dilated_jax import limits
from dilated_jax.batching.lanes import backend, on_cpu
from dilated_jax.batching.tiles import tile_size
from dilated_jax.execution import devices
from dilated_jax.execution.forecast import QUICK_LEARNERS, computes_bounds
from dilated_jax.execution.plan import Plan
from dilated_jax.execution.program import Program
from dilated_jax.learners.builtin import Constants
from dilated_jax.learners.problem import as_arrays
from dilated_jax.mdps import MDP
from dilated_jax.simulation.episode import Run

# A TPU's compiler takes longer for a larger piece, in runs and in bytes.
TPU_LANES, TPU_BYTES = 1024, 2e9
RESERVE = 4e6  # bytes, for an accelerator's libraries and its padding of small tables


def bytes_per_run(program: Program) -> float:
    """An estimate for one learner and trial, against all adversaries."""
    plan, match = program.plan, program.match
    run, constants = _first_run(program)
    tables = 2 * program.instance_numbers * jnp.result_type(float).itemsize
    return len(plan.adversaries) * (match.bytes_per_run(run, constants) + tables)


def fit(program: Program) -> int:
    """Give the program its devices, and return the runs in each piece.

    Pieces are equal, so that one program serves them all. One host leaves out the devices for
    which it has no run or no memory.
    """
    plan, group = program.plan, program.group
    size, runs = bytes_per_run(program), len(group.members) * plan.trials
    count = jax.device_count()
    if jax.process_count() == 1:
        fitting = (n for n in range(min(count, runs), 1, -1) if _available(plan, n) >= size)
        count = next(fitting, 1)
    program.mesh, available = devices.mesh(count), _available(plan, count // jax.process_count())

    mend = "use a smaller MDP, smaller constants or fewer adversaries, or raise memory_gb"
    mend += f"; {QUICK_LEARNERS}" if computes_bounds(group) else ""
    name = plan.entries[group.members[0]].name
    limits.check_memory(f"one seed of learner {name!r}", size, mend, available)

    widest = min(int(available // size), most_runs(program, size))
    return count * tile_size(math.ceil(runs / count), widest)


def most_runs(program: Program, size: float) -> int:
    """How many runs of `size` bytes one device should take at once, however large its memory."""
    adversaries = len(program.plan.adversaries)
    if on_cpu():
        lanes = program.match.best_lanes(size / adversaries, _first_run(program)[0])
        return max(1, lanes // adversaries)
    if backend() == "tpu":
        return max(1, min(TPU_LANES // adversaries, int(TPU_BYTES // size)))
    return limits.MOST_SEEDS


def shared_bytes(plan: Plan) -> float:
    """What a device holds once: the transitions, and their cumulative sums."""
    entries = plan.mdp.dynamics.entries if isinstance(plan.mdp, MDP) else 0
    return 4 * entries * jnp.result_type(float).itemsize + (0 if on_cpu() else RESERVE)


def _first_run(program: Program) -> tuple[Callable[[], Run], Constants]:
    """A function that starts it, to be traced, and its constants."""
    match, entry = program.match, program.plan.entries[program.group.members[0]]
    constants = as_arrays(entry.constants)

    def run() -> Run:
        return match.with_arrays(as_arrays(match.arrays)).start(constants, jax.random.key(0))

    return run, constants


def _available(plan: Plan, sharing: int) -> float:
    """The bytes for one device's runs."""
    if plan.settings.memory_gb is not None:
        return 1e9 * plan.settings.memory_gb
    return max(0, devices.device_memory(sharing) - shared_bytes(plan))
