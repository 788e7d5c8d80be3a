"""A checked experiment: who plays whom, and which learners share a compiled program."""

import math
import warnings
from collections.abc import Sequence
from typing import Annotated, Any, Literal, NamedTuple

import jax
import numpy as np
from pydantic import Field, field_validator

from dilated_jax import limits
from dilated_jax.adversaries.builtin import BuiltinAdversary, Fixed
from dilated_jax.errors import InputError, error_context
from dilated_jax.execution.labels import check_distinct, named
from dilated_jax.learners import Problem
from dilated_jax.learners.builtin import BuiltinLearner, Constants, needs_of
from dilated_jax.mdps import MDP, ContinuousMDP, features
from dilated_jax.mdps.stacking import aligned
from dilated_jax.options import Count, Options, Positive, Seed, is_list
from dilated_jax.simulation.computation import Computation, Learners, of_adversary, of_mdp
from dilated_jax.simulation.continuous_world import ContinuousWorld
from dilated_jax.simulation.diagnostics import DiagnosedWorld
from dilated_jax.simulation.feedback import Kind, Mean, arrange
from dilated_jax.simulation.finite_world import FiniteWorld
from dilated_jax.simulation.game import record_ends
from dilated_jax.simulation.players import (
    Opponent,
    Player,
    checked_adversary,
    checked_learner,
    is_builtin,
)

MOST_LEARNERS = 100_000


class Settings(Options):
    """The top level of an experiment."""

    episodes: Annotated[Count, Field(le=limits.MOST_EPISODES)]
    seeds: list[Seed] = Field(default=list(range(16)), min_length=1)
    records: Count = 100
    dtype: Literal["float32", "float64"] = "float32"
    feedback: Kind = "mean"
    dynamic: bool = False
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
    problems: list[Problem]  # one for each instance

    @property
    def learner(self) -> Any:
        return self.player.learner

    @property
    def problem(self) -> Problem:
        return self.player.problem


class Instance(NamedTuple):
    """One MDP, and the adversaries as they were prepared for it."""

    world: Any
    opponents: list[Opponent]


