"""Algorithm 5: policy optimization with dilated bonuses in linear MDPs, with no simulator."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from dilated_jax.batching.control import when
from dilated_jax.kernels.long_sums import accumulate
from dilated_jax.learners.builtin import Constants
from dilated_jax.learners.interface import Trajectory
from dilated_jax.learners.linear.exploration import mixture
from dilated_jax.learners.linear.shared import blank_episodes, features_along, tabulate
from dilated_jax.learners.linear_mdp.cover import (
    Cover,
    cover_action,
    empty_cover,
    extend_cover,
    is_known,
)
from dilated_jax.learners.linear_mdp.epoch import (
    Place,
    Schedule,
    Sums,
    draw_schedule,
    learn_from_epoch,
    policy_at,
)
from dilated_jax.learners.linear_mdp.presets import LinearMDPOptions
from dilated_jax.learners.problem import Problem


class State(NamedTuple):
    constants: Constants
    cover: Cover | None
    sums: Sums
    schedule: Schedule
    buffer: Trajectory  # the cover's episodes, and then the present epoch's
    hand_over: Int[Array, ""]  # of the coming episode
    member: Int[Array, ""]
    # Finite spaces also keep π_k and the cover's actions as tables.
    policy: Float[Array, "H S A"] | None
    cover_actions: Int[Array, "M0+1 H S"] | None


class LinearMDP(LinearMDPOptions):
    """The paper's linear-MDP learner. Its T^(14/15) regret bound covers `preset="paper"` alone.

    It steps once in an epoch of W = 2·M·N episodes, and explores with a policy cover. An
    `exploratory_policy` takes the cover's place, with every state known.

    `practical` has η = 60√(W/T)/H, β = γ = 10⁻⁴, δe = 0.01, M = 1, α = M0/2 and ξ = 1. N is
    `LinearQ`'s n(2√T), or less to fit one epoch; M0 is 4dH within [32, 256]; and N0 is
    (T - W)/(20·M0) within [8, 32].

    `paper` has the paper's rates with our factors: ε = δe = T^(-1/15)/2, β = T^(-2/15)/12 and
    η = T^(-1/5)/(480H⁴). The rest is as printed.
    """

    kind = "linear_mdp"
    reads_episodes = True

    def start(self, problem: Problem, constants: Constants, key: Array) -> State:
        c, H, d = constants, problem.horizon, problem.dimension
        state = State(
            constants,
            empty_cover(problem, c) if c.T0 else None,
            Sums(jnp.zeros((H, d)), jnp.zeros((H, d, d))),
            draw_schedule(H, c, key),
            blank_episodes(problem, max(c.T0, c.W)),
            jnp.int32(0),
            jnp.int32(0),
            problem.uniform_policy() if problem.states else None,
            None,
        )
        if c.T0 and problem.states:
            first = _tabulate_member(problem, c, state.cover, jnp.int32(0))
            state = state._replace(cover_actions=jnp.broadcast_to(first, (c.M0 + 1, *first.shape)))
        return _look_ahead(problem, state, jnp.int32(0))

    def policy(self, problem: Problem, state: State) -> Any:
        """Step 1: the cover through the layer of the hand-over, and π_k after it."""

        def follow_cover(h: Array, x: Array) -> Array:
            assert state.cover is not None
            action = cover_action(problem, state.constants, state.cover, state.member, h, x)
            return jax.nn.one_hot(action, problem.actions)

        explore: Any = follow_cover if state.cover else self.explorer(problem)
        exploit: Any = functools.partial(_policy_at, problem, state)
        if state.cover_actions is not None:
            explore = jax.nn.one_hot(state.cover_actions[state.member], problem.actions)
        elif problem.states:
            explore = tabulate(problem, explore)
        return mixture(
            problem, state.hand_over, explore, state.policy if problem.states else exploit
        )

    def update(
        self, problem: Problem, state: State, trajectory: Trajectory, episode: Array, key: Array
    ) -> tuple[State, None]:
        c = state.constants
        covering = episode < c.T0
        row = jnp.where(covering, episode, (episode - c.T0) % c.W)
        state = state._replace(
            buffer=jax.tree.map(
                lambda b, x: b.at[row].set(x), state.buffer, Trajectory(*trajectory)
            )
        )
        # The first T0 episodes are PolicyCover's, which plans a policy after every N0.
        if c.T0:
            ends_round = covering & ((episode + 1) % c.N0 == 0)
            rounds = (episode + 1) // c.N0
            state = when(ends_round, lambda s: _end_round(problem, s, rounds), state, costly=True)
        # Step 1 fills the buffer for W episodes; then come Steps 2 to 4.
        ends_epoch = ~covering & (row == c.W - 1)
        state = when(ends_epoch, lambda s: _end_epoch(problem, s, episode, key), state, costly=True)
        return _look_ahead(problem, state, episode + 1), None

    def workspace(self, problem: Problem, constants: Constants) -> int:
        states = max(constants.T0, constants.W) + problem.states
        return 3 * states * problem.horizon * problem.actions * problem.dimension


def _look_ahead(problem: Problem, state: State, episode: Array) -> State:
    """Note how `episode` is to be played."""
    c, schedule = state.constants, state.schedule
    row, covering = (episode - c.T0) % c.W, episode < c.T0
    return state._replace(
        hand_over=jnp.where(covering, problem.horizon - 1, schedule.hand_over[row]),
        member=jnp.where(covering, episode // max(1, c.N0), schedule.member[row]).astype(jnp.int32),
    )


def _known(state: State, h: Array, features: Array, available: Array | None) -> Array:
    if state.cover is None:
        return jnp.bool(True)
    return is_known(state.constants, state.cover, h, features, available)


def _policy_at(problem: Problem, state: State, h: Array, x: Array) -> Float[Array, "A"]:
    features, available = problem.features(h, x), problem.available_at(h, x)
    sums = Sums(state.sums.weights[h], state.sums.matrices[h])
    place = Place(features, available, _known(state, h, features, available))
    return policy_at(state.constants, sums, place)


def _tabulate_member(problem: Problem, c: Constants, cover: Any, m: Array) -> Int[Array, "H S"]:
    return tabulate(problem, functools.partial(cover_action, problem, c, cover, m))


def _end_round(problem: Problem, state: State, m: Array) -> State:
    """Plan the cover's next policy."""
    c, buffer, table = state.constants, state.buffer, state.cover_actions
    assert state.cover is not None
    cover = extend_cover(problem, c, state.cover, m, buffer.states[: c.T0], buffer.actions[: c.T0])
    if table is not None:
        table = table.at[m].set(_tabulate_member(problem, c, cover, m))
    return state._replace(cover=cover, cover_actions=table)


def _end_epoch(problem: Problem, state: State, episode: Array, key: Array) -> State:
    """Learn from the epoch, and set up the next one's Step 1."""
    c = state.constants
    states, actions, losses = (part[: c.W] for part in state.buffer)
    features = jax.vmap(features_along, (None, 0))(problem, states)
    available = problem.available_at(jnp.arange(problem.horizon), states)
    along = jax.vmap(functools.partial(_known, state))
    known = jax.vmap(along, (None, 0, 0))(jnp.arange(problem.horizon), features, available)
    places = Place(features, available, known)
    terms = learn_from_epoch(c, state.sums, state.schedule, places, actions, losses)
    sums = jax.tree.map(functools.partial(accumulate, episode=episode), state.sums, terms)
    state = state._replace(sums=sums, schedule=draw_schedule(problem.horizon, c, key))
    if not problem.states:
        return state
    return state._replace(policy=tabulate(problem, functools.partial(_policy_at, problem, state)))
