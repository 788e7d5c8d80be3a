"""One run as a pure function, for users' own `jit`, `vmap` and `scan`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from dilated_jax import limits
from dilated_jax.adversaries import Fixed
from dilated_jax.batching.lanes import plain_vmap
from dilated_jax.batching.meshes import unchecked
from dilated_jax.batching.tiles import in_tiles
from dilated_jax.errors import InputError
from dilated_jax.learners import Learner, Problem
from dilated_jax.learners.builtin import (
    BuiltinLearner,
    Constants,
    needs_of,
    resolve_with,
    runs_on_host,
)
from dilated_jax.learners.derived import overridden
from dilated_jax.learners.problem import as_arrays
from dilated_jax.mdps import MDP, ContinuousMDP
from dilated_jax.options import Count, Options
from dilated_jax.pytree_options import is_traced
from dilated_jax.simulation import reuse
from dilated_jax.simulation.computation import Learners, needs_no_trace, of_adversary, of_mdp
from dilated_jax.simulation.continuous_world import ContinuousWorld
from dilated_jax.simulation.episode import Episode, Run
from dilated_jax.simulation.feedback import Kind, arrange
from dilated_jax.simulation.finite_world import FiniteWorld
from dilated_jax.simulation.match import Carry, Match
from dilated_jax.simulation.origin import Origin
from dilated_jax.simulation.players import (
    EpisodeKeys,
    Opponent,
    Player,
    checked_adversary,
    checked_learner,
)


class State(NamedTuple):
    """A run between two episodes. Only `episode` and `memory` are meant to be read.

    Attributes:
        episode: how many have been played.
        memory: the adversary's.
    """

    key: Array
    episode: Int[Array, ""]
    learner: Any
    memory: Any
    constants: dict[str, Array]
    metrics: Any = None  # on continuous states, what is kept of the last episode
    origin: Origin | None = None


class Sums(NamedTuple):
    """Sums over some episodes, whose regret is `learner_loss - game.best_loss(losses)`.

    Attributes:
        learner_loss: the expected loss of the policies that were played.
        losses: the adversary's tables.
    """

    learner_loss: Float[Array, ""]
    losses: Float[Array, "H S A"] | Float[Array, "H d"]


class Outcome(NamedTuple):
    """What `simulate` returns. Its curves are sums up to evenly spaced episodes, the last being T.

    Attributes:
        regret: `learner_loss - best_loss`.
        learner_loss: the expected loss of the policies that were played.
        best_loss: that of the best fixed policy for the episodes so far.
        final_policy: without any exploration mixed in; None on continuous states.
        memory: the adversary's last, if it has one.
    """

    regret: Float[Array, "records"]
    learner_loss: Float[Array, "records"]
    best_loss: Float[Array, "records"]
    final_policy: Float[Array, "H S A"] | None
    memory: Any


class _Settings(Options):
    episodes: Count
    records: Count = 1
    feedback: Kind = "mean"


class Game:
    """One run in pieces, for a loop of your own: `init`, and then `step` or `advance`.

    Args:
        mdp: a finite or continuous MDP.
        learner: one learner, without sweeps.
        adversary: one adversary, or a function `(episode, key, policy)`; `Fixed()` by default.
        episodes: the length T of the run, from which the learner's constants follow.
        feedback: "mean", "sampled" or "bernoulli".
    """

    def __init__(
        self,
        mdp: MDP | ContinuousMDP,
        learner: Learner,
        adversary: Any = None,
        *,
        episodes: int,
        feedback: Kind = "mean",
    ) -> None:
        if not isinstance(mdp, MDP | ContinuousMDP):
            raise InputError(f"mdp is a {type(mdp).__name__}; wrap arrays in dilated_jax.MDP")
        settings = _Settings(episodes=episodes, feedback=feedback)
        if settings.episodes > limits.MOST_EPISODES:
            raise InputError(f"episodes = {episodes}: should be at most {limits.MOST_EPISODES}")
        self.episodes, needs = settings.episodes, needs_of(checked_learner(learner))
        adversary = checked_adversary(Fixed() if adversary is None else adversary)
        name = getattr(adversary, "name", None) or type(adversary).__name__
        with jax.ensure_compile_time_eval():
            mdp, shown = arrange(settings.feedback, mdp, {name: adversary})
            self._world: Any = (FiniteWorld if isinstance(mdp, MDP) else ContinuousWorld)(
                mdp, shown
            )
            environment = as_arrays(self._world.environment())
            self.problem = Problem.from_mdp(mdp, self.episodes, needs)
        if runs_on_host(learner, self.problem):
            raise InputError(
                "on continuous states this learner recurses in Python, and cannot be traced; "
                "use run or Agent for it"
            )
        opponent = Opponent(adversary, adversary.prepare(mdp, self.episodes))
        opponent = opponent.with_stable_dtypes(self.problem)
        opponent = opponent._replace(data=as_arrays(opponent.data))
        self._match = Match(environment, Player(learner, self.problem), opponent)
        self._origin = Origin.of(mdp, self.problem, learner, opponent)

    def init(self, key: Array, constants: Mapping[str, Any] | None = None) -> State:
        """The state before the first episode. `constants` are as for `simulate`."""
        return unchecked(self._init)(self._match.arrays, _threefry(key), *self._resolved(constants))

    def step(self, state: State, _: Any = None) -> tuple[State, Episode]:
        """Play one episode. The second argument is for `lax.scan`, and is not used."""

        def step(arrays: Any, state: State) -> tuple[State, Episode]:
            keys = EpisodeKeys(state.episode, state.key)
            with plain_vmap(True):  # the barriers that serve the lanes would only cost here
                run, _, episode = self._playing(arrays, state).episode(_run(state), keys)
            return _after(state, run, 1), episode

        return unchecked(step)(self._match.arrays, self._checked(state))

    def advance(self, state: State, episodes: int | Int[Array, ""]) -> tuple[State, Sums]:
        """Play so many episodes, at full speed under `vmap`. The count may be traced.

        Returns the next state, and the sums over these episodes alone.
        """
        if not isinstance(episodes, jax.core.Tracer):
            episodes = _Settings(episodes=cast(int, episodes)).episodes if np.any(episodes) else 0
        elif episodes.shape or not jnp.issubdtype(episodes.dtype, jnp.integer):
            raise InputError("episodes should be one whole number")
        return self._advance(self._match.arrays, self._checked(state), episodes)

    def policy(self, state: State) -> Any:
        """The learner's policy, without any exploration mixed in.

        It is a table `[H, S, A]`, or on continuous states a function `(h, x) -> [A]`.
        """
        player = self._playing(self._match.arrays, self._checked(state)).player
        if not self.problem.states:
            return player.policy(state.learner)
        return unchecked(player.report)(state.learner)["final_policy"]

    def best_loss(self, losses: Float[Array, "H S A"] | Float[Array, "H d"]) -> Float[Array, ""]:
        """The least expected loss of any policy; on continuous states, an estimate of it."""
        return unchecked(self._best_loss)(self._match.arrays, losses)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_advance"}

    def _resolved(self, given: Mapping[str, Any] | None) -> tuple[dict[str, Array], Constants]:
        given = dict(given or {})
        constants = resolve_with(self._match.player.learner, self.problem, given)
        return {name: jnp.asarray(value, float) for name, value in given.items()}, constants

    def _init(self, arrays: Any, key: Array, given: dict, constants: Constants) -> State:
        match = self._playing(arrays, State(key, jnp.int32(0), None, None, given))
        run = match._replace(player=match.player.with_stable_dtypes(constants)).start(
            constants, key
        )
        return State(key, jnp.int32(0), run.learner, run.memory, given, run.metrics, self._origin)

    def _playing(self, arrays: Any, state: State) -> Match:
        match = self._match.with_arrays(arrays)
        learner = overridden(match.player.learner, state.constants)
        return match._replace(player=match.player._replace(learner=learner, spec=state.learner))

    def _checked(self, state: State) -> State:
        if not isinstance(state, State):
            raise InputError(f"state is a {type(state).__name__}; give what Game.init returned")
        if jnp.shape(state.episode):
            raise InputError("state is a batch; use jax.vmap for many")
        if state.origin is not None:
            self._origin.check(state.origin, state.learner)
        return state

    def _best_loss(self, arrays: Any, losses: Array) -> Float[Array, ""]:
        world, player, _ = self._match.with_arrays(arrays)
        if not self.problem.states:
            return self._world.comparator_losses(losses).mean()
        return world.least_loss(losses, player.problem.available)

    def _batched(self, function: Callable, counts: Any, arrays: Any, state: State) -> Any:
        """`function(counts, arrays, state)`, which a user's `vmap`s take in tiles of lanes."""
        match = self._playing(arrays, state)
        built_in = isinstance(match.player.learner, BuiltinLearner)
        constants = getattr(state.learner, "constants", None) if built_in else None
        run = functools.partial(_run, state)
        lanes = match.best_lanes(match.bytes_per_run(run, constants), run)
        return in_tiles(function, lanes, counts, arrays, state)

    @functools.cached_property
    def _advance(self) -> Callable[[Any, State, Any], tuple[State, Sums]]:
        def play(counts: tuple[Array, Array], arrays: Any, state: State) -> tuple[Run, Sums]:
            match, (first, last) = self._playing(arrays, state), counts
            carry = match.advance(match.with_sums(_run(state)), state.key, first, last)
            return carry.run._replace(held=None), _sums(match, carry, last - first)

        def advance(arrays: Any, state: State, episodes: Array) -> tuple[State, Sums]:
            episodes = jnp.maximum(episodes, 0).astype(jnp.int32)
            counts = state.episode, state.episode + episodes
            run, sums = self._batched(play, counts, arrays, state)
            return _after(state, run, episodes), sums

        return jax.jit(unchecked(advance))

    def _simulate(self, arrays: Any, ends: Array, *start: Any) -> Outcome:
        def play(_: tuple, arrays: Any, state: State) -> Outcome:
            match = self._playing(arrays, state)

            def record(carry: Carry, span: Any) -> tuple[Carry, tuple[Array, Array]]:
                carry = match.advance(carry, state.key, *span)
                played, losses = _sums(match, carry, span[1])
                return carry, (played, self._best_loss(arrays, losses))

            spans = jnp.append(jnp.int32(0), ends[:-1]), ends
            carry, curves = lax.scan(record, match.with_sums(_run(state)), spans)
            played, best = curves
            policy = match.player.report(carry.run.learner).get("final_policy")
            return Outcome(played - best, played, best, policy, carry.run.memory)

        return self._batched(play, (), arrays, self._init(arrays, *start))


