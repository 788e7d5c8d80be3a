"""The labelled dataset of an experiment, and its file."""

import io
import json
import os
import platform
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from dilated_jax.errors import InputError, unknown
from dilated_jax.execution.labels import kind_of
from dilated_jax.execution.plan import Plan
from dilated_jax.execution.runner import Runner
from dilated_jax.learners import Tabular
from dilated_jax.learners.builtin import BuiltinLearner

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
RUNS = ("learner", "adversary", "seed")
TABLE_AXES = ("layer", "state", "action")
FEATURE_AXES = ("layer", "feature", "other_feature")


def build_results(runner: Runner, text: str, identity: dict[str, Any]) -> "xr.Dataset":
    import xarray as xr

    plan, progress = runner.plan, runner.progress
    played, best = progress.curves["learner_loss"], progress.curves["best_loss"]
    curves = {"regret": played - best} | progress.curves
    if plan.settings.dynamic:
        fixed = np.array(plan.fixed)[:, None, None]
        curves["dynamic_regret"] = played - np.where(fixed, best, curves.pop("least_loss", best))
    variables: dict[str, Any] = {name: ((*RUNS, "episode"), x) for name, x in curves.items()}
    for name, values in progress.reports.items():
        axes: Any = FEATURE_AXES if name.endswith(("_weights", "_matrices")) else TABLE_AXES
        if name.partition("_")[0] == "memory":
            axes = [f"{name}_axis_{axis}" for axis in range(values.ndim)]
        variables[name] = ((*RUNS, *axes)[: values.ndim], values)

    constants = [vars(entry.constants) for entry in plan.entries]
    for name in dict.fromkeys(name for given in constants for name in given):
        variables[name] = ("learner", [float(given.get(name, np.nan)) for given in constants])
    learners = [entry.learner for entry in plan.entries]
    variables["kind"] = ("learner", [kind_of(learner) for learner in learners])
    options = [dict(p) if isinstance(p, BuiltinLearner) else {} for p in learners]
    for name in ("preset", "transitions", "inverse", "bonus"):
        if any(name in given for given in options):
            variables[name] = ("learner", [given.get(name, "") for given in options])
    variables["note"] = ("learner", [getattr(learner, "note", "") for learner in learners])

    attributes = {
        "format_version": FORMAT_VERSION,
        "experiment": text,
        "identity": json.dumps(identity),
        "regret_method": plan.world.regret_method,
        "comparator": plan.world.comparator,
        "feedback": plan.settings.feedback,
        "feedback_note": _feedback_note(plan),
        "precision": plan.settings.dtype,
        "dilated_jax_version": version("dilated-jax"),
        "jax_version": jax.__version__,
        "python_version": platform.python_version(),
        "device": f"{jax.device_count()} x {jax.devices()[0].device_kind}",
        "compile_seconds": runner.compile_seconds,
        "run_seconds": runner.run_seconds,
    }
    if extent := _in_common(plan, "reward_range"):
        attributes["reward_min"], attributes["reward_max"] = extent
    elif getattr(plan.mdp, "reward_range", None):
        lows, highs = np.transpose([one.world.mdp.reward_range for one in plan.instances])
        variables |= {"reward_min": ("instance", lows), "reward_max": ("instance", highs)}
    coordinates = {
        "learner": [entry.name for entry in plan.entries],
        "adversary": plan.adversary_names,
        "seed": plan.seeds,
        "episode": plan.records,
    }
    for axis in ("state", "action"):
        if names := _in_common(plan, f"{axis}_names"):
            coordinates[axis] = list(names)
    if plan.has_instances:
        coordinates["instance"] = plan.instance_numbers
        variables = {k: _by_instance(x[0], x[1], len(plan.instances)) for k, x in variables.items()}
    results = xr.Dataset(variables, coordinates, attributes)
    return _with_lemma(results, plan) if plan.settings.diagnostics else results


def _by_instance(axes: Any, values: Any, instances: int) -> tuple[Any, Any]:
    if axes[: len(RUNS)] != RUNS:
        return axes, values
    shape = *values.shape[:2], instances, -1, *values.shape[3:]
    return (*axes[:2], "instance", *axes[2:]), values.reshape(shape)


def _in_common(plan: Plan, name: str) -> Any:
    first, *others = (getattr(instance.world.mdp, name, None) for instance in plan.instances)
    return first if all(other == first for other in others) else None


def _feedback_note(plan: Plan) -> str:
    kind, random = plan.settings.feedback, getattr(plan.mdp, "noise", None) is not None
    if kind == "sampled":
        return "" if random else "nothing that this MDP pays is random, so it equals the mean"
    paid = "rewards" if getattr(plan.mdp, "reward_range", None) else "losses"
    mend = 'feedback = "sampled" shows them as they fall'
    return f"the MDP's random {paid} were averaged; {mend}" if random else ""


def _with_lemma(results: "xr.Dataset", plan: Plan) -> "xr.Dataset":
    """Add the diagnostics that hang on each learner's constants."""
    problem, eta = plan.groups[0].problem, results.get("eta", np.nan)
    allowance = [
        learner.lemma_allowance(problem, constants) if isinstance(learner, Tabular) else np.nan
        for _, learner, constants in plan.entries
    ]
    return results.assign(
        max_eta_q=results["max_q"] * eta,
        max_eta_b=results["max_dilated"] * eta,
        allowance=("learner", allowance),
    ).drop_vars(["max_q", "max_dilated"])


def encode_results(results: "xr.Dataset") -> bytes:
    buffer: Any = io.BytesIO()
    results.to_netcdf(buffer, engine="h5netcdf")
    return buffer.getvalue()


def load_results(path: str | os.PathLike[str]) -> "xr.Dataset":
    """Read saved results wholly into memory.

    Args:
        path: a results file, or the folder that holds it.
    """
    import xarray as xr

    if os.path.isdir(path):
        files = [os.path.join(path, name) for name in ("results.nc", "scaling.nc")]
        path = next(filter(os.path.exists, files), files[0])
    if not os.path.exists(path):
        raise InputError(f"{path}: no such file; check the path")
    try:
        results = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(
            f"{path}: damaged, or not a results file; run the experiment again"
        ) from None
    if "regret" not in results or "format_version" not in results.attrs:
        raise InputError(f"{path}: not a results file of dilated-jax; check the path")
    if results.attrs["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path}: written in a newer format; upgrade dilated-jax")
    return results


def select(sources: dict[str, "xr.Dataset"], **wanted: list[str] | None) -> dict[str, "xr.Dataset"]:
    """Only the wanted learners and adversaries of each of several results."""
    for axis, names in wanted.items():
        known = [name for source in sources.values() for name in source[axis].values.tolist()]
        for name in set(names or ()) - set(known):
            raise unknown(axis, name, known)
        if names:
            sources = {k: v.isel({axis: v[axis].isin(names).values}) for k, v in sources.items()}
    if not any(source["regret"].size for source in sources.values()):
        raise InputError("none of those learners met those adversaries; choose others")
    return sources
