"""A match, compiled: any stretch of episodes, for a piece of the batch, on every device."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Int

from dilated_jax.batching.lanes import coming_lanes, from_lanes, to_lanes
from dilated_jax.execution import devices
from dilated_jax.execution.plan import Group, Plan
from dilated_jax.learners import stored
from dilated_jax.learners.builtin import Constants
from dilated_jax.learners.problem import as_arrays
from dilated_jax.simulation import reuse
from dilated_jax.simulation.episode import Run
from dilated_jax.simulation.match import Carry, Match
from dilated_jax.simulation.panel import Panel

Runs = Int[np.ndarray, "runs 2"]  # each one's learner and trial


class Lane(NamedTuple):
    """What a run reads beside its carry."""

    key: Array
    adversary: Array
    tables: list[Any]  # those of the match's arrays in which instances differ, else None


Piece = tuple[Carry, Lane]


class Program:
    """A device's lanes hold its runs once for each adversary, in blocks.

    Between calls they stay in the layout of the loop. On the host and in checkpoints, each array
    begins with `[runs, adversaries]` instead.
    """

    def __init__(self, plan: Plan, group: Group) -> None:
        self.plan, self.group, self.mesh = plan, group, devices.mesh()
        self.compile_seconds = 0.0
        self.executables: dict[tuple[str, int], Any] = {}
        # Hiding T from a learner that does not read it lets one program serve every length.
        hide = not group.computation.trace and not group.learner.reads_episodes
        matches = []
        for instance, problem in zip(plan.instances, group.problems, strict=True):
            problem = dataclasses.replace(problem, episodes=0) if hide else problem
            opponents = instance.opponents
            opponent = Panel(opponents, jnp.int32(0)) if len(opponents) > 1 else opponents[0]
            player = group.player._replace(problem=problem)
            matches.append(Match(instance.world.environment(), player, opponent))
        self.match = matches[0]
        self._structure: Any = jax.tree.structure(self.match.arrays)
        self._tables = list(zip(*(jax.tree.leaves(m.arrays) for m in matches), strict=True))
        self._differ = [not all(_equal(x[0], y) for y in x[1:]) for x in self._tables]

    @functools.cached_property
    def shared(self) -> Any:
        """The arrays that all runs read."""
        tables = [None if own else x[0] for x, own in zip(self._tables, self._differ, strict=True)]
        shared = as_arrays(jax.tree.unflatten(self._structure, tables))
        return devices.place(shared, devices.SHARED, self.mesh)

    @property
    def instance_numbers(self) -> int:
        """How many numbers of its own instance each lane holds."""
        return sum(np.size(x[0]) for x, own in zip(self._tables, self._differ, strict=True) if own)

    def release(self) -> None:
        """Free the shared arrays on the devices."""
        vars(self).pop("shared", None)

    def inputs(self, runs: Runs) -> tuple[Constants, Array, list]:
        """Each run's constants, key and own tables."""
        constants = [self.plan.entries[i].constants for i in runs[:, 0]]
        constants = jax.tree.map(lambda *values: np.array(values), *constants)
        instances, seeds = np.divmod(runs[:, 1], len(self.plan.seeds))
        keys = np.stack([self.plan.instance_numbers[instances], self.plan.seeds[seeds]], 1)
        pairs = zip(self._tables, self._differ, strict=True)
        tables = [np.stack([x[i] for i in instances]) if own else None for x, own in pairs]
        return as_arrays((constants, keys.astype(np.uint32), tables))

    def begin(self, shared: Any, inputs: tuple) -> Piece:
        """On one device."""
        return self._enter(shared, *self._first(shared, *inputs))

    def chunk(self, shared: Any, piece: Piece, first: Array, last: Array) -> tuple[Piece, tuple]:
        """`advance`, on one device."""

        def advance(carry: Carry, lane: Lane) -> Carry:
            return self._match(shared, lane).advance(carry, lane.key, first, last)

        old, lanes = self._leave(piece)
        with coming_lanes(len(lanes.key) if self.match.in_lanes else 1):
            carry = _over_lanes(advance, old, lanes)
        carry = jax.tree.map(lambda new, old: new[: len(old)], carry, old)
        totals = self._by_run((carry.sums, carry.kahan_error, carry.run.metrics))
        return self._in_layout((carry, lanes)), totals

    def start(self, runs: Runs, saved: dict | None = None) -> Piece:
        """A piece's runs: before their first episode, or as they were `saved`."""
        inputs, self._runs = self.inputs(runs), len(runs)
        if not saved:
            return self._call(self.begin, devices.place(inputs, devices.RUNS, self.mesh))

        def resume(shared: Any, batch: tuple) -> Piece:
            carry, lanes = self._first(shared, *batch[0])
            return self._enter(shared, self._from_checkpoint(batch[1], carry), lanes)

        fresh = jax.eval_shape(self._first, self.shared, *inputs)[0]
        spec = jax.eval_shape(self._to_checkpoint, fresh)
        padded = {k: x[np.minimum(np.arange(len(runs)), len(x) - 1)] for k, x in saved.items()}
        batch = inputs, stored.restore(spec, padded)
        return self._call(resume, devices.place(batch, devices.RUNS, self.mesh))

    def advance(self, piece: Piece, first: int, last: int) -> tuple[Piece, tuple]:
        """Play episodes `first` to `last - 1`; also give the sums, their errors and the metrics."""
        return self._call(self.chunk, piece, np.int32(first), np.int32(last))

    def snapshot(self, piece: Piece) -> dict[str, Array]:
        """The runs as named arrays, which depend neither on the devices nor on a layout."""

        def snapshot(shared: Any, piece: Any) -> dict[str, Array]:
            return stored.save(self._to_checkpoint(_over_lanes(_first_of, *self._leave(piece))))

        return self._call(snapshot, piece)

    def reports(self, piece: Piece) -> tuple[dict[str, Array], tuple]:
        """What the learners report, and the adversaries' memories."""

        def report(shared: Any, piece: Any) -> tuple[dict[str, Array], tuple]:
            def one(carry: Carry, lane: Lane) -> tuple[dict, Any]:
                return self._match(shared, lane).player.report(carry.run.learner), carry.run.memory

            reports, memory = _over_lanes(one, *self._leave(piece))
            return self._by_run(reports), jax.tree.map(stored.without_keys, self._memories(memory))

        return self._call(report, piece)

    def gather(self, tree: Any) -> Any:
        return devices.gather(tree)

    def _match(self, shared: Any, lane: Lane) -> Match:
        tables = jax.tree.leaves(
            list(zip(self._structure.flatten_up_to(shared), lane.tables, strict=True))
        )
        match = self.match.with_arrays(jax.tree.unflatten(self._structure, tables))
        if isinstance(match.opponent, Panel):
            return match._replace(opponent=match.opponent._replace(chosen=lane.adversary))
        return match

    def _first(self, shared: Any, constants: Constants, keys: Array, tables: list) -> Piece:
        def one(constants: Constants, lane: Lane) -> Carry:
            match = self._match(shared, lane)
            return match.with_sums(match.start(constants, lane.key))

        count = len(self.plan.adversaries)
        adversary = jnp.repeat(jnp.arange(count, dtype=jnp.int32), len(keys))
        constants, keys, tables = self._for_each_adversary((constants, keys, tables))
        lanes = Lane(jax.random.wrap_key_data(keys, impl="threefry2x32"), adversary, tables)
        return jax.vmap(one)(constants, lanes), lanes

    def _enter(self, shared: Any, carry: Carry, lanes: Lane) -> Piece:
        """Losses that all runs share are summed in one lane."""
        data = jax.tree.unflatten(self._structure, self._differ)[-1]
        alike = len(self.plan.adversaries) == 1 and not any(jax.tree.leaves(data))
        match = self._match(shared, jax.tree.map(lambda x: x[0], lanes))
        if "losses" in carry.sums and alike and match.opponent.ignores_the_run(self.group.problem):
            carry = Carry(carry.run, *(x | {"losses": x["losses"][:1]} for x in carry[1:]))
        return self._in_layout((carry, lanes))

    def _in_layout(self, piece: Any) -> Any:
        """With a first axis over the devices."""
        return jax.tree.map(lambda x: x[None], to_lanes(piece) if self.match.in_lanes else piece)

    def _leave(self, piece: Any) -> Any:
        piece = jax.tree.map(lambda x: x[0], piece)
        return from_lanes(piece) if self.match.in_lanes else piece

    def _for_each_adversary(self, tree: Any) -> Any:
        return jax.tree.map(lambda x: jnp.concatenate([x] * len(self.plan.adversaries)), tree)

    def _by_run(self, tree: Any) -> Any:
        count = len(self.plan.adversaries)
        return jax.tree.map(
            lambda x: x.reshape(count, len(x) // count, *x.shape[1:]).swapaxes(0, 1), tree
        )

    def _memories(self, memory: Any) -> tuple:
        """Each adversary's, from its own block."""
        each = memory if isinstance(self.match.opponent, Panel) else (memory,)
        return tuple(
            jax.tree.map(lambda x, k=k: x[:, k], one) for k, one in enumerate(self._by_run(each))
        )

    def _to_checkpoint(self, carry: Carry) -> dict[str, Any]:
        """These names are part of the format. What is held is evaluated anew."""
        (learner, memory, metrics, _), sums, error = carry
        parts = {"learner": learner, "sums": sums, "excess": error, "notes": metrics}
        return self._by_run(parts) | {"memories": self._memories(memory)}

    def _from_checkpoint(self, saved: dict[str, Any], fresh: Carry) -> Carry:
        parts = [saved[name] for name in ("learner", "sums", "excess", "notes")]
        learner, sums, error, metrics = jax.tree.map(
            lambda x: jax.lax.collapse(x.swapaxes(0, 1), 0, 2), parts
        )
        memories = self._for_each_adversary(saved["memories"])
        memory = memories if isinstance(self.match.opponent, Panel) else memories[0]
        return Carry(Run(learner, memory, metrics, fresh.run.held), sums, error)

    def _call(self, local: Any, batch: Any, *episodes: Any) -> Any:
        """`local(shared, batch, *episodes)` on every device."""
        name, arguments = local.__name__, (self.shared, batch, *episodes)
        if (name, self._runs) not in self.executables:
            began, group = time.perf_counter(), self.group
            jitted = on_devices(local, self.mesh, len(episodes))
            recipe = name, group.player.with_estimates, group.computation, *self.plan.computations
            self.executables[name, self._runs] = reuse.compiled(jitted, arguments, recipe)
            self.compile_seconds += time.perf_counter() - began
        return self.executables[name, self._runs](*arguments)


class HostProgram:
    """For the one learner that cannot be compiled, the Bonus recursion: one run at a time, in
    Python. A run under way is not saved in checkpoints.
    """

    compile_seconds, snapshot = 0.0, None

    def __init__(self, plan: Plan, group: Group) -> None:
        (world, opponents), self.plan, self.group = plan.instances[0], plan, group
        placed = (one._replace(data=as_arrays(one.data)) for one in opponents)
        self.matches = [Match(world.environment(), group.player, one) for one in placed]

    def release(self) -> None:
        """It keeps nothing on the devices."""

    def start(self, runs: Runs, saved: None = None) -> list[Carry]:
        ((learner, seed),) = runs
        constants = as_arrays(self.plan.entries[learner].constants)
        self.key = jax.random.key(np.uint32(self.plan.seeds[seed]), impl="threefry2x32")
        return [match.with_sums(match.start(constants, self.key)) for match in self.matches]

    def advance(self, piece: list[Carry], first: Any, last: Any) -> tuple[list[Carry], tuple]:
        pairs = zip(self.matches, piece, strict=True)
        piece = [match.advance(carry, self.key, first, last) for match, carry in pairs]
        totals = [(x.sums, x.kahan_error, x.run.metrics) for x in piece]
        return piece, jax.tree.map(lambda *x: np.array([x]), *totals)

    def reports(self, piece: list[Carry]) -> tuple[dict[str, Array], tuple]:
        reports = (self.group.player.report(carry.run.learner) for carry in piece)
        memories = tuple(carry.run.memory for carry in piece)
        memories = jax.tree.map(lambda x: stored.without_keys(x)[None], memories)
        return jax.tree.map(lambda *x: np.array([x]), *reports), memories

    def gather(self, tree: Any) -> Any:
        return jax.tree.map(np.array, tree)


def on_devices(local: Callable[..., Any], mesh: Mesh, bounds: int) -> jax.stages.Wrapped:
    """A chunk, which takes the `bounds` of its episodes, overwrites its batch."""
    sharded = devices.over_runs(
        local, (devices.SHARED, devices.RUNS, *[devices.SHARED] * bounds), mesh
    )
    return jax.jit(sharded, donate_argnums=(1,) if bounds else ())


def _over_lanes(function: Callable[[Carry, Lane], Any], carry: Carry, lanes: Lane) -> Any:
    """`vmap`, for a carry in which an array of one lane serves all."""
    leaves, structure = jax.tree.flatten(carry)
    axes = [0 if len(x) == len(lanes.key) else None for x in leaves]
    leaves = [x if len(x) == len(lanes.key) else x[0] for x in leaves]
    batched = jax.vmap(lambda x, lane: function(jax.tree.unflatten(structure, x), lane), (axes, 0))
    return batched(leaves, lanes)


def _equal(*arrays: Any) -> bool:
    return np.array_equal(*map(stored.without_keys, arrays))


def _first_of(carry: Carry, _: Lane) -> Carry:
    return carry
