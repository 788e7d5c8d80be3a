"""The host's loop over groups, pieces and chunks."""

import contextlib
import dataclasses
import math
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Int

from dilated_jax.errors import DivergenceError, InputError, error_context
from dilated_jax.execution import devices
from dilated_jax.execution.memories import memory_reports
from dilated_jax.execution.pieces import fit
from dilated_jax.execution.plan import Plan
from dilated_jax.execution.program import HostProgram, Program
from dilated_jax.learners.builtin import runs_on_host
from dilated_jax.mdps import MDP
from dilated_jax.simulation.episode import Totals
from dilated_jax.simulation.players import is_builtin

COMPARATORS = "best_loss", "uniform_loss"
CHUNK_SECONDS = 0.5
AHEAD = 3  # chunks
MOST_UNMEASURED = 2**21  # numbers, in the records that wait to be measured together


@dataclasses.dataclass
class Progress:
    """How far an experiment has come. A run is a learner and a trial, against all adversaries."""

    finished: Bool[np.ndarray, "learners trials"]
    curves: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    reports: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    # The piece under way: its runs, how far they are, and their state by name.
    runs: Int[np.ndarray, "runs 2"] = dataclasses.field(
        default_factory=lambda: np.zeros((0, 2), int)
    )
    episode: int = 0
    carry: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)


