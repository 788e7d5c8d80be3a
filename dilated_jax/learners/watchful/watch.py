"""The watch: evidence that the losses are not drawn from fixed distributions."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from dilated_jax.batching.control import barrier
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.tabular.moments import Moments, at_steps

FAST, SLOW = 0.1, 0.01  # the rates of running means
MOST_RISK = 0.9  # the share of its wealth that a bettor may lose at once
MARGIN = 0.1  # keeps the stakes finite where a mean is near 0 or 1
# A lucky pair is played more and then disappoints, which looks like reaction. So that test asks
# for a slope of losses on chances, and for some more evidence for each pair.
LEAST_SLOPE = 0.1
LUCK_OF_A_PAIR = 1 / 8
ROUNDING = 1e-4


class Notes(NamedTuple):
    """What the watch remembers of a step (h, x, a)."""

    fast: Array  # running means of the residuals, which two bettors take for their guesses
    slow: Array
    fast_wealth: Array  # its logarithm, since it was last at its least
    slow_wealth: Array
    chance: Array  # the running mean of the action's probability; 0 until it is played


class Watch(NamedTuple):
    """Two bettors at each step look for change, and one test of all steps for reaction."""

    notes: Float[Array, "5 H*S*A"]  # in one table, which one look-up reads
    scores: Float[Array, ""]  # the sum of the episodes' scores for reaction
    squares: Float[Array, ""]  # and of their squares

    @classmethod
    def start(cls, problem: Problem) -> "Watch":
        notes = jnp.zeros((len(Notes._fields), math.prod(problem.shape)))
        return cls(notes, jnp.zeros(()), jnp.zeros(()))

    def meet(
        self, trajectory: Trajectory, policy: Float[Array, "H S A"], past: Moments
    ) -> tuple["Watch", Float[Array, ""], Bool[Array, ""]]:
        """Compare an episode with the `past`. Also give the strongest evidence that it touched, and
        whether a rare action cost less than its mean.
        """
        (x, a, losses), (H, S, A) = trajectory, policy.shape
        assert past.squares is not None
        steps = ((jnp.arange(H, dtype=x.dtype) * S + x) * A + a).astype(jnp.uint32)
        (steps,) = barrier(steps)
        noted = self.notes.at[:, steps].get(mode="promise_in_bounds")
        tables = policy, past.visits, past.mean.value, past.squares.value
        noted, chance, k, mean, squares = barrier(noted, *(at_steps(t, trajectory) for t in tables))
        old = Notes(*noted)
        residual = jnp.where(k > 0, losses - mean, 0)
        variance = squares / jnp.maximum(1, k).astype(float)

        def bet(wealth: Array, guess: Array) -> Array:
            """With Kelly's stake. A residual lies between -mean and 1 - mean."""
            stake = jnp.clip(
                guess / (variance + guess**2 + 1e-9),
                -MOST_RISK / jnp.minimum(1, 1 - mean + MARGIN),
                MOST_RISK / jnp.minimum(1, mean + MARGIN),
            )
            return jnp.maximum(0, wealth + jnp.log(1 + stake * residual))

        z = jnp.where(old.chance > 0, chance - old.chance, 0)
        new = Notes(
            old.fast + FAST * (residual - old.fast),
            old.slow + SLOW * (residual - old.slow),
            bet(old.fast_wealth, old.fast),
            bet(old.slow_wealth, old.slow),
            chance - (1 - FAST) * z,
        )
        new = Notes(*barrier(*new))
        notes = self.notes.at[:, steps].set(
            jnp.stack(new), mode="promise_in_bounds", unique_indices=True
        )

        # Does an action cost more when it is likelier than usual?
        score = jnp.where(k > 0, z * (residual - LEAST_SLOPE * z), 0).sum()
        watch = Watch(notes, self.scores + score, self.squares + score**2)
        reaction = jnp.maximum(watch.scores, 0) ** 2 / (1.6 * (watch.squares + 0.1))
        change = jnp.maximum(new.fast_wealth, new.slow_wealth).max()
        # The more pairs, the dearer a plan, and the rarer must be an action that can call for one.
        pairs = past.visits.size
        lucky = ((chance < 1 / pairs) & (residual < -ROUNDING)).any()
        return watch, jnp.maximum(change, reaction - LUCK_OF_A_PAIR * pairs), lucky
