"""Compile every batched learner for an A100 and a TPU v5e, without either. Nothing is run on them.

Start it with `make check-accelerators`, which keeps the TPU's compiler off the network.
"""

import functools
import itertools
import os
import re
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import cyclopts
import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding

import dilated_jax as dj
from benchmarks.operations import an_episode
from dilated_jax import learners
from dilated_jax.batching.lanes import target_backend
from dilated_jax.execution import devices, pieces
from dilated_jax.execution.plan import Plan, Settings
from dilated_jax.execution.program import Program, on_devices
from dilated_jax.simulation import compiler

SEEDS, EPISODES, COUNTED_SEEDS, COUNTED_EPISODES = 1024, 1000, 8, 128
LEARNERS = {
    "tabular": learners.Tabular(),
    "predictive": learners.Predictive(),
    "watchful": learners.Watchful(),
    "pomd": learners.POMD(),
    "ucbvi": learners.UCBVI(),
    "psrl": learners.PSRL(),
    "q_learning": learners.QLearning(),
    "uob_reps": learners.UOBREPS(),
    "watchful-hold": learners.Watchful(hold=True, outcomes=True),
    "linear_q": learners.LinearQ(N=32),
    "linear_mdp": learners.LinearMDP(N=24, M0=6, N0=5),
    "linear_predictive": learners.LinearPredictive(),
    "lsvi_ucb": learners.LSVIUCB(),
    "uniform": learners.Uniform(),
}
COLUMNS = "learner, MDP, program, device, waits, kernels, one graph, MB, estimate, CPU seconds"
FLOAT_ATOMIC = re.compile(r"\b(atom|red)\.\S*(\.b?f(16|32|64)|\.cas\b)")
OPEN_LOOP = re.compile(r" while\(.*body=%([\w.-]+)(?!.*known_trip_count)[,\s]")
KERNEL = re.compile(r" (fusion|custom-call|copy|sort)\(")


class Unrun(Program):
    """Keeps its last call, and gives only the shapes of the results."""

    def _call(self, local: Any, batch: Any, *episodes: Any) -> Any:
        self.last = local, (self.shared, batch, *episodes)
        return jax.eval_shape(on_devices(local, self.mesh, len(episodes)), *self.last[1])


def mdps(name: str) -> dict[str, dj.MDP]:
    grid = dj.mdps.gridworld(8, 5, 5)
    if not name.startswith(("linear", "lsvi")):
        return {"dense": dj.mdps.random(5, 5, 3), "sparse": grid}
    features = np.random.default_rng(0).dirichlet(np.ones(4), grid.shape)
    grid = dj.MDP(grid.transitions, grid.losses, features=features)
    return {"dense": dj.mdps.low_rank(3, 20, 4, 4), "sparse": grid}


@functools.cache
def mesh(backend: str) -> Mesh:
    if backend == "gpu":
        card = Path(__file__).with_name("a100.txtpb").read_text()
        found = topologies.get_topology_desc(platform="cuda", target_config=card, topology="1x1x1")
        return Mesh(np.array(found.devices), ("runs",))
    routes = Path("/proc/net/route").read_text().splitlines()[1:]
    if routes or os.environ.get("TPU_SKIP_MDS_QUERY") != "1":
        raise SystemExit("libtpu may load only without a network; use make check-accelerators")
    return Mesh(np.array(topologies.get_topology_desc("v5e:2x2", "tpu").devices[:1]), ("runs",))


def placed(tree: Any, spec: Any, backend: str) -> Any:
    sharding = NamedSharding(mesh(backend), spec)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), tree)


def lower(program: str, backend: str, mdp: dj.MDP, learner: Any, seeds: int) -> tuple[Any, float]:
    """The program for as many of the seeds as make one piece, and our estimate of its bytes."""
    plan = Plan(mdp, [learner], [dj.adversaries.Fixed()], Settings(episodes=EPISODES, seeds=1))
    unrun = Unrun(plan, plan.groups[0])
    size = pieces.bytes_per_run(unrun)
    seeds = min(seeds, pieces.most_runs(unrun, size))
    estimate = seeds * size + pieces.shared_bytes(plan)
    if program == "simulate":
        batch = placed(np.zeros(seeds, np.uint32), devices.RUNS, backend)
        play = functools.partial(dj.simulate, episodes=EPISODES, records=4)
        regrets = jax.vmap(lambda seed: play(jax.random.key(seed), mdp, learner).regret)
        return jax.jit(regrets).lower(batch), estimate
    unrun.advance(unrun.start(np.zeros((seeds, 2), int)), 0, 1)
    chunk, arguments = unrun.last
    specs = devices.SHARED, devices.RUNS, devices.SHARED, devices.SHARED
    arguments = (placed(x, spec, backend) for x, spec in zip(arguments, specs, strict=True))
    return on_devices(chunk, mesh(backend), 2).lower(*arguments), estimate


