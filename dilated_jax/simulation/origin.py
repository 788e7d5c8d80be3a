"""What gives a state its meaning, so that a game can refuse the state of another."""

import dataclasses
import hashlib
import warnings
from typing import Any

import jax
import numpy as np

from dilated_jax.errors import InputError
from dilated_jax.learners import Problem
from dilated_jax.learners.builtin import BuiltinLearner
from dilated_jax.mdps import MDP, ContinuousMDP
from dilated_jax.pytree_options import is_traced
from dilated_jax.simulation.players import Opponent

LAYOUT = "layout of sparse transitions"
TRACED = "traced"  # in place of a digest, which then cannot be compared


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Origin:
    """It is no array, so that it can be compared under `jit` too."""

    facts: tuple[tuple[str, Any], ...]
    # States that differ only in these have one structure, and may be stacked.
    alike_layers: tuple[bool, bool] = dataclasses.field(compare=False)
    real_options: tuple[tuple[str, Any], ...] = dataclasses.field(compare=False)

    @classmethod
    def of(
        cls, mdp: MDP | ContinuousMDP, problem: Problem, learner: Any, opponent: Opponent
    ) -> "Origin":
        facts: dict[str, Any] = {
            "learner": type(learner).__qualname__,
            "sizes": (problem.shape, problem.layer_sizes, problem.state_shape, problem.dimension),
            LAYOUT: problem.slots and isinstance(mdp, MDP) and mdp.dynamics.layout,
            "room for listed moves": problem.listed_episodes,
            "available actions": _digest(problem.available),
            "features": problem.features and isinstance(mdp, MDP) and _digest(mdp.features),
            "adversary's memory": opponent.spec is not None and type(opponent.adversary).__name__,
        }
        reals = []
        if isinstance(learner, BuiltinLearner):
            numbers: Any = ((k, v) for k, v in learner if isinstance(v, float | jax.Array | None))
            reals = [
                (k, TRACED if is_traced(v) else v and float(v))
                for k, v in numbers
                if not np.ndim(v)
            ]
            skipped = "name", "preset", *learner.real_options()
            plain = (k for k, v in learner if k not in skipped and isinstance(v, str | int | None))
            facts |= {f"option {name}": getattr(learner, name) for name in plain}
        alike = problem.stationary is True, problem.stationary_losses is True
        return cls(tuple(facts.items()), alike, tuple(reals))

    def check(self, other: "Origin", learner_state: Any) -> None:
        theirs = dict(other.facts)
        pairs = {name: (value, theirs.get(name, value)) for name, value in self.facts}
        if getattr(getattr(learner_state, "constants", None), "share_layers", False):
            pairs["layers, which the learner pools"] = self.alike_layers, other.alike_layers
        for name in (name for name, x in pairs.items() if x[0] != x[1] and TRACED not in x):
            mend = (
                "to change the transitions in mid-run, make both games from one mdps.stack"
                if name == LAYOUT
                else "take a new state from init, and move what still holds into it by _replace"
            )
            raise InputError(
                f"the state comes from a Game that differs in its {name}, and would mean "
                f"something else here; {mend}"
            )
        carried = dict(other.real_options)
        if changed := [name for name, x in self.real_options if carried.get(name, x) != x]:
            message = f"the state keeps its own {' and '.join(changed)}; this Game's is not used"
            warnings.warn(message, stacklevel=4)


def _digest(table: Any) -> str | None:
    if isinstance(table, jax.core.Tracer):
        return TRACED
    if table is None:
        return None
    return hashlib.sha256(np.asarray(table, np.float32).tobytes()).hexdigest()[:16]
