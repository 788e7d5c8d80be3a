"""An agent's file: named arrays and a JSON header in an .npz."""

import contextlib
import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from dilated_jax.errors import InputError, error_context
from dilated_jax.kernels.sampling import lookup
from dilated_jax.kernels.transitions import Dense, Distinct, LongTailed, Slots, Sparse
from dilated_jax.learners import stored
from dilated_jax.learners.builtin import BuiltinLearner
from dilated_jax.learners.interface import Learner
from dilated_jax.learners.problem import Problem, Simulator, _draw, features_as_state
from dilated_jax.options import is_ours
from dilated_jax.stepping.discoveries import Discoveries
from dilated_jax.storage import atomic, read_archive, write_archive

FORMAT_VERSION = 2  # format 1 had no `spaces`
# All that a file may name. These names are part of the format.
RECORDS: dict[str, Any] = {
    "dense": Dense,
    "sparse": Sparse,
    "slots": Slots,
    "distinct": Distinct,
    "long_tailed": LongTailed,
    "simulator": Simulator,
}
FUNCTIONS: dict[str, Any] = {"lookup": lookup, "draw": _draw, "as_state": features_as_state}


class Saved(NamedTuple):
    learner: Learner
    problem: Problem
    seed: int
    found: Discoveries
    episode: int
    generator: Any  # the state of NumPy's, which draws the actions
    spaces: Any
    state: Any  # the learner's; from `read`, its arrays by name


def write(path: Path, saved: Saved) -> None:
    starts, shown, moves, _ = saved.found
    arrays: dict[str, Any] = {"found/starts": starts, "found/shown": shown}
    if moves is not None:
        arrays["found/moves"] = np.fromiter(moves, np.int64)
    for name, leaf in stored.save(saved.state).items():
        array = arrays[f"state/{name}"] = np.asarray(leaf)
        if array.dtype == object:
            raise InputError(
                f"this learner's state holds a {type(leaf).__name__}, and a file only arrays; "
                "use pickle"
            )
    fields = {f.name: getattr(saved.problem, f.name) for f in dataclasses.fields(Problem)}
    header = {
        "format_version": FORMAT_VERSION,
        "holds": "agent",
        "float64": jax.enable_x64.value,
        "learner": _describe(saved.learner),
        "problem": {name: _encode(x, f"problem/{name}", arrays) for name, x in fields.items()},
        **{name: getattr(saved, name) for name in ("seed", "episode", "generator", "spaces")},
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path) as file:
        write_archive(file, header, arrays)


def read(path: Path, learner: Learner | None, problem: Problem | None) -> Saved:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    damaged = "the file is damaged, or is no saved agent; restore a copy"
    header, arrays = read_archive(path, FORMAT_VERSION, damaged, holds="agent")
    with error_context(path):
        if header["float64"] != jax.enable_x64.value:
            raise InputError(
                f"the agent was saved with jax_enable_x64 = {header['float64']}; set that"
            )
        learner = _learner(header["learner"], learner)
        fields = {
            name: _decode(value, arrays, getattr(problem, name, None))
            for name, value in header["problem"].items()
        }
    moves = dict.fromkeys(arrays["found/moves"].tolist()) if "found/moves" in arrays else None
    found = Discoveries(arrays["found/starts"], arrays["found/shown"], moves)
    state = {k.removeprefix("state/"): x for k, x in arrays.items() if k.startswith("state/")}
    run = header["episode"], header["generator"], header.get("spaces"), state
    return Saved(learner, Problem(**fields), header["seed"], found, *run)


def _describe(learner: Any) -> dict[str, Any]:
    """`options` is None where JSON cannot hold them."""
    built_in, options = isinstance(learner, BuiltinLearner), None
    if built_in:
        fields = type(learner).model_fields
        with contextlib.suppress(TypeError):
            options = json.loads(json.dumps(dict(learner)))
            options = {key: x for key, x in options.items() if x != fields[key].default}
    return {
        "kind": getattr(learner, "kind", None) if built_in else None,
        "own_class": None if is_ours(type(learner)) else type(learner).__name__,
        "options": options,
    }


def _learner(saved: dict[str, Any], given: Learner | None) -> Learner:
    name = saved["own_class"] or saved["kind"]
    if given is None:
        if saved["own_class"] or saved["options"] is None:
            raise InputError(f"a file cannot hold your own {name}; give it again, as learner=")
        kinds = {getattr(cls, "kind", None): cls for cls in _subclasses(BuiltinLearner)}
        if name not in kinds:
            raise InputError(f"the learner {name} is unknown to this version; upgrade dilated-jax")
        return kinds[name](**saved["options"])
    now = _describe(given)
    if now["kind"] != saved["kind"] or bool(now["own_class"]) != bool(saved["own_class"]):
        raise InputError(f"the agent's learner is {name}, not {type(given).__name__}; give that")
    if None not in (now["options"], saved["options"]):
        for key in sorted((now["options"].keys() | saved["options"].keys()) - {"name"}):
            if now["options"].get(key) != saved["options"].get(key):
                value = saved["options"].get(key, "its default")
                raise InputError(f"the agent's learner had {key} = {value}; give the same")
    return given


def _subclasses(cls: Any) -> Iterator[Any]:
    """Ours alone, and each after those that inherit its `kind`."""
    for subclass in filter(is_ours, cls.__subclasses__()):
        yield from _subclasses(subclass)
        yield subclass


def _encode(value: Any, name: str, arrays: dict[str, Any]) -> Any:
    """A field of a Problem for JSON. Its arrays are added to `arrays`."""

    def each(parts: Any) -> dict[str, Any]:
        return {str(key): _encode(part, f"{name}/{key}", arrays) for key, part in parts}

    if isinstance(value, jax.Array | np.ndarray):
        arrays[name] = np.asarray(value)
        return {"array": name}
    for key, record in RECORDS.items():
        if type(value) is record:
            return {"record": key, "fields": each(value._asdict().items())}
    for key, function in FUNCTIONS.items():
        if isinstance(value, Partial) and value.func is function:
            parts = {"args": each(enumerate(value.args)), "keywords": each(value.keywords.items())}
            return {"function": key, **parts}
    plain = all(isinstance(x, int | float) for x in jax.tree.leaves(value))
    return value if plain and not callable(value) else {"own": name}


def _decode(value: Any, arrays: dict[str, Any], given: Any) -> Any:
    """`given` is the same part of the user's Problem, if there is one."""

    def each(parts: dict[str, Any]) -> dict[str, Any]:
        return {key: _decode(x, arrays, getattr(given, key, None)) for key, x in parts.items()}

    if not isinstance(value, dict):
        return tuple(value) if isinstance(value, list) else value
    if "array" in value:
        return jax.device_put(arrays[value["array"]])
    if "record" in value:
        return RECORDS[value["record"]](**each(value["fields"]))
    if "function" in value:
        function = FUNCTIONS[value["function"]]
        return Partial(function, *each(value["args"]).values(), **each(value["keywords"]))
    if given is None:
        part = value["own"].split("/")[1]
        raise InputError(f"a file cannot hold your own {part}; give the Problem again, as problem=")
    return given
