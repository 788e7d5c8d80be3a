"""The switch from the calm learner to the predictive one."""

import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from dilated_jax.batching.control import barrier, batch_cond
from dilated_jax.learners.builtin import Constants
from dilated_jax.learners.holding import Hold
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.predictive import learner as predictive
from dilated_jax.learners.predictive.learner import Predictive
from dilated_jax.learners.predictive.predictions import UNSEEN, Predictions
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.tabular import counts
from dilated_jax.learners.watchful.calm import Calm, plan_is_due
from dilated_jax.learners.watchful.watch import Watch
from dilated_jax.options import NonNegative, Positive, Sweepable

TRUSTED_VISITS = 10  # the most that a mean from before the alarm counts for in a prediction


class State(NamedTuple):
    predictive: predictive.State  # whose constants and moves the calm learner shares
    calm: Calm
    watch: Watch
    alarm: Int[Array, ""]  # the episode after which it rang, counted from 1; 0 until then
    hold: Hold | None = None


class Watchful(Predictive):
    """Plays as if the losses were fixed, until a test fails. Ours; it has no theorem.

    It is `Predictive` from then on, and takes that learner's options too.
    """

    kind = "watchful"
    doubt_scale: Sweepable[NonNegative] = 0.8
    """The size of the calm learner's optimism, in standard errors."""
    sharpness: Sweepable[Positive] = 0.8
    """How fast an action's probability falls with its gap over its doubt, times ∛t."""
    exploration: Sweepable[NonNegative] = 0.4
    """A step of episode t is random with probability `exploration` / (H √t)."""
    threshold: Sweepable[NonNegative | None] = None
    """The evidence that rings the alarm; ln(H T) + 3 by default."""
    hold: Sweepable[bool] = False
    """Keeps the policy until the visits of a pair have grown by half, or the episodes by a ninth.
    An episode between two plans then costs only its H steps. It also plans when a rare action
    costs less than its mean, and after the alarm it holds nothing."""
    outcomes: Sweepable[bool] = False
    """Keeps the mean loss of each next state, and doubts a loss and the next value together. It
    learns faster where the next state decides the reward, as at a goal."""

    def constants(self, problem: Problem) -> Constants:
        if self.outcomes and _pools_moves_alone(problem, bool(self.share_layers)):
            message = "outcomes has no effect where only the losses differ by layer"
            warnings.warn(f"{message}, unless share_layers = false", stacklevel=2)
        return Constants(
            **vars(super().constants(problem)),
            **self.given(threshold=math.log(problem.horizon * problem.episodes) + 3),
            doubt_scale=self.doubt_scale,
            sharpness=self.sharpness,
            exploration=self.exploration,
        )

    def start(self, problem: Problem, constants: Constants, key: Array) -> Any:
        pooled, first = constants.share_layers, super().start(problem, constants, key)
        moves = counts.no_moves(problem, pooled or problem.horizon == 1, bool(self.hold))
        outcomes = self.outcomes and problem.horizon > 1 and not _pools_moves_alone(problem, pooled)
        calm = Calm.start(problem, pooled, moves if outcomes else None)
        hold = Hold.start(calm.losses.visits) if self.hold else None
        return State(first._replace(moves=moves), calm, Watch.start(problem), jnp.int32(0), hold)

    def holds(self, problem: Problem, state: State) -> Bool[Array, ""] | None:
        return None if state.hold is None else (state.hold.age > 0) & (state.alarm == 0)

    def policy(self, problem: Problem, state: State) -> Float[Array, "H S A"]:
        return jnp.where(state.alarm > 0, state.predictive.policy, state.calm.policy)

    def report(self, problem: Problem, state: State) -> dict[str, Array]:
        alarm = jnp.where(state.alarm > 0, state.alarm.astype(float), jnp.nan)
        return {"final_policy": self.policy(problem, state), "alarm": alarm}

    def update(
        self, problem: Problem, state: Any, trajectory: Trajectory, episode: Array, key: Array
    ) -> Any:
        """A batch skips what none of its runs needs. In a mixed one every run takes both steps,
        and plays the policy of its own. What else the other step leaves is never read.
        """
        episode, calm = jnp.asarray(episode), state.alarm == 0
        state = batch_cond(jnp.any, ~calm, self._predict, state, problem, trajectory, episode, key)
        state = batch_cond(jnp.all, calm, _count_moves, state, problem, trajectory)
        state = batch_cond(jnp.any, calm, _watch, state, problem, trajectory, episode)
        if state.hold is None:
            state = batch_cond(jnp.any, calm & plan_is_due(episode), _plan, state, problem, episode)
        else:
            state = _plan_if_due(state, problem, episode, calm)
        just_rung = state.alarm > episode
        return batch_cond(jnp.any, just_rung, self._hand_over, state, problem, just_rung), None

    def _predict(
        self, state: State, problem: Problem, trajectory: Trajectory, episode: Array, key: Array
    ) -> State:
        new, _ = super().update(problem, state.predictive, trajectory, episode - state.alarm, key)
        return state._replace(predictive=new)

    def _hand_over(self, state: State, problem: Problem, just_rung: Array) -> State:
        """Start the predictive learner from the means so far."""
        old, (k, mean, _) = state.predictive, state.calm.losses
        c, k = old.constants, jnp.broadcast_to(k, problem.shape)
        predictions = Predictions.none(problem)._replace(
            own=jnp.where(k > 0, c.prediction * mean.value, UNSEEN),
            visits=jnp.minimum(k, TRUSTED_VISITS),
        )
        scores = self.parts(c).first_scores(problem)
        new = predictive.State(c, scores, state.calm.policy, old.moves, predictions, jnp.zeros(()))
        chosen = jax.tree.map(lambda a, b: jnp.where(just_rung, a, b), new, old)
        return state._replace(predictive=chosen)


