"""A finite MDP: its side of an episode, and exact regret."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from dilated_jax.batching.lanes import materialize
from dilated_jax.kernels.bellman import expected_loss, least_loss
from dilated_jax.kernels.episodes import draw_episode
from dilated_jax.kernels.reach import reach
from dilated_jax.kernels.sampling import SparseRows
from dilated_jax.kernels.transitions import Known
from dilated_jax.learners import Trajectory
from dilated_jax.learners.streams import Stream
from dilated_jax.mdps import MDP, planning
from dilated_jax.simulation.episode import Totals, finite_episode
from dilated_jax.simulation.feedback import Mean


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Environment:
    """The MDP on a device."""

    shape: tuple[int, int, int] = dataclasses.field(metadata={"static": True})
    transitions: Known
    start: Float[Array, "S"]
    cumulative: Float[Array, "L S A S"] | SparseRows
    cumulative_start: Float[Array, "S"]
    noise: Mean
    dynamic: bool = dataclasses.field(metadata={"static": True})  # sum each episode's least loss

    episode = finite_episode

    @property
    def draws(self) -> dict[Stream, int]:
        """How many uniform numbers an episode takes from each stream."""
        horizon = self.shape[0]
        return {Stream.ENVIRONMENT: 2 * horizon, Stream.FEEDBACK: self.noise.coins(horizon)}

    def blank(self) -> tuple[Totals, Totals]:
        """One run's sums and metrics, before the first episode."""
        sums = {"learner_loss": jnp.zeros(()), "losses": jnp.zeros(self.shape)}
        return sums | ({"least_loss": jnp.zeros(())} if self.dynamic else {}), {}

    def occupancy(self, policy: Float[Array, "H S A"]) -> Float[Array, "H S A"]:
        return reach(policy, self.transitions, self.start)[..., None] * policy

    def expected_loss(self, policy: Array, losses: Array) -> Float[Array, ""]:
        return expected_loss(losses, policy, self.transitions, self.start)

    def least_loss(self, losses: Array, available: Array | None) -> Float[Array, ""]:
        return least_loss(losses, self.transitions, self.start, available)

    def walk(self, policy: Array, losses: Array, uniforms: Array) -> Trajectory:
        """The first 2H numbers choose a state and an action in turn."""
        cumulative, uniforms = (self.cumulative_start, self.cumulative), uniforms[: 2 * len(policy)]
        return Trajectory(*draw_episode(*cumulative, policy, losses, materialize(uniforms)))

    def feedback(self, trajectory: Trajectory, uniforms: Array) -> Trajectory:
        walked = 2 * len(trajectory.losses)
        return self.noise.show(trajectory, uniforms[2:walked:2], uniforms[walked:])

    def inspect(self, losses: Array, estimates: object, metrics: Totals) -> tuple[Totals, Totals]:
        """Further terms for the sums, and the next metrics; see `diagnostics`."""
        return {}, metrics


class FiniteWorld:
    """Sets up the episodes, and turns their running totals into curves on the host."""

    comparator = "the best fixed policy in hindsight, by dynamic programming"
    regret_method = "exact"

    def __init__(self, mdp: MDP, feedback: Mean, dynamic: bool = False) -> None:
        self.mdp, self.feedback, self.dynamic = mdp, feedback, dynamic

    @functools.cached_property
    def uniform(self) -> Float[np.ndarray, "H S A"]:
        return planning.occupancies(self.mdp, planning.uniform_policy(self.mdp)[None])[0]

    def environment(self) -> Environment:
        return Environment(self.mdp.shape, *self.mdp.for_devices, self.feedback, self.dynamic)

    def measure(self, totals: Totals) -> dict[str, Float[np.ndarray, "records #runs"]]:
        """The curves' values. One table of losses may stand for all runs."""
        losses = totals["losses"]
        best = planning.best_loss(self.mdp, losses.reshape(-1, *self.mdp.shape))
        return {
            **{name: totals[name] for name in ("learner_loss", "least_loss") if name in totals},
            "best_loss": best.reshape(losses.shape[:2]),
            "uniform_loss": np.einsum("...hxa,hxa->...", losses, self.uniform),
        }

    def conclude(self, report: Totals, mean_losses: Float[np.ndarray, "H S A"]) -> Totals:
        """Where the MDP came with rewards, a run's final policy's loss on its mean losses."""
        if self.mdp.reward_range is None or "final_policy" not in report:
            return {}
        return {"final_loss": planning.expected_loss(self.mdp, report["final_policy"], mean_losses)}
