"""What the learner is shown of its losses, and the random numbers of an episode."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from dilated_jax.adversaries import Fixed
from dilated_jax.errors import InputError
from dilated_jax.kernels.sampling import SparseRows, lookup
from dilated_jax.learners import Trajectory
from dilated_jax.mdps import MDP, ContinuousMDP, checks

Kind = Literal["mean", "sampled", "bernoulli"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mean:
    """The adversary's loss itself."""

    def coins(self, horizon: int) -> int:
        """How many uniform numbers of its own it needs for an episode."""
        return 0

    def show(self, trajectory: Trajectory, moves: Any, coins: Any) -> Trajectory:
        """`moves` are the numbers that chose the H - 1 next states."""
        return trajectory


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bernoulli(Mean):
    """0 or 1, with that loss as its mean."""

    def coins(self, horizon: int) -> int:
        return horizon

    def show(self, trajectory: Trajectory, moves: Any, coins: Float[Array, "H"]) -> Trajectory:
        losses = trajectory.losses
        return trajectory._replace(
            losses=(coins.astype(losses.dtype) < losses).astype(losses.dtype)
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sampled(Mean):
    """The loss of the outcome that happened.

    A pair's outcomes are sorted by next state, so the number that chose the next state chooses an
    outcome that leads there. Only the last step needs a number of its own.
    """

    rows: SparseRows  # over (layer, state, action)
    losses: Float[Array, "#H E"]

    def coins(self, horizon: int) -> int:
        return 1

    def show(
        self, trajectory: Trajectory, moves: Float[Array, "H-1"], coins: Float[Array, "1"]
    ) -> Trajectory:
        x, a, _ = trajectory

        def layers(table: Array) -> Any:
            return np.arange(len(x)) if len(table) > 1 else 0

        entries = self.rows.entry((layers(self.rows.bounds), x, a), jnp.concatenate([moves, coins]))
        return Trajectory(x, a, lookup(self.losses, layers(self.losses), entries))


def arrange(
    kind: Kind, mdp: MDP | ContinuousMDP, adversaries: Mapping[str, Any]
) -> tuple[Any, Mean]:
    """The MDP, scaled so that all that is shown lies in [0, 1], and the feedback."""
    if isinstance(mdp, MDP):
        mdp._refuse_stack()
    if kind == "bernoulli":
        return mdp, Bernoulli()
    if kind == "mean" or not isinstance(mdp, MDP) or not (outcomes := mdp.noise_for_devices):
        return mdp, Mean()
    for name, adversary in adversaries.items():
        if type(adversary) is not Fixed:
            raise InputError(
                f'feedback = "sampled" shows what the MDP\'s own outcomes pay, but adversary '
                f'{name!r} puts other losses in their place; use "bernoulli", or a fixed adversary'
            )
    table, *others = (adversary.whole_number("table") for adversary in adversaries.values())
    if any(other != table for other in others):
        raise InputError('feedback = "sampled" takes one loss table at a time; run them one by one')
    paid: Any
    if checks.is_traced([table, outcomes.losses]):
        paid = jnp.asarray(outcomes.losses, float)[table]
        # `sampled` cannot refuse traced losses, and a NaN start shows in every curve.
        mdp, within = copy.copy(mdp), (jnp.abs(paid - 0.5) <= 0.5 + checks.VALUE_ROUNDING).all()
        mdp._void_unless(within)
    else:
        paid = outcomes.losses[min(table, len(mdp.losses) - 1)]  # `Fixed` refuses a missing table
    return mdp.sampled(), Sampled(outcomes.rows, paid)
