"""Continuous states: their side of an episode, and a Monte Carlo estimate of regret."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from dilated_jax.kernels.matrices import einsum, matmul
from dilated_jax.learners import Trajectory
from dilated_jax.learners.linear.shared import chosen
from dilated_jax.learners.streams import Stream
from dilated_jax.mdps import ContinuousMDP
from dilated_jax.simulation.episode import Totals, continuous_episode
from dilated_jax.simulation.feedback import Mean
from dilated_jax.simulation.players import Walk, checked_losses

SAMPLES = 8192


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ContinuousEnvironment:
    mdp: ContinuousMDP = dataclasses.field(metadata={"static": True})
    noise: Mean

    episode = continuous_episode

    @property
    def draws(self) -> dict[Stream, int]:
        return {Stream.FEEDBACK: self.noise.coins(self.mdp.horizon)}

    def blank(self) -> tuple[Totals, Totals]:
        weights, zero = jnp.zeros(self.mdp.losses.shape[1:]), jnp.zeros(())
        sums = {"learner_loss": zero, "losses": weights, "variance": zero}
        return sums, {"last_features": weights, "last_loss": zero}

    def charge(
        self, walk: Walk, weights: Float[Array, "H d"], metrics: Totals, uniforms: Array
    ) -> tuple[Trajectory, Totals, Totals]:
        """What the learner is shown, the terms for the sums, and the next metrics."""
        losses = checked_losses((walk.features * weights).sum(1))
        loss = losses.sum()
        terms = {
            "learner_loss": jnp.where(walk.sound, loss, jnp.nan),
            "losses": jnp.where(jnp.isfinite(loss), weights, jnp.nan),
            # Successive differences: they overstate the variance where the mean moves.
            "variance": jnp.where(walk.first, 0, (loss - metrics["last_loss"]) ** 2 / 2),
        }
        shown = self.noise.show(Trajectory(walk.states, walk.actions, losses), None, uniforms)
        return shown, terms, {"last_features": walk.features, "last_loss": loss}


class ContinuousWorld:
    """`FiniteWorld`'s counterpart. The learner's loss is the one that it suffered."""

    comparator = "the greedy policy of least-squares value iteration on the summed losses"
    regret_method = "Monte Carlo"

    def __init__(self, mdp: ContinuousMDP, feedback: Mean) -> None:
        self.mdp, self.feedback = mdp, feedback
        self._try_out = jax.jit(self._comparator_features)

    def environment(self) -> ContinuousEnvironment:
        return ContinuousEnvironment(self.mdp, self.feedback)

    def comparator_losses(self, weights: Float[Array, "H d"]) -> Float[Array, "N"]:
        """The comparator's losses on fresh episodes."""
        return einsum("nhd,hd->n", self._try_out(weights), weights)

    def measure(self, totals: Totals) -> dict[str, Float[np.ndarray, "records #runs"]]:
        def comparator(weights: Float[np.ndarray, "H d"]) -> tuple[float, float]:
            losses = np.einsum("nhd,hd->n", np.asarray(self._try_out(weights), float), weights)
            return losses.mean(), losses.var(ddof=1) / SAMPLES

        losses = totals["losses"]
        estimates = np.array([[*map(comparator, record)] for record in losses])
        best, variance = np.moveaxis(estimates, -1, 0)
        return {
            "learner_loss": totals["learner_loss"],
            "best_loss": best,
            "uniform_loss": (losses * self._sample[0].mean((1, 2), float)).sum((2, 3)),
            "comparator_standard_error": np.sqrt(variance),
            "regret_standard_error": np.sqrt(totals["variance"] + variance),
        }

    def conclude(self, report: Totals, mean_losses: np.ndarray) -> Totals:
        return {}

    @functools.cached_property
    def _sample(self) -> tuple[Float[np.ndarray, "H N A d"], Float[np.ndarray, "H d N"]]:
        """The features that uniform play meets, and the regression on those that it takes."""
        with jax.core.eval_context():
            fit, _ = jax.random.split(jax.random.key(0))
            actions, features = (
                np.asarray(x).swapaxes(0, 1) for x in self.mdp.explore(fit, SAMPLES)
            )
        taken = np.take_along_axis(features, actions[..., None, None], 2)[:, :, 0]
        return features, np.linalg.pinv(taken.astype(float), 1e-6).astype(features.dtype)

    def _comparator_features(self, weights: Float[Array, "H d"]) -> Float[Array, "N H d"]:
        (features, regression), mdp = self._sample, self.mdp
        q_weights, later = {}, jnp.zeros(SAMPLES)
        for h in reversed(range(mdp.horizon)):
            q_weights[h] = weights[h] + matmul(regression[h], later)
            later = einsum("nad,d->an", features[h], q_weights[h]).min(0)

        def act(_: Array, h: int, state: Array) -> Array:
            return jnp.argmin(matmul(mdp.features(h, state), q_weights[h])).astype(jnp.int32)

        def play(key: Array) -> Float[Array, "H d"]:
            _, actions, met = mdp.rollout(key, act)
            return chosen(met, actions)

        _, trial = jax.random.split(jax.random.key(0))
        return jax.vmap(play)(jax.random.split(trial, SAMPLES))