class Runner:
    """Plays a plan to its end, chunk by chunk. Sizes are checked on construction."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.progress = Progress(np.zeros((len(plan.entries), plan.trials), bool))
        self.programs: list[Any] = [
            (HostProgram if runs_on_host(group.learner, group.problem) else Program)(plan, group)
            for group in plan.groups
        ]
        self.piece_sizes = [fit(p) if isinstance(p, Program) else 1 for p in self.programs]
        self.run_seconds = 0.0
        self._in_play: tuple[Any, Any] | None = None
        self._unread: deque[tuple[Any, tuple, int]] = deque()
        self._unmeasured: dict[int, Totals] = {}
        self._comparators: dict[int, Totals] = {}

    @property
    def compile_seconds(self) -> float:
        return sum(program.compile_seconds for program in self.programs)

    @property
    def share_done(self) -> float:
        progress = self.progress
        under_way = len(progress.runs) * progress.episode / self.plan.episodes
        return (progress.finished.sum() + under_way) / progress.finished.size

    def save(self) -> Progress:
        """The progress, with the state of the runs under way brought to the host."""
        self._read()
        self._measure()
        if self._in_play is None:
            return dataclasses.replace(
                self.progress, runs=self.progress.runs[:0], episode=0, carry={}
            )
        (program, piece), arrays = self._in_play, {}
        for name, array in program.snapshot(piece).items():
            arrays[name] = program.gather(array)[: len(self.progress.runs)]  # the rest is padding
            array.delete()
        return dataclasses.replace(self.progress, carry=arrays)

    def chunks(self) -> Iterator[None]:
        """Play what remains, yielding after every chunk."""
        began = time.perf_counter()
        for program, size in zip(self.programs, self.piece_sizes, strict=True):
            if len(self.progress.runs) and self.progress.runs[0, 0] in program.group.members:
                yield from self._play(program, size)
        for program, size in zip(self.programs, self.piece_sizes, strict=True):
            members = np.array(program.group.members)
            learner, seed = np.nonzero(~self.progress.finished[members])
            waiting = np.stack([members[learner], seed], 1)
            for first in range(0, len(waiting), size):
                self.progress.runs = waiting[first : first + size]
                yield from self._play(program, size)
            program.release()
        self.run_seconds = time.perf_counter() - began - self.compile_seconds

    def _play(self, program: Any, size: int) -> Iterator[None]:
        plan, progress = self.plan, self.progress
        runs = progress.runs
        if progress.carry:  # it may come from another number of devices
            size = max(size, math.ceil(len(runs) / program.mesh.size) * program.mesh.size)
        padded = runs[np.minimum(np.arange(size), len(runs) - 1)]
        with error_context("the checkpoint") if progress.carry else contextlib.nullcontext():
            piece, progress.carry = program.start(padded, progress.carry), {}
        length = 1
        while progress.episode < plan.episodes:
            first = progress.episode
            record = int(plan.records[np.searchsorted(plan.records, first, "right")])
            last = progress.episode = min(first + length, record)
            began = time.perf_counter() - program.compile_seconds
            piece, sums = program.advance(piece, first, last)
            self._in_play = (program, piece) if program.snapshot else None
            self._unread.append((program, sums, last))
            # Between close records the devices run ahead, and wait for neither host nor each other.
            ahead = AHEAD if last - first < length and last < plan.episodes else 0
            so_far = self._read(ahead)
            seconds = time.perf_counter() - program.compile_seconds - began
            growth = min(1 if ahead else 8, CHUNK_SECONDS / max(devices.agree(seconds), 1e-6))
            length = max(1, int((last - first) * growth), length if growth >= 1 else 1)
            if last == plan.episodes:
                reports = program.gather(program.reports(piece))
                reports, memories = jax.tree.map(lambda x: x[: len(runs)], reports)
                self._finish(reports | memory_reports(memories), so_far)
                yield
                return
            yield

    def _read(self, leave: int = 0) -> Totals:
        """Check and note all but the last `leave` chunks. Returns the latest totals read."""
        so_far: Totals = {}
        while len(self._unread) > leave:
            program, sums, episode = self._unread.popleft()
            runs = len(self.progress.runs)
            so_far = {name: x[:runs] for name, x in totals(*program.gather(sums)).items()}
            self._check(so_far, episode)
            record = int(np.searchsorted(self.plan.records, episode))
            if self.plan.records[record] == episode:
                self._unmeasured[record] = so_far
                size = sum(x.size for x in so_far.values()) + self.plan.mdp.losses[0].size
                if size * len(self._unmeasured) > MOST_UNMEASURED:
                    self._measure()
        return so_far

    def _measure(self) -> None:
        """Add the noted records to the curves: many at once, since an instance needs a call."""
        plan, (learner, trial), noted = self.plan, self.progress.runs.T, self._unmeasured
        if not noted:
            return
        records, self._unmeasured = np.array(list(noted)), {}
        stacked = jax.tree.map(lambda *x: np.stack(x), *noted.values())
        for instance in np.unique(trial // len(plan.seeds)):
            runs = np.flatnonzero(trial // len(plan.seeds) == instance)
            for index in range(len(plan.adversaries)):
                own = {name: x[:, runs % x.shape[1], index] for name, x in stacked.items()}
                for name, values in self._measured(own, instance, plan.records[records]).items():
                    curve = self._store(self.progress.curves, name, plan.records.shape, np.float64)
                    curve[learner[runs], index, trial[runs], records[:, None]] = values

    def _measured(self, totals: Totals, instance: int, episodes: np.ndarray) -> Totals:
        """Fixed losses are planned for once: their comparators grow with the episodes."""
        measure = self.plan.instances[instance].world.measure
        if "losses" in totals or self.plan.settings.diagnostics:
            return measure(totals | {"losses": self._losses(totals, instance, episodes)})
        if instance not in self._comparators:
            one = measure(totals | {"losses": self._losses(totals, instance, np.ones(1))})
            self._comparators[instance] = {name: one[name] for name in COMPARATORS}
        grown = {name: episodes[:, None] * x for name, x in self._comparators[instance].items()}
        return totals | grown

    def _losses(self, totals: Totals, instance: int, episodes: np.ndarray) -> np.ndarray:
        """Their sums `[records, runs, ...]`. Where all runs have the same, one stands for all."""
        if "losses" in totals:
            losses = totals["losses"]
            return losses[:, :1] if (losses == losses[:, :1]).all() else losses
        table = self.plan.instances[instance].opponents[0].fixed_losses
        return np.multiply.outer(episodes[:, None], np.asarray(table, self.plan.settings.dtype))

    def _finish(self, reports: dict[str, np.ndarray], so_far: Totals) -> None:
        self._measure()
        plan, progress = self.plan, self.progress
        learner, trial = progress.runs.T
        for name, values in reports.items():
            dtype = values.dtype if values.ndim > 2 else np.float64
            self._store(progress.reports, name, values.shape[2:], dtype)[learner, :, trial] = values
        for run, index in np.ndindex(len(trial), len(plan.adversaries)):
            instance = trial[run] // len(plan.seeds)
            own = {name: x[run % len(x), index][None, None] for name, x in so_far.items()}
            losses = self._losses(own, instance, plan.records[-1:])[0, 0] / plan.episodes
            report = {name: x[run, index] for name, x in reports.items()}
            for name, value in plan.instances[instance].world.conclude(report, losses).items():
                self._store(progress.reports, name, (), float)[learner[run], index, trial[run]] = (
                    value
                )
        progress.finished[learner, trial] = True
        progress.runs, progress.episode, self._in_play = progress.runs[:0], 0, None

    def _store(self, store: dict, name: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        if name not in store:
            runs = (len(self.plan.entries), len(self.plan.adversaries), self.plan.trials)
            store[name] = np.full((*runs, *shape), np.nan, dtype)
        return store[name]

    def _check(self, so_far: dict[str, np.ndarray], episode: int) -> None:
        plan = self.plan
        for run, index in np.argwhere(~np.isfinite(so_far["learner_loss"])):
            learner, trial = self.progress.runs[run]
            instance, seed = divmod(trial, len(plan.seeds))
            adversary, losses = plan.adversary_names[index], so_far.get("losses")
            where = f"with seed {plan.seeds[seed]}, by episode {episode}"
            if plan.has_instances:
                where = f"in instance {plan.instance_numbers[instance]} {where}"
            losses_are_bad = (
                losses is not None and not np.isfinite(losses[run % len(losses), index]).all()
            )
            # A built-in adversary passes on a diverged policy's NaN, but makes none of its own.
            builtin = is_builtin(plan.adversaries[index])
            if losses_are_bad and not (builtin and isinstance(plan.mdp, MDP)):
                raise InputError(
                    f"adversary {adversary!r} gave a loss that is NaN or outside [0, 1] {where}; "
                    "clip or rescale its losses"
                )
            raise DivergenceError(
                f"learner {plan.entries[learner].name!r} diverged against {adversary!r} {where}: "
                "its policy is not a distribution over the available actions. "
                "Try smaller constants or dtype float64"
            )


def totals(sums: Totals, kahan_error: Totals, metrics: Totals) -> Totals:
    """The sums in float64, and the metrics."""
    return metrics | {
        name: np.asarray(x, np.float64) - kahan_error[name] for name, x in sums.items()
    }