def compile_for_gpu(lowered: Any, options: dict[str, Any]) -> tuple[Any, bool, bool]:
    """Also whether it is one CUDA graph, and whether it has a float atomic."""
    with tempfile.TemporaryDirectory() as name:
        compiled = lowered.compile({"xla_dump_to": name, "xla_gpu_autotune_level": 0, **options})
        thunks = "".join(map(Path.read_text, Path(name).glob("*after_thunk_passes.txt")))
        outermost = re.findall(r"^\d+: (\w+)", thunks, re.MULTILINE)
        atomic = any(FLOAT_ATOMIC.search(path.read_text()) for path in Path(name).glob("*.ptx"))
    return compiled, outermost == ["kCommandBuffer"], atomic


def kernels(text: str) -> int:
    """The launches of an episode, in which a loop of unknown length counts once."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) .*\{\n((?:  .*\n)*)", text, re.MULTILINE))

    def inside(name: str) -> int:
        total = 0
        for line in bodies[name].splitlines():
            if called := re.search(r" (?:while\(.*body|call\(.*to_apply)=%([\w.-]+)", line):
                turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                total += inside(called[1]) * (int(turns[1]) if turns else 1)
            else:
                total += bool(KERNEL.search(line))
        return total

    return max(map(inside, OPEN_LOOP.findall(text)))


@functools.cache
def counted_waits(name: str, kind: str) -> float:
    """Where an episode has loops of unknown length, their turns are counted on the CPU."""
    return an_episode(mdps(name)[kind], LEARNERS[name], COUNTED_EPISODES, COUNTED_SEEDS).waits


def check(name: str, kind: str, mdp: dj.MDP, program: str, backend: str, seeds: int) -> list[str]:
    """Print one row, and return its faults."""
    cells, faults, options = [name, kind, program, backend], [], compiler.options(backend)
    try:
        with target_backend(backend):
            lowered, estimate = lower(program, backend, mdp, LEARNERS[name], seeds)
        began = time.process_time()
        if backend == "gpu":  # `simulate` is compiled as in a user's `jit`, without our options
            compiled, graph, atomic = compile_for_gpu(lowered, options if program == "run" else {})
            seconds, text = time.process_time() - began, compiled.as_text()
            fixed = len(OPEN_LOOP.findall(text)) == 1 and " conditional(" not in text
            waits = 1 if fixed else round(counted_waits(name, kind), 1)
            cells += [waits, kernels(text), "yes" if graph else "no"]
            faults += ["a float atomic"] * atomic
        else:
            compiled, cells = lowered.compile(options), [*cells, "", "", ""]
            seconds = time.process_time() - began
    except Exception as error:  # the other rows are still worth having
        faults.append(f"{type(error).__name__}: {str(error).partition(chr(10))[0][:300]}")
    else:
        memory = compiled.memory_analysis()
        used = memory.argument_size_in_bytes + memory.output_size_in_bytes
        used += memory.temp_size_in_bytes - memory.alias_size_in_bytes
        cells += [f"{used / 1e6:.1f}", f"{estimate / 1e6:.1f}", round(seconds)]
        faults += ["more memory than we estimate"] * (used > estimate)
    print("|", " | ".join(map(str, cells)), "|", *faults, flush=True)
    return [f"{', '.join(cells[:4])}: {fault}" for fault in faults]


def main(*names: str, tpu: bool = False) -> None:
    """Fail on a compile error, a float atomic, or more memory than we estimate.

    Args:
        names: The learners; all by default.
        tpu: Compile for the TPU as well.
    """
    for name in set(names) - set(LEARNERS):
        raise SystemExit(f"there is no learner {name!r}; choose from {', '.join(LEARNERS)}")
    places = placed(np.zeros(64, np.int32), devices.SHARED, "gpu")
    colliding = jax.jit(lambda i: jax.numpy.zeros(8).at[i].add(0.1 * i)).lower(places)
    if not compile_for_gpu(colliding, {})[2]:
        raise SystemExit("the search for float atomics misses a known one")
    print(f"| {COLUMNS.replace(',', ' |')} |\n{'|---' * len(COLUMNS.split(','))}|")
    warnings.filterwarnings("ignore", "the MDP is not linear")
    cases = [(name, *mdp) for name in names or LEARNERS for mdp in mdps(name).items()]
    rows = []
    for backend, program in itertools.product(["gpu"] + ["tpu"] * tpu, ["run", "simulate"]):
        rows += [(*case, program, backend, SEEDS) for case in cases]
    if tpu and not names:  # its compiler takes longer for a larger piece
        dense, grid = dj.mdps.random(5, 5, 3), dj.mdps.gridworld(50, 22, 22)
        rows[2 * len(cases) : 2 * len(cases)] = [
            ("tabular", "dense, widest piece", dense, "run", "tpu", 100_000),
            ("watchful", "484 states, widest piece", grid, "run", "tpu", 100_000),
        ]
    faults = [fault for row in rows for fault in check(*row)]
    if faults:
        raise SystemExit("\n".join(faults))


if __name__ == "__main__":
    cyclopts.run(main)
