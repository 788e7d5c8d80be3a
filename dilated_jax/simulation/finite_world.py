"""A finite MDP: its side of an episode, and exact regret."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from dilated_jax.batching.lanes import materialize
from dilated_jax.kernels.bellman import expected_loss
from dilated_jax.kernels.episodes import draw_episodes
from dilated_jax.kernels.reach import reach
from dilated_jax.kernels.sampling import SparseRows, cumulative_table
from dilated_jax.kernels.transitions import Factors, Known
from dilated_jax.learners import Trajectory
from dilated_jax.mdps import MDP, features, planning
from dilated_jax.simulation.coins import Coins
from dilated_jax.simulation.episode import finite_episode
from dilated_jax.simulation.feedback import Mean

Totals = dict[str, Any]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Environment:
    """The MDP on a device."""

    transitions: Known
    start: Float[Array, "S"]
    cumulative: Float[Array, "L S A S"] | SparseRows
    cumulative_start: Float[Array, "S"]
    noise: Mean

    def occupancy(self, policy: Float[Array, "H S A"]) -> Float[Array, "H S A"]:
        return reach(policy, self.transitions, self.start)[..., None] * policy

    def expected_loss(self, policy: Array, losses: Array) -> Float[Array, ""]:
        return expected_loss(losses, policy, self.transitions, self.start)

    def walk(self, policy: Array, losses: Array, coins: Array) -> Trajectory:
        """The first 2H coins choose a state and an action in turn."""
        cumulative, coins = (self.cumulative_start, self.cumulative), coins[: 2 * len(policy)]
        return Trajectory(*draw_episodes(*cumulative, policy, losses, materialize(coins)))

    def feedback(self, trajectory: Trajectory, coins: Array) -> Trajectory:
        walked = 2 * len(trajectory.losses)
        return self.noise.show(trajectory, coins[2:walked:2], coins[walked:])

    def inspect(self, losses: Array, estimates: Any, notes: Totals) -> tuple[Totals, Totals]:
        """Further terms for the sums, and the next notes; see `diagnostics`."""
        return {}, notes


class FiniteWorld:
    """Sets up the episodes, and turns their running totals into curves on the host."""

    comparator = "the best fixed policy in hindsight, by dynamic programming"
    regret_method = "exact"
    episode = staticmethod(finite_episode)

    def __init__(self, mdp: MDP, feedback: Mean) -> None:
        self.mdp, self.feedback = mdp, feedback
        self.coins = Coins(2 * mdp.horizon, feedback.coins(mdp.horizon))
        self.uniform = planning.occupancies(mdp, planning.uniform_policy(mdp)[None])[0]

    def environment(self) -> Environment:
        mdp = self.mdp
        rounding = 16 * float(jnp.finfo(jnp.result_type(float)).eps)
        stored, transitions = mdp.dynamics.for_devices, mdp.dynamics.for_backups
        cumulative: Any
        if mdp.dynamics.sparse:
            shape = len(stored.chances), *mdp.shape[1:]
            cumulative = SparseRows.of(mdp.dynamics.used, shape, stored.chances.size)
        else:
            cumulative = cumulative_table(stored.chances)
            if factors := features.factorise(mdp, rounding):
                transitions = Factors._make(factors)
        tables: Any = transitions, mdp.start, cumulative, cumulative_table(mdp.start), self.feedback
        return Environment(*tables)

    def blank(self) -> tuple[Totals, Totals]:
        """One run's sums and notes, before the first episode."""
        return {"learner_loss": jnp.zeros(()), "losses": jnp.zeros(self.mdp.shape)}, {}

    def measure(self, totals: Totals) -> dict[str, Float[np.ndarray, "#N"]]:
        """The curves' values for N runs at one record. One table of losses may stand for all."""
        return {
            "learner_loss": totals["learner_loss"],
            "best_loss": planning.best_loss(self.mdp, totals["losses"]),
            "uniform_loss": np.einsum("nhxa,hxa->n", totals["losses"], self.uniform),
        }

    def conclude(self, reports: Totals, totals: Totals, episodes: int) -> Totals:
        """Where the MDP came with rewards, each final policy's loss on the run's mean losses."""
        if self.mdp.reward_range is None or "final_policy" not in reports:
            return {}
        policies = reports["final_policy"]
        losses = np.broadcast_to(totals["losses"], policies.shape)
        final = np.zeros(policies.shape[:2])
        for run in np.ndindex(final.shape):
            final[run] = planning.expected_loss(self.mdp, policies[run], losses[run]) / episodes
        return {"final_loss": final}
