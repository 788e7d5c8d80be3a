"""Optimistic Q-learning (Jin, Allen-Zhu, Bubeck and Jordan, 2018), which keeps no model."""

import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from dilated_jax.batching.control import when
from dilated_jax.kernels.weights import only
from dilated_jax.learners.baselines.greedy import greedy
from dilated_jax.learners.builtin import BuiltinLearner, Constants, log, sqrt
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.problem import Problem
from dilated_jax.learners.tabular.moments import Sum
from dilated_jax.limits import MOST_EPISODES
from dilated_jax.options import Count, NonNegative, OpenShare, Sweepable

PRACTICAL_BONUS = 0.25  # over √n


class State(NamedTuple):
    constants: Constants
    visits: Int[Array, "H S A"]
    q: Sum
    policy: Float[Array, "H S A"]


class QLearning(BuiltinLearner):
    """Moves a visited pair's Q towards its loss and next value, at the rate (H + 1)/(H + n)."""

    kind = "q_learning"
    bonus_scale: Sweepable[NonNegative | None] = None
    """The c of the bonus c √(H³ ln(H S A T / δ) / n). `paper` has 1, and `practical` the c that
    makes the bonus 0.25/√n."""
    delta: Sweepable[OpenShare] = 0.05
    """The δ of the bonus."""
    restart: Sweepable[Count | None] = None
    """Forgets everything after every so many episodes (Mao and others, 2021); by default never."""

    def constants(self, problem: Problem) -> Constants:
        def width(delta: float) -> float:
            steps = math.prod(problem.shape) * problem.episodes
            return sqrt(float(problem.horizon**3) * log(float(steps) / delta))

        scale = 1.0 if self.preset == "paper" else PRACTICAL_BONUS / width(0.05)
        return Constants(
            **self.given(bonus_scale=scale),
            delta=self.delta,
            bonus_width=width(cast(float, self.delta)),
            restart=min(cast(int, self.restart or 0), MOST_EPISODES),
        )

    def start(self, problem: Problem, constants: Constants, key: Array) -> State:
        visits = jnp.zeros(problem.shape, jnp.int32)
        return State(constants, visits, Sum.zeros(problem.shape), problem.uniform_policy())

    def update(
        self, problem: Problem, state: State, trajectory: Trajectory, episode: Array, key: Array
    ) -> tuple[State, None]:
        (c, visits, q, policy), (x, a, losses), H = state, trajectory, problem.horizon
        h = jnp.arange(H, dtype=x.dtype)
        available = problem.available_at(h, x)
        values = jnp.maximum(only(available, q.value[h, x], jnp.inf).min(-1), 0)

        visits = visits.at[h, x, a].add(1)
        n, old = visits[h, x, a].astype(float), Sum(*(table[h, x, a] for table in q))
        target = losses + jnp.append(values[1:], 0) - c.bonus_scale * c.bonus_width / jnp.sqrt(n)
        new = old.plus((H + 1) / (H + n) * (target - old.value))
        q = jax.tree.map(lambda table, new: table.at[h, x, a].set(new, unique_indices=True), q, new)

        policy = policy.at[h, x].set(greedy(q.value[h, x], available), unique_indices=True)
        state = State(c, visits, q, policy)
        if c.restart:
            due = (episode + 1) % c.restart == 0
            state = when(due, lambda _: self.start(problem, c, key), state)
        return state, None
