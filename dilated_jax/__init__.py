"""Policy optimization with dilated bonuses for adversarial MDPs (Luo, Wei and Lee, 2021)."""

import importlib
from typing import TYPE_CHECKING, Any

from dilated_jax import moved  # noqa: F401

if TYPE_CHECKING:
    from dilated_jax import adversaries, kernels, learners, mdps
    from dilated_jax.checking.learner import check_learner
    from dilated_jax.environments.playing import play
    from dilated_jax.errors import DivergenceError, InputError
    from dilated_jax.execution.cache import cache_compilations
    from dilated_jax.execution.devices import use_all_cores
    from dilated_jax.experiment.plots import plot
    from dilated_jax.experiment.results import load_results
    from dilated_jax.experiment.running import run, run_experiment
    from dilated_jax.experiment.summary import summarize
    from dilated_jax.experiment.tables import table
    from dilated_jax.learners import Problem
    from dilated_jax.mdps import MDP, ContinuousMDP
    from dilated_jax.simulation.game import Game, simulate
    from dilated_jax.stepping.agent import Agent

__all__ = [
    "MDP",
    "Agent",
    "ContinuousMDP",
    "DivergenceError",
    "Game",
    "InputError",
    "Problem",
    "adversaries",
    "cache_compilations",
    "check_learner",
    "kernels",
    "learners",
    "load_results",
    "mdps",
    "play",
    "plot",
    "run",
    "run_experiment",
    "simulate",
    "summarize",
    "table",
    "use_all_cores",
]

# Names load on first use, so that the kernels import as fast as JAX does.
_HOMES = {
    "checking.learner": ("check_learner",),
    "environments.playing": ("play",),
    "errors": ("DivergenceError", "InputError"),
    "experiment.plots": ("plot",),
    "experiment.results": ("load_results",),
    "experiment.running": ("run", "run_experiment"),
    "experiment.summary": ("summarize",),
    "experiment.tables": ("table",),
    "learners": ("Problem",),
    "stepping.agent": ("Agent",),
    "simulation.game": ("Game", "simulate"),
    "mdps": ("MDP", "ContinuousMDP"),
    "execution.cache": ("cache_compilations",),
    "execution.devices": ("use_all_cores",),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("dilated-jax")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
