"""What makes two experiments the same, so that a run resumes only itself."""

import hashlib
import inspect
import os
from typing import Any

import jax
import numpy as np

from dilated_jax.learners.base import BuiltinLearner
from dilated_jax.mdps import MDP
from dilated_jax.mdps.files import read_array
from dilated_jax.options import Options
from dilated_jax.simulation.labels import kind_of
from dilated_jax.simulation.plan import Entry, Plan


def _digest(*arrays: Any) -> str:
    """Floats are compared in float32, so that another machine's last bits do not count."""
    digest = hashlib.sha256()
    for array in map(np.asarray, arrays):
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array, "<f4" if array.dtype.kind == "f" else "<i8").data)
    return digest.hexdigest()[:16]


def _describe(value: Any, depth: int = 3) -> Any:
    """Plain values as they are, arrays by digest, and users' code by its source and its data."""
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, os.PathLike):
        return _digest(read_array(value, "policy"))
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not str(value.dtype).startswith(
        "key"
    ):
        return _digest(value) if value.dtype.kind in "biuf" else None
    if depth == 0:
        return None
    if isinstance(value, list | tuple):
        return [_describe(item, depth - 1) for item in value]
    code: Any
    if inspect.isfunction(value):
        captured = inspect.getclosurevars(value)
        code, data = value, {**captured.globals, **captured.nonlocals, "": value.__defaults__}
    elif inspect.ismodule(value):
        return value.__name__
    else:
        code, data = (
            type(value),
            value if isinstance(value, dict) else getattr(value, "__dict__", {}),
        )
    return {"code": _source(code), **{str(k): _describe(v, depth - 1) for k, v in data.items()}}


def _source(code: Any) -> str:
    """The package's own code may change between releases without changing the experiment."""
    if (code.__module__ or "").startswith("dilated_jax"):
        return ""
    try:
        return hashlib.sha256(inspect.getsource(code).encode()).hexdigest()[:16]
    except (OSError, TypeError):
        return code.__qualname__


def _learner(entry: Entry) -> dict[str, Any]:
    if not isinstance(entry.learner, BuiltinLearner):
        return {"object": _describe(entry.learner)}
    options = dict(entry.learner) | vars(entry.constants) | {"kind": entry.learner.kind}
    return {name: _describe(value) for name, value in options.items()}


def _adversary(adversary: Any, data: Any) -> dict[str, Any]:
    described = {"kind": kind_of(adversary), "losses": _digest(*jax.tree.leaves(data))}
    return (
        described
        if isinstance(adversary, Options)
        else described | {"object": _describe(adversary)}
    )


def identify(plan: Plan) -> dict[str, Any]:
    mdp = plan.mdp
    if isinstance(mdp, MDP):
        features = [] if mdp.features is None else [mdp.features]
        dynamics: Any = _digest(mdp.transitions, mdp.start, mdp.layer_sizes, *features)
    else:
        dynamics = [_describe(function) for function in mdp.definition]
    opponents = zip(plan.adversary_names, plan.adversaries, plan.adversary_data, strict=True)
    return {
        "episodes": plan.episodes,
        "seeds": _digest(plan.seeds),
        "records": len(plan.records),
        "dtype": plan.settings.dtype,
        "diagnostics": plan.settings.diagnostics,
        "mdp": dynamics,
        "list of learners": [entry.name for entry in plan.entries],
        "list of adversaries": plan.adversary_names,
        "learner": {entry.name: _learner(entry) for entry in plan.entries},
        "adversary": {name: _adversary(adversary, data) for name, adversary, data in opponents},
    }


def difference(stored: Any, present: Any) -> str | None:
    """The first part that differs. Parts that a later release adds do not count."""
    if not (isinstance(stored, dict) and isinstance(present, dict)):
        return None if stored == present else ""
    for name, part in stored.items():
        if (inner := difference(part, present.get(name))) is not None:
            return f"{name} {inner}".strip()
    return None
