"""The one loop over episodes. `Game`, `simulate` and `run` all play it."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from dilated_jax.batching import loop
from dilated_jax.batching.alone import one_by_one
from dilated_jax.batching.lanes import backend, materialize, on_cpu
from dilated_jax.batching.threefry import uniform_at
from dilated_jax.kernels.sums import add
from dilated_jax.kernels.transitions import LongTailed
from dilated_jax.learners.builtin import Constants, runs_on_host
from dilated_jax.simulation.episode import Episode, Run, Totals, nothing_held
from dilated_jax.simulation.players import EpisodeKeys, Player

# Episodes whose uniform numbers come from one key. Changing it changes every seed's run.
BLOCK = 32
# On a CPU, wider batches only leave the cache: the lanes for runs of up to so many bytes.
LANES = {20e3: 128, 100e3: 64, 2e6: 32, 10e6: 16, math.inf: 8}
# Matrix products fill the vector unit within a run, so a few runs will do beyond so many bytes.
CACHED_BYTES, FEW_RUNS = 20e6, 4


class Carry(NamedTuple):
    """A run, with its sums so far. Fixed losses are not summed."""

    run: Run
    sums: Totals
    kahan_error: Totals


class Match(NamedTuple):
    """The three sides of an episode, for one run."""

    world: Any  # an `Environment` or a `ContinuousEnvironment`
    player: Player
    opponent: Any  # an `Opponent` or a `Panel`

    @property
    def in_lanes(self) -> bool:
        """Learners that work by matrix products are faster in `vmap`'s own layout."""
        return bool(self.player.problem.states) and self.player.problem.features is None

    @property
    def fixed_losses(self) -> Float[Array, "H S A"] | None:
        return self.opponent.fixed_losses if self.player.problem.states else None

    @property
    def arrays(self) -> tuple:
        """Its tables, as a pytree that can be an argument."""
        return self.world, self.player.problem, self.opponent.data

    def with_arrays(self, arrays: tuple) -> "Match":
        world, problem, data = arrays
        return Match(world, self.player._replace(problem=problem), self.opponent.with_data(data))

    def start(self, constants: Constants, key: Array) -> Run:
        state = self.player.start(constants, key)
        return Run(state, self.opponent.start(key), self.world.blank()[1])

    def with_sums(self, run: Run) -> Carry:
        sums, problem = self.world.blank()[0], self.player.problem
        fixed = self.fixed_losses is not None
        if problem.states and self.player.holds(run.learner) is not None:
            run = run._replace(held=nothing_held(problem.shape, fixed))
        sums = {name: zero for name, zero in sums.items() if name != "losses" or not fixed}
        return Carry(run, sums, sums)

    def episode(
        self, run: Run, keys: EpisodeKeys, uniforms: Array | None = None
    ) -> tuple[Run, Totals, Episode]:
        if uniforms is None:
            block, place = jnp.divmod(keys.episode, BLOCK)
            uniforms = self._uniforms(keys.seed, block, place[None])[0]
        return self.world.episode(self.player, self.opponent, run, keys, uniforms)

    def advance(self, carry: Carry, key: Array, first: Array, last: Array) -> Carry:
        """Play episodes `first` to `last - 1`."""

        def play(t: Array, carry: Carry, uniforms: Array | None = None) -> Carry:
            run, terms, _ = self.episode(carry.run, EpisodeKeys(t, key), uniforms)
            terms = {name: terms[name] for name in carry.sums}
            return Carry(run, *add(carry.sums, carry.kahan_error, terms))

        if runs_on_host(self.player.learner, self.player.problem):
            for t in range(first, last):
                carry = play(jnp.int32(t), carry)
            return carry
        if backend() == "tpu" and jax.enable_x64.value:
            message = "a TPU emulates float64 by two float32: slowly, with about 13 digits"
            warnings.warn(f"{message}, and in float32's range", RuntimeWarning, stacklevel=2)
        if not on_cpu():
            return lax.fori_loop(first, last, play, carry)

        # A CPU spends less on a block of numbers at once than on each episode's.
        def play_from_block(t: Array, state: tuple[Carry, tuple]) -> tuple[Carry, tuple]:
            def draw(old: tuple[Array, Array]) -> tuple[Array, Array]:
                # Tied to `old`, this work cannot be done beforehand, in every episode.
                block = jnp.maximum(old[0] + 1, t // BLOCK)
                return block, self._uniforms(key, block, np.arange(BLOCK, dtype=np.int32))

            _, uniforms = lax.while_loop(lambda c: c[0] < t // BLOCK, draw, state[1])
            return play(t, state[0], uniforms[t % BLOCK]), (t // BLOCK, uniforms)

        none = jnp.int32(-1), jnp.zeros((BLOCK, sum(self.world.draws.values())), jnp.float32)
        if self._plays_alone(lambda: carry.run):
            return one_by_one(lambda: lax.fori_loop(first, last, play_from_block, (carry, none))[0])
        fori_loop: Any = loop.fori_loop if self.in_lanes else lax.fori_loop
        return fori_loop(first, last, play_from_block, (carry, none))[0]

    def bytes_per_run(self, run: Callable[[], Run], constants: Constants | None) -> float:
        """An estimate, with the copies that an update makes."""
        learner, numbers = self.player.learner, 0
        if constants is not None and hasattr(learner, "workspace"):
            numbers = learner.workspace(self.player.problem, constants)
        if numbers < 2**32:  # beyond, indices would overflow
            carry = jax.eval_shape(lambda: self.with_sums(run()))
            numbers += 4 * sum(leaf.size for leaf in jax.tree.leaves(carry))
        if backend() == "tpu":  # it pads short axes; the factor is fitted to its compiler
            numbers *= max(4, 320 // (self.player.problem.states or 8))
        elif not on_cpu():  # it stores more of its steps
            numbers *= 2
        return numbers * jnp.result_type(float).itemsize

    def best_lanes(self, size: float, run: Callable[[], Run]) -> int:
        """How many runs of `size` bytes a CPU's core should take at once."""
        if self._plays_alone(run):
            return 1
        lanes = next(lanes for limit, lanes in LANES.items() if size <= limit)
        if self.player.problem.features is None:
            return lanes
        return min(lanes, max(FEW_RUNS, int(CACHED_BYTES // size)))

    def _plays_alone(self, run: Callable[[], Run]) -> bool:
        """Runs that hold their policies plan in turns, and each reads its own list of moves. In
        lanes they would only drag each other's tables through the cache.
        """
        listed = on_cpu() and isinstance(self.player.problem.slots, LongTailed)
        return listed and jax.eval_shape(lambda: self.player.holds(run().learner)) is not None

    @jax.named_scope("sampling")
    def _uniforms(self, key: Array, block: Array, places: Any) -> Float[Array, "places n"]:
        """Those of the walk, then those of the feedback, which so changes no walk."""
        parts = []
        for stream, count in self.world.draws.items():
            if count:
                counters = places[:, None] * count + np.arange(count, dtype=np.int32)[None]
                parts.append(materialize(uniform_at(stream.key(key, block), counters)))
        return materialize(jnp.concatenate(parts or [jnp.zeros((len(places), 0), jnp.float32)], 1))
