"""Running a scaling experiment: an ordinary one for each length and size, over its instances."""

import contextlib
import json
import math
import shutil
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from dilated_jax import limits
from dilated_jax.errors import InputError, error_context
from dilated_jax.execution import devices
from dilated_jax.execution.plan import Plan, Settings
from dilated_jax.experiment.exponents import with_exponents
from dilated_jax.experiment.file import Experiment
from dilated_jax.experiment.folder import Folder, write_files
from dilated_jax.experiment.grid import INSTANCE, Grid, Point, name_of
from dilated_jax.experiment.identity import identify
from dilated_jax.experiment.meter import meter
from dilated_jax.experiment.plots import encode_figure, plot
from dilated_jax.experiment.results import encode_results
from dilated_jax.experiment.summary import encode_csv, summarize
from dilated_jax.learners import Problem
from dilated_jax.mdps import MDP

if TYPE_CHECKING:
    import xarray as xr

STORED = "results.nc", "checkpoint.npz"
DERIVED = "summary.csv", "regret.png", "return.png"
FINALS = "regret", "best_loss", "dynamic_regret"
# For each size, the seeds of the batch under way. Releases that ran instances apart wrote none.
BATCHES = "batches.json"


def run_scaling(
    experiment: Experiment,
    execute: Callable[..., "xr.Dataset"],
    source: Any,
    out: Any,
    resume: bool,
    overwrite: bool,
    progress: bool,
) -> "xr.Dataset":
    """`execute` runs an ordinary experiment, and takes the arguments that follow it."""
    grid: Any = experiment.grid
    with contextlib.nullcontext() if source is None else error_context(source):
        work = checked_work(experiment, grid)
    folders = _Folders(None if out is None else Path(out), experiment, grid)
    finals: dict[str, xr.Dataset] = {}
    with folders.opened(resume, overwrite), meter(progress and devices.is_leader()) as show:
        done, shares = 0.0, work / work.sum() / len(grid.instances)
        for size, each in zip(grid.sizes(), shares, strict=True):
            for place, points in folders.runs(size):
                share = each * len(points)

                def advance(part: float, done: float = done, share: float = share) -> None:
                    show(min(1.0, done + share * part))

                alone = points == [place]
                one = _at(experiment, grid, place) if alone else _batch(experiment, grid, points)
                with error_context(name_of(place if alone else size)):
                    results = execute(one, source, folders.path(place), resume, False, advance)
                for point in points:
                    own = results if alone else results.sel(instance=point[INSTANCE])
                    kept = own[["kind", *(name for name in FINALS if name in own)]]
                    finals[name_of(point)] = kept.isel(episode=-1, drop=True)
                    if not alone:
                        folders.keep(point, own)
                done += share
        scaling = with_exponents(_joined(finals, grid), list(grid.axes))
        folders.finish(scaling)
    return scaling


def checked_work(experiment: Experiment, grid: Grid) -> np.ndarray:
    """Each size's rough cost. Planning all of them first finds a fault before hours are spent."""
    work = []
    for point in (size | grid.instances[0] for size in grid.sizes()):
        with error_context(name_of(point)):
            plan = _plan(_at(experiment, grid, point))
        work.append(plan.episodes * math.prod(max(1, n) for n in plan.groups[0].problem.shape))
    return np.array(work, float)


def _at(experiment: Experiment, grid: Grid, point: Point) -> Experiment:
    settings = Settings(**dict(experiment.settings) | {"episodes": grid.episodes(point)})
    return experiment._replace(mdp=grid.mdp(point), settings=settings, grid=None)


def _batch(experiment: Experiment, grid: Grid, points: list[Point]) -> Experiment:
    """An instance is numbered by its seed, so that its runs do not depend on the others."""
    numbers = [point[INSTANCE] for point in points]
    return _at(experiment, grid, points[0])._replace(mdp=[*map(grid.mdp, points)], numbers=numbers)


def _plan(experiment: Experiment) -> Plan:
    with warnings.catch_warnings(), jax.enable_x64(experiment.settings.dtype == "float64"):
        warnings.simplefilter("ignore")  # the runs give them
        return Plan(*experiment[:4])


def _can_batch(experiment: Experiment, grid: Grid, points: list[Point]) -> bool:
    """Whether these instances fit one batch, in which each learner is told what it is alone."""
    seeds, first = [point.get(INSTANCE) for point in points], grid.mdp(points[0])
    if not isinstance(first, MDP) or not all(type(x) is int and 0 <= x < 2**32 for x in seeds):
        return False
    try:
        numbers = first.losses.size + sum(layer.size for layer in first.dynamics.used)
        limits.check_memory("the instances", 100 * len(points) * numbers, "run them apart")
        batch = _batch(experiment, grid, points)
        _plan(batch)
    except InputError:
        return False
    return len({jax.tree.structure(Problem.from_mdp(mdp, 1)) for mdp in batch.mdp}) == 1