class Plan:
    """A trial is an instance and a seed. `mdp` and `opponents` are those of the first instance."""

    def __init__(
        self,
        mdp: "MDP | ContinuousMDP | Sequence[MDP]",
        learners: Sequence[Any],
        adversaries: Sequence[Any],
        settings: Settings,
        instance_numbers: Sequence[int] | None = None,
    ) -> None:
        """The random numbers of an instance derive from its number, by default its place."""
        self.has_instances = isinstance(mdp, list | tuple)
        mdps = _instances(mdp)
        self.instance_numbers = np.array(instance_numbers or range(len(mdps)))
        if not learners or not adversaries:
            raise InputError("an experiment needs at least one learner and one adversary")
        self.mdp, self.settings = mdps[0], settings
        self.episodes, self.seeds = settings.episodes, np.array(settings.seeds)
        self.trials = len(mdps) * len(self.seeds)
        check_distinct("seed", settings.seeds, "list each once")
        self._check_size(learners, len(adversaries), min(settings.records, self.episodes))
        self.records = record_ends(self.episodes, settings.records)
        self.adversaries = list(map(checked_adversary, adversaries))
        self.adversary_names = [name for name, _ in named(self.adversaries)]
        self.fixed = [type(adversary) is Fixed for adversary in self.adversaries]
        check_distinct("adversary", self.adversary_names, "give each its own name")
        self._add_instances(mdps, dict(zip(self.adversary_names, self.adversaries, strict=True)))
        self._add_learners(learners)
        if any(group.problem.features for group in self.groups) and isinstance(self.mdp, MDP):
            self._warn_if_not_linear(self.mdp)

    def _check_size(self, learners: Sequence[Any], adversaries: int, records: int) -> None:
        sweeps = [p.sweeps() if isinstance(p, BuiltinLearner) else {} for p in learners]
        entries = sum(math.prod(map(len, sweep.values())) for sweep in sweeps)
        if entries > MOST_LEARNERS:
            raise InputError(f"the sweeps give {entries} learners; use at most {MOST_LEARNERS}")
        runs = entries * adversaries * self.trials
        numbers = (20 if self.settings.diagnostics else 5) * records + self.mdp.losses[0].size
        # Saving holds a second copy.
        limits.check_memory("the results", 16 * runs * numbers, "use fewer seeds or records")

    def _add_instances(self, mdps: list[Any], adversaries: dict[str, Any]) -> None:
        """`computations` gets one for each adversary, and then the MDP's."""
        settings = self.settings
        dynamic = settings.dynamic and not all(self.fixed)  # else it is the regret itself
        arranged = (arrange(settings.feedback, mdp, adversaries) for mdp in mdps)
        worlds = [_world(*one, settings.diagnostics, dynamic) for one in arranged]
        self.instances = [Instance(world, []) for world in worlds]
        self.world, self.opponents = self.instances[0]
        self.mdp, self.computations = self.world.mdp, list[Computation]()
        sizes = Problem.from_mdp(self.mdp, self.episodes)
        for name, adversary in adversaries.items():
            with error_context(f"adversary {name!r}"):
                data = [adversary.prepare(world.mdp, self.episodes) for world in worlds]
                opponent = Opponent(adversary, data[0]).with_stable_dtypes(sizes)
                _check_alike("what it prepares", data)
                self.computations.append(of_adversary(opponent, sizes))
            if len(mdps) > 1 and is_builtin(adversary) and getattr(adversary, "tables", None):
                warnings.warn(
                    f"adversary {name!r} draws the same tables for every instance; "
                    "for other losses in each, give `tables` to the MDPs instead",
                    stacklevel=2,
                )
            for instance, own in zip(self.instances, data, strict=True):
                instance.opponents.append(opponent.with_data(own))
        self.computations.append(of_mdp(self.mdp))

    def _add_learners(self, learners: Sequence[Any]) -> None:
        self.entries: list[Entry] = []
        groups: dict[Computation, Group] = {}
        problems: dict[frozenset[str], list[Problem]] = {}
        known = Learners()
        for name, learner in named(list(map(checked_learner, learners))):
            with error_context(f"learner {name!r}"):
                needs = needs_of(learner)
                if needs not in problems:
                    mdps = (instance.world.mdp for instance in self.instances)
                    problems[needs] = [Problem.from_mdp(x, self.episodes, needs) for x in mdps]
                constants = _constants(learner, problems[needs])
                player = Player(learner, problems[needs][0], None, self.settings.diagnostics)
                player, computation = known.identify(player, constants)
            group = groups.setdefault(computation, Group(player, computation, [], problems[needs]))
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


def _instances(mdp: Any) -> list[Any]:
    if isinstance(mdp, MDP | ContinuousMDP):
        return [mdp]
    if not isinstance(mdp, list | tuple) or (mdp and isinstance(mdp[0], list | np.ndarray)):
        raise InputError(
            f"mdp is a {type(mdp).__name__}; wrap arrays in dilated_jax.MDP, and give one of "
            "those or a list of them"
        )
    return aligned(mdp)


def _check_alike(what: str, trees: list[Any]) -> None:
    shapes = [jax.tree.flatten(jax.tree.map(np.shape, tree)) for tree in trees]
    for index in (index for index, shape in enumerate(shapes) if shape != shapes[0]):
        raise InputError(f"{what} has other shapes for instance {index} than for 0; run them apart")


def _constants(learner: Any, problems: list[Problem]) -> Constants:
    """Only features and a simulator can make a preset's values differ between instances."""
    if not isinstance(learner, BuiltinLearner):
        return Constants()
    constants = learner.resolve(problems[0])
    for problem in problems[1:] if problems[0].features else ():
        for name, value in vars(learner.resolve(problem)).items():
            if value != getattr(constants, name):
                raise InputError(f"its preset gives each instance another {name}; set that")
    return constants


def _world(mdp: MDP | ContinuousMDP, feedback: Mean, diagnostics: bool, dynamic: bool) -> Any:
    if isinstance(mdp, MDP):
        return (DiagnosedWorld if diagnostics else FiniteWorld)(mdp, feedback, dynamic)
    if diagnostics:
        raise InputError("diagnostics need a finite MDP; turn them off")
    if dynamic:
        raise InputError("dynamic regret needs a finite MDP, or fixed losses; turn dynamic off")
    return ContinuousWorld(mdp, feedback)
