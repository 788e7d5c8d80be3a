"""What gives a state its meaning, so that a game can refuse the state of another."""

import dataclasses
import hashlib
from typing import Any

import jax
import numpy as np

from dilated_jax.errors import InputError
from dilated_jax.learners import Problem
from dilated_jax.learners.builtin import BuiltinLearner
from dilated_jax.mdps import MDP, ContinuousMDP
from dilated_jax.simulation.players import Opponent

LAYOUT = "layout of sparse transitions"
TRACED = "traced"  # in place of a digest, which then cannot be compared


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Origin:
    """It is no array, so that it can be compared under `jit` too."""

    facts: tuple[tuple[str, Any], ...]

    @classmethod
    def of(
        cls, mdp: MDP | ContinuousMDP, problem: Problem, learner: Any, opponent: Opponent
    ) -> "Origin":
        facts: dict[str, Any] = {
            "learner": type(learner).__qualname__,
            "sizes": (problem.shape, problem.layer_sizes, problem.state_shape, problem.dimension),
            LAYOUT: None if problem.slots is None else isinstance(mdp, MDP) and mdp.layout,
            "room for listed moves": problem.listed_episodes,
            "available actions": _digest(problem.available),
            "features": problem.features and isinstance(mdp, MDP) and _digest(mdp.features),
            "adversary's memory": opponent.spec is not None and type(opponent.adversary).__name__,
        }
        if isinstance(learner, BuiltinLearner):  # a state holds the constants of the others
            skipped = "name", "preset", *learner.real_options()
            plain = (k for k, v in learner if k not in skipped and isinstance(v, str | int | None))
            facts |= {f"option {name}": getattr(learner, name) for name in plain}
        return cls(tuple(facts.items()))

    def check(self, other: "Origin") -> None:
        theirs = dict(other.facts)
        for name, value in self.facts:
            if (pair := (value, theirs.get(name, value)))[0] == pair[1] or TRACED in pair:
                continue
            mend = (
                "to change the transitions in mid-run, make both games from one mdps.stack"
                if name == LAYOUT
                else "take a new state from init, and move what still holds into it by _replace"
            )
            raise InputError(
                f"the state comes from a Game that differs in its {name}, and would mean "
                f"something else here; {mend}"
            )


def _digest(table: Any) -> str | None:
    if isinstance(table, jax.core.Tracer):
        return TRACED
    if table is None:
        return None
    return hashlib.sha256(np.asarray(table, np.float32).tobytes()).hexdigest()[:16]