def simulate(
    key: Array,
    mdp: MDP | ContinuousMDP,
    learner: Learner,
    adversary: Any = None,
    *,
    episodes: int,
    records: int = 100,
    constants: Mapping[str, Any] | None = None,
    feedback: Kind = "mean",
) -> Outcome:
    """One run, as a pure function. Under `jit` and `vmap` it is as fast as `run` on one device.

    With `jax.random.key(n)` it is seed n of `run`, up to rounding. It cannot stop to report: a
    policy that is no distribution, or a loss outside [0, 1], makes the curves NaN.

    Args:
        key: a JAX random key.
        mdp: a finite or continuous MDP.
        learner: one learner, without sweeps.
        adversary: one adversary, or a function `(episode, key, policy)`; `Fixed()` by default.
        episodes: the length T of the run.
        records: the number of points on each curve, or T if that is less.
        constants: values for the learner's real-valued options, which may be traced.
        feedback: "mean", "sampled" or "bernoulli".
    """
    settings = _Settings(episodes=episodes, records=records, feedback=feedback)
    game = Game(mdp, learner, adversary, episodes=episodes, feedback=feedback)
    ends = record_ends(settings.episodes, settings.records).astype(np.int32)
    (given, resolved), (_, player, opponent) = game._resolved(constants), game._match
    arguments = game._match.arrays, ends, _threefry(key), given, resolved
    function = unchecked(game._simulate)
    if reuse.at_top_level():
        player = player._replace(learner=overridden(learner, given))
        recipe = Learners().identify(player, resolved)[1], of_adversary(opponent, game.problem)
        function = reuse.compiled(jax.jit(function), arguments, ("simulate", *recipe, of_mdp(mdp)))
    elif needs_no_trace(mdp, learner, opponent.adversary) and not is_traced(
        (learner, arguments[0])
    ):
        # So that a `vmap` without `jit` compiles once too. Users' code may close over tracers.
        recipe = Learners().identify(player, resolved)[1], of_adversary(opponent, game.problem)
        function = reuse.kept(("simulate", *recipe), functools.partial(jax.jit, function))
    return function(*arguments)


def record_ends(episodes: int, records: int) -> Int[np.ndarray, "records"]:
    records = min(records, episodes)
    return np.arange(1, records + 1) * episodes // records


def _run(state: State) -> Run:
    return Run(state.learner, state.memory, state.metrics or {})


def _after(state: State, run: Run, episodes: Any) -> State:
    changed = {"learner": run.learner, "memory": run.memory, "metrics": run.metrics}
    return state._replace(episode=state.episode + episodes, **changed)


def _sums(match: Match, carry: Carry, episodes: Array) -> Sums:
    fixed = match.fixed_losses
    losses = carry.sums["losses"] if fixed is None else episodes.astype(float) * fixed
    return Sums(carry.sums["learner_loss"], losses)


def _threefry(key: Any) -> Array:
    """Any single key, typed or raw, as one of the generator that the episodes use."""
    if getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(key)
    if not jax.dtypes.issubdtype(getattr(key, "dtype", int), jax.dtypes.prng_key) or key.shape:
        raise InputError("key should be one key, such as jax.random.key(0); use jax.vmap for many")
    if jax.random.key_impl(key) == "threefry2x32":
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")
