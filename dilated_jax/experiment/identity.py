"""What makes two experiments the same, so that a run resumes only itself."""

import functools
import hashlib
import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from dilated_jax.execution.labels import kind_of
from dilated_jax.execution.plan import Entry, Plan
from dilated_jax.experiment.description import describe, digest_arrays, methods, source
from dilated_jax.learners.builtin import BuiltinLearner
from dilated_jax.mdps import MDP
from dilated_jax.options import is_ours
from dilated_jax.simulation.computation import Computation
from dilated_jax.simulation.players import Opponent, is_builtin

FORMAT = 3


def identify(plan: Plan) -> dict[str, Any]:
    learners = {
        plan.entries[i].name: _learner(plan.entries[i], group.computation)
        for group in plan.groups
        for i in group.members
    }
    opponents = zip(plan.adversary_names, plan.opponents, plan.computations, strict=False)
    return {
        "format": FORMAT,
        "episodes": plan.episodes,
        "seeds": digest_arrays(plan.seeds),
        "records": len(plan.records),
        "dtype": plan.settings.dtype,
        "dynamic": plan.settings.dynamic,
        "diagnostics": plan.settings.diagnostics,
        "feedback": plan.settings.feedback,
        "outcomes": digest_arrays(*jax.tree.leaves(plan.world.feedback)),
        "mdp": _instances(plan) if plan.has_instances else _mdp(plan.mdp, plan.computations[-1]),
        "list of learners": [entry.name for entry in plan.entries],
        "list of adversaries": plan.adversary_names,
        "learner": learners,
        "adversary": {name: _adversary(one, code) for name, one, code in opponents},
    }


def difference(stored: Any, present: Any, unsure: list[str], place: str = "") -> str | None:
    """The first part that differs. Parts that a later release adds do not count.

    Users' code is compared by its trace. Where that cannot decide, as after an upgrade, its
    description does, and its place is added to `unsure`.
    """
    if isinstance(stored, list) and isinstance(present, list) and len(stored) == len(present):
        pairs = zip(stored, present, strict=True)
        return None if all(difference(*pair, unsure) is None for pair in pairs) else place
    if not (isinstance(stored, dict) and isinstance(present, dict)):
        return None if stored == present else place
    before, now = (x.get("(trace)", {}) for x in (stored, present))
    if before and now and before["digest"] == now["digest"] and now["complete"]:
        return None
    names = stored.keys() & present.keys() if present.get("library") is True else stored.keys()
    for name in (name for name in stored if name in names and name != "(trace)"):
        inner = difference(stored[name], present.get(name), unsure, f"{place} {name}".strip())
        if inner is not None:
            return inner
    if before and now and before["tools"] == now["tools"] and before["digest"] != now["digest"]:
        return f"{place} (what its code computes)"
    if before or now:
        unsure.append(place)
    return None


def digest_mdp(mdp: MDP) -> str:
    """The same for either form of the transitions."""
    moves = []
    for layer in mdp.dynamics.used:
        where = layer.nonzero()
        moves += [*where, layer[where]]
    optional = [part for part in (mdp.features, mdp.available) if part is not None]
    return digest_arrays(mdp.shape, *moves, mdp.start, mdp.layer_sizes, *optional)


def _mdp(mdp: Any, computation: Computation) -> Any:
    if isinstance(mdp, MDP):
        return digest_mdp(mdp)
    described = {"functions": [describe(function) for function in mdp.definition]}
    ours = all(is_ours(f) for f in mdp.definition if hasattr(f, "__module__"))
    return described if ours else described | _trace(computation, None)


def _instances(plan: Plan) -> str:
    digest = hashlib.sha256(b"instances")
    for world, opponents in plan.instances:
        digest.update(digest_mdp(world.mdp).encode())
        digest_arrays(*jax.tree.leaves((world.feedback, [x.data for x in opponents])), begun=digest)
    return digest_arrays(plan.instance_numbers, begun=digest)


def _learner(entry: Entry, computation: Computation) -> dict[str, Any]:
    learner, constants = entry.learner, vars(entry.constants)
    if isinstance(learner, BuiltinLearner):
        options = dict(learner) | constants | {"kind": learner.kind, "code": source(type(learner))}
        described = {name: describe(value) for name, value in options.items()}
    else:
        described = {"object": describe(learner)}
    arguments = [[name, describe(value)] for name, value in sorted(constants.items())]
    return described | {"methods": methods(type(learner))} | _trace(computation, arguments)


def _adversary(opponent: Opponent, computation: Computation) -> dict[str, Any]:
    adversary, data = opponent.adversary, digest_arrays(*jax.tree.leaves(opponent.data))
    described = {"kind": kind_of(adversary), "losses": data} | _trace(computation, data)
    return described if is_builtin(adversary) else described | {"object": describe(adversary)}


def _trace(computation: Computation, arguments: Any) -> dict[str, Any]:
    if not computation.trace:
        return {}
    digest = hashlib.sha256(json.dumps([computation.trace, arguments]).encode()).hexdigest()[:32]
    return {"(trace)": {"digest": digest, "complete": not computation.doubt, "tools": _tools()}}


def _tools() -> str:
    """All that a trace depends on beside the user's code."""
    versions = jax.__version__, version("jaxlib"), version("optax")
    return " ".join([*versions, jax.default_backend(), _package_digest()])


@functools.cache
def _package_digest() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]
