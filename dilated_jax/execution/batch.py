"""The three sides of an episode, for many runs: their methods, with lanes on the last axis."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from dilated_jax.batching.lanes import from_lanes, materialize, to_lanes
from dilated_jax.batching.transform import vmap_last
from dilated_jax.learners import Problem, Trajectory
from dilated_jax.mdps import ContinuousMDP
from dilated_jax.simulation.players import Clock, Opponent, Player, Walk


class Environments:
    def __init__(self, one: Any) -> None:
        self.one = one

    def __getattr__(self, name: str) -> Any:
        member = getattr(self.one, name)
        # The walk's kernel has a form of its own for lanes.
        return vmap_last(member) if callable(member) and name != "walk" else member


class Players:
    """Tables over finite states lie with their lanes last.

    Learners that use features or continuous states work by matrix products, for which `vmap`'s own
    layout is the better one.
    """

    def __init__(self, one: Player) -> None:
        self.one, self.in_lanes = one, bool(one.problem.states) and one.problem.features is None

    def enter(self, states: Any) -> Any:
        return to_lanes(states) if self.in_lanes else states

    def leave(self, states: Any) -> Any:
        return from_lanes(states) if self.in_lanes else states

    def policy(self, states: Any, clock: Clock) -> Float[Array, "H S A lanes"]:
        policy = self.each(lambda state, _: (None, self.one.policy(state)), states, clock)[1]
        stored = any(policy is table for table in jax.tree.leaves(states))
        return policy if stored else materialize(policy)

    def walk(self, mdp: ContinuousMDP, states: Any, clock: Clock) -> Walk:
        return self.each(lambda *run: (None, self.one.walk(mdp, *run)), states, clock)[1]

    def update(self, states: Any, trajectories: Trajectory, clock: Clock) -> tuple[Any, Any]:
        return self.each(self.one.update, states, clock, trajectories)

    def each(self, function: Callable[..., Any], states: Any, clock: Clock, *arguments: Any) -> Any:
        """`function(state, *arguments, clock)` gives a state, and something else to get lanes."""

        def one_run(state: Any, seed: Array, arguments: tuple) -> Any:
            return function(state, *arguments, Clock(clock.episode, seed))

        batched = vmap_last(one_run) if self.in_lanes else jax.vmap(one_run, (0, 0, -1), (0, -1))
        return batched(states, clock.seed, arguments)


class Opponents:
    """Several adversaries, each facing an equal block of consecutive lanes."""

    def __init__(self, opponents: list[Opponent], problem: Problem) -> None:
        self.all = opponents
        alone = len(opponents) == 1 and opponents[0].like is None and problem.states > 0
        self.same_in_all_runs = alone and _ignores_the_run(opponents[0], problem)

    def losses(self, memories: tuple, policy: Any, occupancy: Array, clock: Clock) -> Array:
        """The losses of every lane, or of the first if they are `same_in_all_runs`."""
        blocks = self._each(Opponent.losses, -1, memories, clock, policy, occupancy)
        return (
            blocks[0] if len(blocks) == 1 else materialize(jnp.concatenate(materialize(blocks), -1))
        )

    def update(
        self, memories: tuple, policy: Any, occupancy: Array, trajectories: Any, clock: Clock
    ) -> tuple:
        return self._each(Opponent.update, 0, memories, clock, policy, occupancy, trajectories)

    def _each(
        self, method: Any, axis: int, memories: tuple, clock: Clock, *arguments: Any
    ) -> tuple:
        width = 1 if self.same_in_all_runs else len(clock.seed) // len(self.all)

        def block(index: int) -> Any:
            def one_run(memory: Any, seed: Array, arguments: tuple) -> Any:
                return method(self.all[index], memory, *arguments, Clock(clock.episode, seed))

            lanes = slice(index * width, (index + 1) * width)
            own = jax.tree.map(lambda x: x[..., lanes], (clock.seed, arguments))
            return jax.vmap(one_run, (0, 0, -1), axis)(memories[index], *own)

        return tuple(map(block, range(len(self.all))))


def _ignores_the_run(opponent: Opponent, problem: Problem) -> bool:
    def losses(table: Array, seed: Array) -> Array:
        return opponent.losses(None, table, table, Clock(jnp.int32(0), seed))

    def trial() -> Array:
        return jax.vmap(losses, 0, None)(jnp.zeros((2, *problem.shape)), jnp.zeros(2, jnp.uint32))

    try:
        jax.eval_shape(trial)
    except ValueError:  # what `vmap` raises for a result that depends on the batch
        return False
    return True
