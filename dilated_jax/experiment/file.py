"""The experiment file: from TOML to an MDP, adversaries and learners."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from dilated_jax import adversaries, learners
from dilated_jax.adversaries.builtin import BuiltinAdversary
from dilated_jax.encoding import unicode_encoding
from dilated_jax.errors import InputError, error_context, unknown
from dilated_jax.execution.labels import check_distinct
from dilated_jax.execution.plan import Settings
from dilated_jax.experiment.grid import Grid, first_settings
from dilated_jax.experiment.mdp_table import (
    choose,
    grid_of_file,
    instance_seeds,
    locate,
    read_mdp,
    require_one,
)
from dilated_jax.learners.builtin import BuiltinLearner
from dilated_jax.options import canonical, canonical_keys


def _kinds(module: Any, base: type) -> dict[str, Any]:
    exported = (getattr(module, name) for name in module.__all__)
    return {cls.kind: cls for cls in exported if base in getattr(cls, "__mro__", ())}


ADVERSARIES = _kinds(adversaries, BuiltinAdversary)
LEARNERS = _kinds(learners, BuiltinLearner)


class Experiment(NamedTuple):
    mdp: Any
    learners: list[Any]
    adversaries: list[Any]
    settings: Settings
    text: str = ""
    grid: Grid | None = None  # of a scaling experiment; `mdp` and `settings` are its first run's
    numbers: list[int] | None = None  # of a list of instances, if they are not its places


def read_experiment(path: Path) -> Experiment:
    text = read_text(path)
    top = canonical_keys(parse_toml(text))
    known = [*Settings.model_fields, "instances", "mdp", "adversary", "learner"]
    for key in top:
        if key not in known:
            raise unknown("key", key, known)
    settings = first_settings(**{key: top[key] for key in Settings.model_fields if key in top})
    check_distinct("seed", settings.seeds, "list each once")  # before a large MDP is loaded
    if not isinstance(top.get("mdp"), dict):
        raise InputError("one [mdp] table is needed; add it, with a kind, a file or a gymnasium")
    if "learner" not in top:
        raise InputError('no learner is given; add a [[learner]] table with kind = "tabular"')
    players = _players(top["learner"], "learner", LEARNERS, path.parent)
    opponents = _players(
        top.get("adversary", {"kind": "fixed"}), "adversary", ADVERSARIES, path.parent
    )
    with error_context("[mdp]"):
        table = canonical_keys(top["mdp"])
    if "instances" in top.keys() & table:
        raise InputError("instances is given twice; keep one")
    count = top.get("instances", table.pop("instances", None))
    seeds = None if count is None else instance_seeds(table, count)
    with error_context("[mdp]"):
        grid = grid_of_file(table, path.parent, top["episodes"], seeds)
        if grid:
            mdp = grid.mdp(grid.points()[0])
        elif seeds:
            mdp = [read_mdp(table | {"seed": seed}, path.parent) for seed in seeds]
        else:
            mdp = read_mdp(table, path.parent)
    return Experiment(mdp, players, opponents, settings, text, grid)


def _players(tables: Any, role: str, kinds: Mapping[str, Any], folder: Path) -> list[Any]:
    players = []
    for number, table in enumerate(tables if isinstance(tables, list) else [tables], 1):
        with error_context(f"[[{role}]] {number}"):
            if not isinstance(table, dict):
                raise InputError(f"should be a table; write [[{role}]] and then kind = {table!r}")
            table = canonical_keys(table)
            require_one(table, ("kind",), f"kind is missing; choose from {', '.join(kinds)}")
            for key in ("file", "exploratory_policy"):
                if isinstance(table.get(key), str) and canonical(table[key]) != "uniform":
                    table[key] = locate(table[key], folder)
            players.append(choose(table.pop("kind"), kinds)(**table))
    return players


def read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path") from None
    try:
        text = data.decode(unicode_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not Unicode text; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        mend = "check the quotes and brackets there"
        if any(mark in text for mark in "“”‘’"):
            mend = 'replace curly quotes with straight ones (")'
        elif "\xa0" in text:
            mend = "replace no-break spaces with ordinary ones"
        elif "\\" in text:
            mend = "write paths with / or in 'single quotes'"
        raise InputError(f"not valid TOML: {error}; {mend}") from None
