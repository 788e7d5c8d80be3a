"""Modules under the paths that they had in a release, for imports and for pickles."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "execution.compiler": "simulation.compiler",
    "execution.computation": "simulation.computation",
    "execution.reuse": "simulation.reuse",
    "experiment.styles": "experiment.figures",
    "learners.agent": "stepping.agent",
    "learners.base": "learners.interface",
    "learners.linear_mdp.standalone_cover": "learners.linear_mdp.cover",
    "learners.linear_q.bonus_recursion": "learners.linear_q.bonus",
    "learners.linear_q.bonus_table": "learners.linear_q.bonus",
    "learners.standalone_cover": "learners.linear_mdp.cover",
    "learners.stepping": "stepping",
    "learners.stepping.discoveries": "stepping.discoveries",
    "learners.stepping.episode": "stepping.episode",
    "learners.stepping.saving": "stepping.saving",
    "learners.tabular.predictions": "learners.predictive.predictions",
    "learners.tabular.predictive": "learners.predictive.learner",
    "simulation.cache": "execution.cache",
    "simulation.devices": "execution.devices",
}
# Modules of `mdps` that were merged or moved, by their new homes.
_FROM_MDPS = {
    "mdps.checks": "sizes",
    "mdps.container": "editable",
    "mdps.families.linear": "linear_families",
    "mdps.families.tabular": "families.hard",
    "mdps.tables": "building building.draft building.rows building.scale building.tables",
    "readers": "arrays loaders",
    "readers.arrays": "arrays.reading arrays.rows",
    "readers.axes": "arrays.axes arrays.labels",
    "readers.cells": "titles loaders.numbers",
    "readers.files": "files loaders.files loaders.matlab",
    "readers.forms": "arrays.forms arrays.compact",
    "readers.gym": "gym loaders.gym loaders.gym_source",
    "readers.orders": "arrays.payoffs arrays.transitions",
    "readers.rows": "loaders.columns loaders.sources",
} | {
    f"readers.{name}": f"loaders.{name}"
    for name in "gym_compare gym_play gym_table outcomes sheet spreadsheet workspace".split()  # noqa: SIM905
}
MOVED |= {f"mdps.{old}": new for new, paths in _FROM_MDPS.items() for old in paths.split()}


class _Finder:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, path = name.partition(".")
        loader: Any = self
        return (
            ModuleSpec(name, loader, is_package=True)
            if package == __package__ and path in MOVED
            else None
        )

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = importlib.import_module(f"{__package__}.{MOVED[module.__name__.partition('.')[2]]}")
        vars(module).update({k: v for k, v in vars(home).items() if not k.startswith("__")})


sys.meta_path.append(_Finder())