class _Folders:
    """Each run has a folder. A batch has one until it ends, and then its instances get theirs."""

    def __init__(self, out: Path | None, experiment: Experiment, grid: Grid) -> None:
        self.out, self.experiment, self.grid = out, experiment, grid
        self.under_way: dict[str, list[int]] = {}
        self.batching = bool(grid.instances[0])

    def path(self, place: Point) -> Any:
        return self.out and self.out / name_of(place)

    @contextlib.contextmanager
    def opened(self, resume: bool, overwrite: bool) -> Iterator[None]:
        with contextlib.nullcontext() if self.out is None else Folder(self.out, {}):
            if out := self.out:
                devices.by_leader(lambda: self._clear(out, resume, overwrite))
                if (out / BATCHES).exists():
                    self.under_way = json.loads((out / BATCHES).read_text())
                elif any(map(self._is_begun, self.grid.points())):
                    self.batching = False  # it ends with the numbers that its release would give
            yield

    def runs(self, size: Point) -> Iterator[tuple[Point, list[Point]]]:
        """Each folder's place, and the points that it plays. What was begun comes first."""
        name, place = name_of(size), size | {INSTANCE: "batch"}
        points = [size | instance for instance in self.grid.instances]
        begun = [size | {INSTANCE: seed} for seed in self.under_way.get(name, [])]
        rest = [point for point in points if point not in begun]
        new = [point for point in rest if not self._is_begun(point)]
        if not (self.batching and new and _can_batch(self.experiment, self.grid, points)):
            new = []
        yield from ((point, [point]) for point in rest if point not in new)
        for batch in filter(None, (begun, new)):
            self._note(name, [point[INSTANCE] for point in batch])
            yield place, batch
            if self.out:
                devices.by_leader(lambda: shutil.rmtree(self.path(place), ignore_errors=True))
        self._note(name, [])

    def keep(self, point: Point, results: "xr.Dataset") -> None:
        """One instance of a batch, as the results of its own experiment."""

        def write() -> None:
            with jax.enable_x64(self.experiment.settings.dtype == "float64"):
                identity = identify(_plan(_at(self.experiment, self.grid, point)))
            own = results.assign_attrs(identity=json.dumps(identity))
            files = {"summary.csv": encode_csv(summarize(own)), "results.nc": encode_results(own)}
            self.path(point).mkdir(exist_ok=True)
            write_files(self.path(point), files)

        if self.out:
            devices.by_leader(write)

    def finish(self, scaling: "xr.Dataset") -> None:
        if out := self.out:
            files = {
                "scaling.csv": encode_csv(summarize(scaling)),
                "scaling.png": encode_figure(plot(scaling)),
                "scaling.nc": encode_results(scaling),
            }
            devices.by_leader(lambda: write_files(out, files))

    def _note(self, size: str, seeds: list[int]) -> None:
        self.under_way[size] = seeds
        if (out := self.out) and self.batching:
            files = {BATCHES: json.dumps(self.under_way).encode()}
            devices.by_leader(lambda: write_files(out, files))

    def _is_begun(self, place: Point) -> bool:
        return bool(self.out) and any((self.path(place) / name).exists() for name in STORED)

    def _clear(self, out: Path, resume: bool, overwrite: bool) -> None:
        """Overwriting clears all runs at once, so that from then on resuming means this one."""
        places = self.grid.points() + [size | {INSTANCE: "batch"} for size in self.grid.sizes()]
        if overwrite:
            runs = [x / name for x in (out, *map(self.path, places)) for name in STORED + DERIVED]
            own = BATCHES, "scaling.csv", "scaling.png", "scaling.nc"
            for path in (*(out / name for name in own), *runs):
                path.unlink(missing_ok=True)
        elif any((out / name).exists() for name in STORED):
            raise InputError(
                f"{out}: an experiment without scaling is here; "
                "use another folder, or replace it with --overwrite"
            )
        elif not resume and ((out / "scaling.nc").exists() or any(map(self._is_begun, places))):
            raise InputError(
                f"{out}: runs of a scaling experiment are here; "
                "continue or extend it with --resume, or start afresh with --overwrite"
            )


def _joined(by_name: dict[str, "xr.Dataset"], grid: Grid) -> "xr.Dataset":
    import xarray as xr

    finals = [by_name[name_of(point)] for point in grid.points()]
    first, runs = finals[0], ("learner", "adversary", "seed")
    shape = len(grid.instances), *map(len, grid.axes.values()), *first["regret"].shape
    variables = {
        name: (("instance", *grid.axes, *runs), np.reshape([x[name].values for x in finals], shape))
        for name in FINALS
        if name in first
    }
    coordinates = {name: first[name].values for name in runs} | grid.axes
    if grid.instances[0]:
        coordinates["instance"] = [point[INSTANCE] for point in grid.instances]
    kept = "format_version", "experiment", "precision", "regret_method", "dilated_jax_version"
    attributes = {name: first.attrs[name] for name in kept}
    attributes["independent_instances"] = int(all("instance" in x.coords for x in finals))
    joined = xr.Dataset(variables | {"kind": first["kind"].variable}, coordinates, attributes)
    return joined.transpose(*runs[:2], *grid.axes, "instance", "seed")
