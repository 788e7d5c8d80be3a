"""Running a scaling experiment: an ordinary one for each length, size and instance."""

import contextlib
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from dilated_jax.errors import InputError, error_context
from dilated_jax.execution import devices
from dilated_jax.execution.plan import Plan, Settings
from dilated_jax.experiment.exponents import with_exponents
from dilated_jax.experiment.file import Experiment
from dilated_jax.experiment.folder import Folder
from dilated_jax.experiment.grid import INSTANCE, Grid, Point, name_of
from dilated_jax.experiment.meter import meter
from dilated_jax.experiment.plots import encode_figure, plot
from dilated_jax.experiment.results import encode_results
from dilated_jax.experiment.summary import encode_csv, summarize
from dilated_jax.storage import atomic

if TYPE_CHECKING:
    import xarray as xr

OWN_FILES = "scaling.csv", "scaling.png", "scaling.nc"
STORED = "results.nc", "checkpoint.npz"
DERIVED = "summary.csv", "regret.png", "return.png"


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
    grid = experiment.grid
    assert grid is not None
    points = grid.points()
    with contextlib.nullcontext() if source is None else error_context(source):
        work = checked_work(experiment, grid)
    folders = [None if out is None else Path(out, name_of(point)) for point in points]
    with contextlib.nullcontext() if out is None else Folder(Path(out), {}):
        if out is not None:
            devices.by_leader(lambda: _clear(Path(out), folders, resume, overwrite))
        finals, done = [], 0.0
        with meter(progress and devices.is_leader()) as show:
            for point, folder, share in zip(points, folders, work / work.sum(), strict=True):

                def advance(part: float, done: float = done, share: float = share) -> None:
                    show(min(1.0, done + share * part))

                with error_context(name_of(point)):
                    results = execute(
                        _at(experiment, grid, point), source, folder, resume, False, advance
                    )
                finals.append(results[["regret", "best_loss", "kind"]].isel(episode=-1, drop=True))
                done += share
        scaling = with_exponents(_joined(finals, grid), list(grid.axes))
        if out is not None:
            devices.by_leader(lambda: _write(Path(out), scaling))
    return scaling


def _at(experiment: Experiment, grid: Grid, point: Point) -> Experiment:
    settings = Settings(**dict(experiment.settings) | {"episodes": grid.episodes(point)})
    return experiment._replace(mdp=grid.mdp(point), settings=settings, grid=None)


def checked_work(experiment: Experiment, grid: Grid) -> np.ndarray:
    """Each run's rough cost. Planning every size first finds a fault before hours are spent."""
    points, work = grid.points(), []
    with warnings.catch_warnings(), jax.enable_x64(experiment.settings.dtype == "float64"):
        warnings.simplefilter("ignore")  # the runs will give them
        for point in points[: len(points) // len(grid.instances)]:
            with error_context(name_of(point)):
                plan = Plan(*_at(experiment, grid, point)[:4])
            work.append(plan.episodes * math.prod(max(1, n) for n in plan.groups[0].problem.shape))
    return np.tile(np.array(work, float), len(grid.instances))


def _clear(out: Path, folders: list[Any], resume: bool, overwrite: bool) -> None:
    """Overwriting clears all runs at once, so that from then on resuming means this experiment."""
    if overwrite:
        runs = [folder / name for folder in (out, *folders) for name in (*STORED, *DERIVED)]
        for path in (*(out / name for name in OWN_FILES), *runs):
            path.unlink(missing_ok=True)
        return
    if any((out / name).exists() for name in STORED):
        raise InputError(
            f"{out}: an experiment without scaling is here; "
            "use another folder, or replace it with --overwrite"
        )
    stored = [out / "scaling.nc", *(folder / name for folder in folders for name in STORED)]
    if not resume and any(path.exists() for path in stored):
        raise InputError(
            f"{out}: runs of a scaling experiment are here; "
            "continue or extend it with --resume, or start afresh with --overwrite"
        )


def _joined(finals: list["xr.Dataset"], grid: Grid) -> "xr.Dataset":
    import xarray as xr

    first, runs = finals[0], ("learner", "adversary", "seed")
    shape = len(grid.instances), *map(len, grid.axes.values()), *first["regret"].shape
    variables = {
        name: (("instance", *grid.axes, *runs), np.reshape([x[name].values for x in finals], shape))
        for name in ("regret", "best_loss")
    }
    coordinates = {name: first[name] for name in runs} | grid.axes
    if grid.instances[0]:
        coordinates["instance"] = [point[INSTANCE] for point in grid.instances]
    kept = "format_version", "experiment", "precision", "regret_method", "dilated_jax_version"
    attributes = {name: first.attrs[name] for name in kept}
    joined = xr.Dataset(variables | {"kind": first["kind"]}, coordinates, attributes)
    return joined.transpose(*runs[:2], *grid.axes, "instance", "seed")


def _write(out: Path, scaling: "xr.Dataset") -> None:
    contents = (
        encode_csv(summarize(scaling)),
        encode_figure(plot(scaling)),
        encode_results(scaling),
    )
    for name, content in zip(OWN_FILES, contents, strict=True):
        with atomic(out / name) as file:
            file.write(content)
