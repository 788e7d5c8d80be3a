"""Running an experiment, from objects or from a file."""

import contextlib
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import jax

from dilated_jax.adversaries import Fixed
from dilated_jax.batching.lanes import plain_vmap
from dilated_jax.batching.transform import lanes_available
from dilated_jax.errors import InputError, error_context
from dilated_jax.execution import devices
from dilated_jax.execution.forecast import warn_if_slow
from dilated_jax.execution.plan import Plan, Settings
from dilated_jax.execution.runner import Progress, Runner
from dilated_jax.experiment.file import Experiment, read_experiment
from dilated_jax.experiment.folder import Folder
from dilated_jax.experiment.grid import first_settings, grid_of_call
from dilated_jax.experiment.identity import identify
from dilated_jax.experiment.meter import meter
from dilated_jax.experiment.results import build_results
from dilated_jax.experiment.scaling import run_scaling
from dilated_jax.learners import Learner
from dilated_jax.mdps import MDP, ContinuousMDP

if TYPE_CHECKING:
    import xarray as xr

PathLike = str | os.PathLike[str]


def run(
    mdp: MDP | ContinuousMDP | Sequence[MDP] | Callable[..., MDP | ContinuousMDP],
    learners: Learner | Sequence[Learner],
    adversaries: Any = None,
    *,
    episodes: int | Sequence[int],
    over: Mapping[str, Any] | None = None,
    seeds: Any = 16,
    records: int = 100,
    dtype: Literal["float32", "float64"] = "float32",
    feedback: Literal["mean", "sampled", "bernoulli"] = "mean",
    dynamic: bool = False,
    diagnostics: bool = False,
    memory_gb: float | None = None,
    batching: Literal["lanes", "vmap"] = "lanes",
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> "xr.Dataset":
    """Play every learner against every adversary with every seed, and return the regret curves.

    Args:
        mdp: the environment. A list of MDPs of one shape is a batch of instances, each with
            random numbers of its own. With `over`, it is a function that builds the MDP.
        learners: a learner, or a list of them.
        adversaries: an adversary or a function `(episode, key, policy) -> losses`, or a list of
            them; `Fixed()` by default.
        episodes: the length T of each run. A list makes a scaling experiment, which returns the
            final regrets and their fitted exponents.
        over: options for the function `mdp`, in a scaling experiment. A list varies that size, and
            a list of `seed` averages over instances.
        seeds: a count, or a list of seeds.
        records: the number of evenly spaced points on each curve.
        dtype: "float32" or "float64".
        feedback: what the learner is shown: the "mean" loss, that of the outcome that was
            "sampled", or a "bernoulli" coin with that mean. Regret is on the means in any case.
        dynamic: also record `dynamic_regret`, which is against each episode's own best policy.
        diagnostics: also record the terms of the paper's proof.
        memory_gb: the most that a piece of the batch may take on one device; by default half of
            what there is.
        batching: "lanes" puts the runs on the last axis, which is faster on a CPU. "vmap" takes
            plain `jax.vmap` and XLA's own options.
        out: a folder for checkpoints, results, summary and plot. Without it nothing is written.
        resume: continue from the checkpoint in `out`.
        overwrite: start afresh, and replace what `out` holds.
        progress: show progress and the time left.
    """
    settings = first_settings(
        episodes=episodes,
        seeds=seeds,
        records=records,
        dtype=dtype,
        feedback=feedback,
        dynamic=dynamic,
        diagnostics=diagnostics,
        memory_gb=memory_gb,
        batching=batching,
    )
    opponents = _as_list(Fixed() if adversaries is None else adversaries)
    grid = grid_of_call(mdp, over, episodes)
    experiment = Experiment(mdp, _as_list(learners), opponents, settings, grid=grid)
    return _execute(experiment, None, out, resume, overwrite, progress)


def run_experiment(
    path: PathLike,
    *,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> "xr.Dataset":
    """`run`, for an experiment file.

    Args:
        path: the TOML file.
        out: a folder for checkpoints, results, summary and plot. Without it nothing is written.
        resume: continue from the checkpoint in `out`.
        overwrite: start afresh, and replace what `out` holds.
        progress: show progress and the time left.
    """
    with error_context(path):
        experiment = read_experiment(Path(path))
    return _execute(experiment, path, out, resume, overwrite, progress)


def _as_list(players: Any) -> list[Any]:
    return list(players) if type(players) in (list, tuple) else [players]


def _without_lanes(settings: Settings) -> bool:
    if settings.batching == "lanes" and not lanes_available():
        message = f'the lanes do not work with JAX {jax.__version__}, so batching = "vmap" is used'
        warnings.warn(f"{message}, which is slower", RuntimeWarning, stacklevel=4)
        return True
    return settings.batching == "vmap"


def _execute(
    experiment: Experiment,
    source: PathLike | None,
    out: PathLike | None,
    resume: bool,
    overwrite: bool,
    progress: bool | Callable[[float], None],
) -> "xr.Dataset":
    if resume and overwrite:
        raise InputError("resume and overwrite contradict each other; give one")
    if out is None and (resume or overwrite):
        raise InputError("resume and overwrite need a folder; give out")
    if experiment.grid:
        return run_scaling(experiment, _execute, source, out, resume, overwrite, bool(progress))
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(experiment.settings.dtype == "float64"))
        stack.enter_context(plain_vmap(_without_lanes(experiment.settings)))
        with contextlib.nullcontext() if source is None else error_context(source):
            runner = Runner(Plan(*experiment[:4], experiment.numbers))
        identity = identify(runner.plan)
        folder = None if out is None else stack.enter_context(Folder(Path(out), identity))
        earlier = folder.earlier_work(runner.plan, resume) if folder and not overwrite else None
        if isinstance(earlier, Progress):
            runner.progress = earlier
        devices.check_same_everywhere(
            "experiments or checkpoints; give all of them the same file and one shared folder",
            f"{identity} {type(earlier)} {runner.share_done}",
        )
        if not isinstance(earlier, Progress | None):
            return earlier
        warn_if_slow(runner.plan, 1 - runner.share_done)
        if folder and overwrite:
            folder.save(runner)  # from here on, resuming means this experiment

        shared = contextlib.nullcontext(progress) if callable(progress) else None
        with shared or meter(bool(progress) and devices.is_leader()) as show:
            for _ in runner.chunks():
                if folder:
                    folder.save_if_due(runner)
                show(runner.share_done)
        results = build_results(runner, experiment.text, identity)
        if folder:
            folder.finish(results)
        return results
