"""The terms of the paper's proof, measured along a run.

Each term weighs states by the comparator, which is known only in hindsight. So the device keeps
sums for every state, and the host weighs them anew at each record.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from dilated_jax.batching.lanes import Layer
from dilated_jax.kernels.bellman import backward_induction, expected_loss, q_values
from dilated_jax.kernels.intervals import Bounds
from dilated_jax.kernels.transitions import as_dense
from dilated_jax.learners import Estimates
from dilated_jax.mdps import planning
from dilated_jax.simulation.episode import Totals
from dilated_jax.simulation.finite_world import Environment, FiniteWorld

BY_PAIR = ("overestimate", "score", "bonus")
BY_STATE = ("played_underestimate", "played_score", "played_dilated")
BY_RUN = ("bonus_value", "optimistic_bonus_value")
PEAKS = ("max_q", "max_dilated", "outside_set")
ROUNDING = 1e-6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DiagnosedEnvironment(Environment):
    exists: Bool[Array, "H S"]

    def blank(self) -> tuple[Totals, Totals]:
        sums, peaks = _blank(self.shape)
        return super().blank()[0] | sums, peaks

    def inspect(self, losses: Array, estimates: Any, metrics: Totals) -> tuple[Totals, Totals]:
        if not isinstance(estimates, Estimates):
            return jax.tree.map(lambda x: x * jnp.nan, _blank(losses.shape))
        policy, q, bonus, dilated, _, _, bounds = estimates
        true_q = q_values(losses, policy, self.transitions)
        bonus_value = expected_loss(bonus, policy, self.transitions, self.start)
        sums = {
            "overestimate": q - true_q,
            "score": q - dilated,
            "bonus": bonus,
            "played_underestimate": (policy * (true_q - q)).sum(-1),
            "played_score": (policy * (q - dilated)).sum(-1),
            "played_dilated": (policy * dilated).sum(-1),
            "bonus_value": bonus_value,
            "optimistic_bonus_value": bonus_value,
        }
        exists = self.exists[..., None]
        peaks: Totals = {
            "max_q": (jnp.abs(q) * exists).max(),
            "max_dilated": (dilated * exists).max(),
            "outside_set": jnp.nan,
        }
        if bounds is not None:
            first = self.start[:, None] * policy[0] * _under_optimism(estimates, bounds)[0]
            sums["optimistic_bonus_value"] = first.sum()
            truth = as_dense(self.transitions, policy.shape)
            miss = jnp.maximum(bounds.lower - truth, truth - bounds.upper)
            peaks["outside_set"] = miss.max(initial=0)
        # Not `maximum`, which may drop a NaN.
        return sums, {k: jnp.where(peaks[k] <= metrics[k], metrics[k], peaks[k]) for k in metrics}


class DiagnosedWorld(FiniteWorld):
    def environment(self) -> Environment:
        exists: Any = self.mdp.exists
        return DiagnosedEnvironment(**vars(super().environment()), exists=exists)

    def measure(self, totals: Totals) -> dict[str, Float[np.ndarray, "records #runs"]]:
        shape = totals["learner_loss"].shape
        runs = {k: np.broadcast_to(x, (*shape, *x.shape[2:])) for k, x in totals.items()}
        terms = self._terms({k: x.reshape(-1, *x.shape[2:]) for k, x in runs.items()})
        return super().measure(totals) | {k: x.reshape(shape) for k, x in terms.items()}

    def _terms(self, totals: Totals) -> dict[str, Float[np.ndarray, "N"]]:
        pairs = planning.occupancies(self.mdp, planning.best_policy(self.mdp, totals["losses"])[1])
        by_pair = {name: (pairs * totals[name]).sum((1, 2, 3)) for name in BY_PAIR}
        by_state = {name: (pairs.sum(-1) * totals[name]).sum((1, 2)) for name in BY_STATE}
        terms = {
            "bias_1": by_state["played_underestimate"],
            "bias_2": by_pair["overestimate"],
            "reg_term": by_state["played_score"] - by_pair["score"],
        }
        outside = totals["outside_set"]
        return {
            **terms,
            "bonus_value": totals["bonus_value"],
            "premise_lhs": np.sum(list(terms.values()), 0),
            "premise_rhs": by_pair["bonus"] + by_state["played_dilated"] / self.mdp.horizon,
            "conclusion_rhs": 3 * totals["optimistic_bonus_value"],
            "transitions_in_set": np.where(np.isnan(outside), np.nan, outside <= ROUNDING),
            "max_q": totals["max_q"],
            "max_dilated": totals["max_dilated"],
        }


def _blank(shape: tuple[int, ...]) -> tuple[Totals, Totals]:
    ranks = dict.fromkeys(BY_PAIR, 3) | dict.fromkeys(BY_STATE, 2) | dict.fromkeys(BY_RUN, 0)
    sums = {name: jnp.zeros(shape[:rank]) for name, rank in ranks.items()}
    return sums, {name: jnp.zeros(()) for name in PEAKS}


def _under_optimism(estimates: Estimates, bounds: Bounds) -> Float[Array, "H S A"]:
    """The Q-function of the bonus b under the transitions that maximised B."""
    policy, bonus = estimates.policy, estimates.bonus
    targets = (policy * estimates.dilated).sum(-1)

    def backup(h: Layer, values: Array) -> Array:
        order = jnp.argsort(targets[h + 1], descending=True)
        lower, upper = (table[h][..., order] for table in bounds)
        width, slack = upper - lower, 1 - lower.sum(-1, keepdims=True)
        rows = lower + jnp.clip(slack - (width.cumsum(-1) - width), 0, width)
        return bonus[h] + (rows * values[order]).sum(-1)

    return backward_induction(backup, lambda h, q: (policy[h] * q).sum(-1), bonus[-1], len(policy))
