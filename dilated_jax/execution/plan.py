"""A checked experiment: who plays whom, and which learners share a compiled program."""

import math
import warnings
from collections.abc import Sequence
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field, field_validator

from dilated_jax import limits
from dilated_jax.adversaries.builtin import BuiltinAdversary
from dilated_jax.errors import InputError, error_context
from dilated_jax.execution.computation import Computation, Learners, of_adversary, of_mdp
from dilated_jax.execution.labels import check_distinct, describe, labels
from dilated_jax.learners import Problem
from dilated_jax.learners.builtin import BuiltinLearner, Constants
from dilated_jax.mdps import MDP, ContinuousMDP, features
from dilated_jax.options import Count, Options, Positive, Seed, is_list
from dilated_jax.simulation.continuous_world import ContinuousWorld
from dilated_jax.simulation.diagnostics import DiagnosedWorld
from dilated_jax.simulation.feedback import Kind, Mean, arrange
from dilated_jax.simulation.finite_world import FiniteWorld
from dilated_jax.simulation.game import record_ends
from dilated_jax.simulation.players import Opponent, Player, checked_adversary, checked_learner

MOST_LEARNERS = 100_000


class Settings(Options):
    """The top level of an experiment."""

    episodes: Annotated[Count, Field(le=limits.MOST_EPISODES)]
    seeds: list[Seed] = Field(default=list(range(16)), min_length=1)
    records: Count = 100
    dtype: Literal["float32", "float64"] = "float32"
    feedback: Kind = "mean"
    diagnostics: bool = False
    memory_gb: Positive | None = None
    batching: Literal["lanes", "vmap"] = "lanes"

    @field_validator("seeds", mode="before")
    @classmethod
    def _count_or_list(cls, seeds: Any) -> Any:
        return list(seeds) if is_list(seeds) else list(range(_SeedCount(seeds=seeds).seeds))


class _SeedCount(Options):
    seeds: Annotated[Count, Field(le=limits.MOST_SEEDS)]


class Entry(NamedTuple):
    """One position along the results' `learner` axis."""

    name: str
    learner: Any
    constants: Constants


class Group(NamedTuple):
    """Entries that differ in traced constants alone."""

    player: Player
    computation: Computation
    members: list[int]

    @property
    def learner(self) -> Any:
        return self.player.learner

    @property
    def problem(self) -> Problem:
        return self.player.problem