def _pools_moves_alone(problem: Problem, share_layers: bool) -> bool:
    """Then a move has no one mean loss."""
    pooled = share_layers and problem.stationary and problem.horizon > 2
    return pooled and not problem.stationary_losses


def _count_moves(state: State, problem: Problem, trajectory: Trajectory) -> State:
    moves = counts.count_moves(state.predictive.moves, trajectory, problem.slots)
    return state._replace(predictive=state.predictive._replace(moves=moves))


def _watch(state: State, problem: Problem, trajectory: Trajectory, episode: Array) -> State:
    watch, evidence, lucky = state.watch.meet(trajectory, state.calm.policy, state.calm.losses)
    rings = (state.alarm == 0) & (evidence > state.predictive.constants.threshold)
    alarm = jnp.where(rings, episode + 1, state.alarm).astype(jnp.int32)
    t, calm, hold = (episode + 1).astype(float), state.calm, state.hold
    if hold is None:
        calm = calm.meet(problem, trajectory, t)
    else:
        # The watch sees a change only in what is played, so a rare action's luck cannot wait.
        alarm, lucky, trajectory = barrier(alarm, lucky, trajectory)
        hold, trajectory = hold.meet(calm.losses.visits, trajectory, episode, lucky)
        calm = calm.meet_in_place(trajectory, t)
    calm = calm.meet_outcomes(problem, trajectory, state.predictive.moves)
    return State(state.predictive, calm, watch, alarm, hold)


def _plan(state: State, problem: Problem, episode: Array) -> State:
    shared, t = state.predictive, (episode + 1).astype(float)
    return state._replace(calm=state.calm.plan(problem, shared.constants, shared.moves, t))


def _plan_if_due(state: Any, problem: Problem, episode: Array, calm: Array) -> State:
    def plan(policy: Array) -> Array:
        return _plan(with_policy(policy), problem, episode).calm.policy

    def with_policy(policy: Array) -> State:
        return state._replace(calm=state.calm._replace(policy=policy))

    hold, policy = state.hold.plan(plan, state.calm.policy, state.calm.losses.visits, calm)
    return with_policy(policy)._replace(hold=hold)