class Plan:
    def __init__(
        self,
        mdp: MDP | ContinuousMDP,
        learners: Sequence[Any],
        adversaries: Sequence[Any],
        settings: Settings,
    ) -> None:
        if not isinstance(mdp, MDP | ContinuousMDP):
            raise InputError(f"mdp is a {type(mdp).__name__}; wrap arrays in dilated_jax.MDP")
        if not learners or not adversaries:
            raise InputError("an experiment needs at least one learner and one adversary")
        self.mdp, self.settings = mdp, settings
        self.episodes, self.seeds = settings.episodes, np.array(settings.seeds)
        check_distinct("seed", settings.seeds, "list each once")
        self._check_size(learners, len(adversaries), min(settings.records, self.episodes))
        self.records = record_ends(self.episodes, settings.records)
        self.adversaries = list(map(checked_adversary, adversaries))
        self.adversary_names = labels(self.adversaries)
        check_distinct("adversary", self.adversary_names, "give each its own name")
        named = dict(zip(self.adversary_names, self.adversaries, strict=True))
        self.mdp, feedback = arrange(settings.feedback, mdp, named)
        self._add_adversaries(named)
        self._add_learners(learners)
        if any(group.problem.features for group in self.groups) and isinstance(mdp, MDP):
            self._warn_if_not_linear(mdp)
        self.world = _world(self.mdp, feedback, settings)

    def _check_size(self, learners: Sequence[Any], adversaries: int, records: int) -> None:
        sweeps = [p.sweeps() if isinstance(p, BuiltinLearner) else {} for p in learners]
        entries = sum(math.prod(map(len, sweep.values())) for sweep in sweeps)
        if entries > MOST_LEARNERS:
            raise InputError(f"the sweeps give {entries} learners; use at most {MOST_LEARNERS}")
        runs = entries * adversaries * len(self.seeds)
        numbers = (20 if self.settings.diagnostics else 5) * records + self.mdp.losses[0].size
        # Saving holds a second copy.
        limits.check_memory("the results", 16 * runs * numbers, "use fewer seeds or records")

    def _add_adversaries(self, adversaries: dict[str, Any]) -> None:
        """`computations` gets one for each adversary, and then the MDP's."""
        self.opponents: list[Opponent] = []
        self.computations: list[Computation] = []
        sizes = Problem.from_mdp(self.mdp, self.episodes)
        for name, adversary in adversaries.items():
            with error_context(f"adversary {name!r}"):
                opponent = Opponent(adversary, adversary.prepare(self.mdp, self.episodes))
                self.opponents.append(opponent.steadied(sizes))
                self.computations.append(of_adversary(self.opponents[-1], sizes))
        self.computations.append(of_mdp(self.mdp))

    def _add_learners(self, learners: Sequence[Any]) -> None:
        self.entries: list[Entry] = []
        groups: dict[Computation, Group] = {}
        problems: dict[frozenset[str], Problem] = {}
        known = Learners()
        for name, learner in _expand(learners):
            with error_context(f"learner {name!r}"):
                needs = frozenset(getattr(learner, "needs", ()))
                if needs not in problems:
                    problems[needs] = Problem.from_mdp(self.mdp, self.episodes, needs)
                builtin = isinstance(learner, BuiltinLearner)
                constants = learner.resolve(problems[needs]) if builtin else Constants()
                player = Player(learner, problems[needs], None, self.settings.diagnostics)
                player, computation = known.identify(player, constants)
            group = groups.setdefault(computation, Group(player, computation, []))
            group.members.append(len(self.entries))
            self.entries.append(Entry(name, learner, constants))
        self.groups = list(groups.values())
        check_distinct("learner", [entry.name for entry in self.entries], "give each its own name")

    def _warn_if_not_linear(self, mdp: MDP) -> None:
        if mdp.features is None:
            return
        residuals = {"transitions": features.residual(mdp, mdp.transitions[:-1])}
        for name, (adversary, data, _) in zip(self.adversary_names, self.opponents, strict=True):
            if isinstance(adversary, BuiltinAdversary) and "tables" in data:
                tables = np.moveaxis(data["tables"], 0, -1)
                residuals[f"losses of {name!r}"] = features.residual(mdp, tables)
        large = [
            f"{v:.3g} in the {k}" for k, v in residuals.items() if v > features.LINEAR_ROUNDING
        ]
        if large:
            warnings.warn(
                "the MDP is not linear in its features, so the theorems do not apply; "
                f"the largest residual is {' and '.join(large)}",
                stacklevel=2,
            )


def _world(mdp: MDP | ContinuousMDP, feedback: Mean, settings: Settings) -> Any:
    if isinstance(mdp, MDP):
        return (DiagnosedWorld if settings.diagnostics else FiniteWorld)(mdp, feedback)
    if settings.diagnostics:
        raise InputError("diagnostics need a finite MDP; turn them off")
    return ContinuousWorld(mdp, feedback)


def _expand(learners: Sequence[Any]) -> list[tuple[str, Any]]:
    expanded: list[tuple[str, Any]] = []
    for name, learner in zip(labels(list(learners)), learners, strict=True):
        checked_learner(learner)
        if isinstance(learner, BuiltinLearner) and learner.sweeps():
            for point in learner.expand():
                swept = describe({key: getattr(point, key) for key in learner.sweeps()})
                expanded.append((f"{name} {swept}", point))
        else:
            expanded.append((name, learner))
    return expanded
