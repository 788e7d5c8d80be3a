"""The one rule for "the same computation", by which runs share a batch, a program or a folder.

Our own code is known by its class and options. Users' code may read anything, so it is known by
what it traces to, with its constants. Code that calls back into Python is like nothing else.
"""

import contextlib
import copy
import hashlib
import inspect
import sys
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from dilated_jax.batching.lanes import plain_vmap, uses_references
from dilated_jax.errors import InputError
from dilated_jax.learners import Problem
from dilated_jax.learners.builtin import BuiltinLearner, Constants, needs_of, runs_on_host
from dilated_jax.learners.problem import as_arrays
from dilated_jax.mdps import MDP, ContinuousMDP
from dilated_jax.options import is_ours
from dilated_jax.pytree_options import comparable, is_traced
from dilated_jax.simulation.players import (
    EpisodeKeys,
    Opponent,
    Player,
    blank_keys,
    blank_tables,
    blank_trajectory,
    is_builtin,
)

TRACED_FOLDERS = ("batching", "kernels", "adversaries", "learners", "simulation", "execution")
PLAIN = (str, int, float, bool, type(None))


class Computation(NamedTuple):
    """Equal only if the code computes the same from the same arguments."""

    name: Any = None  # all that there is to know, but for the trace
    trace: str = ""  # a digest, for users' code
    doubt: object = None  # something unique, where the trace does not tell all


def traced(function: Callable[[Any, Any], Any], shared: Any, own: Any, name: Any) -> Computation:
    """Of `function(shared, own)`, in a batch over `own`: code may have its own rules for that."""
    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((2, *x.shape), x.dtype), own)
    with _constants_in_the_text(), plain_vmap(True):
        program = jax.jit(jax.vmap(function, (None, 0)), keep_unused=True).trace(shared, batch)
        if uses_references(program.jaxpr):
            program = jax.jit(function, keep_unused=True).trace(shared, own)
        text = program.lower().as_text()
    # The text leaves out a Python callback, and any constant that JAX still passes as an argument.
    doubt = object() if "callback" in text or "jax.const" in text else None
    return Computation(name, hashlib.sha256(text.encode()).hexdigest()[:32], doubt)


def needs_no_trace(mdp: MDP | ContinuousMDP, learner: Any, adversary: Any) -> bool:
    known = _is_known_by_its_class(adversary) and _is_known_by_its_options(learner)
    return isinstance(mdp, MDP) and known


def of_adversary(opponent: Opponent, problem: Problem) -> Computation:
    if _is_known_by_its_class(opponent.adversary):
        return Computation(type(opponent.adversary))  # its options are all in its data

    def play(shared: Any, own: Any) -> Any:
        (data, episode), (seed, memory, (policy, occupancy), trajectory) = shared, own
        placed, keys = opponent._replace(data=data), EpisodeKeys(episode, seed)
        following = placed.update(memory, policy, occupancy, trajectory, keys)
        return placed.start(seed), placed.losses(memory, policy, occupancy, keys), following

    episode, seed = blank_keys()
    own = seed, opponent.spec, blank_tables(problem), blank_trajectory(problem)
    shared = as_arrays(opponent.data), episode
    return traced(play, shared, own, jax.tree.structure(opponent.spec))


def of_mdp(mdp: MDP | ContinuousMDP) -> Computation:
    if isinstance(mdp, MDP):
        return Computation()  # it has arrays alone

    def move(h: Any, own: Any) -> Any:
        key, state, action = own
        return mdp.start(key), mdp.features(h, state), mdp.step(key, h, state, action)

    key, zero = jax.random.key(0), jnp.int32(0)
    return traced(move, zero, (key, jax.eval_shape(mdp.start, key), zero), None)


class Learners:
    """Identifies an experiment's learners, and traces no more of them than it must."""

    def __init__(self) -> None:
        self._first: dict[Hashable, tuple[Player, Computation]] = {}
        self._shared: dict[Hashable, bool] = {}

    def identify(self, player: Player, constants: Constants) -> tuple[Player, Computation]:
        """The player with stable dtypes, and what it computes from its constants."""
        learner = player.learner
        if is_traced(learner):
            raise InputError("its options are traced; under jit and vmap use simulate, not run")
        name = needs_of(learner), jax.tree.structure(constants)
        if _is_known_by_its_options(learner):
            unseen = {"name", "preset", *vars(constants)}
            options = [value for option, value in learner if option not in unseen]
            return player, Computation((*name, type(learner), *options))
        if runs_on_host(learner, player.problem):
            return player, Computation(trace="none", doubt=object())
        if not isinstance(learner, BuiltinLearner):
            return _trace(player, constants, name)
        # A subclass is swept over many values that it never reads, but gets as constants. If it
        # computes the same with those options hidden, one trace serves all of their values.
        blind = _hiding(learner, constants)
        held = jax.tree.structure(blind), comparable(jax.tree.leaves(blind))
        key = name, held, frozenset(learner.model_fields_set)
        if key not in self._first:
            return self._first.setdefault(key, _trace(player, constants, name))
        first, computation = self._first[key]
        if key not in self._shared:
            try:
                found = _trace(player._replace(learner=blind), constants, name)[1]
            except Exception:  # it reads one of them
                found = None
            self._shared[key] = found == computation
        if self._shared[key]:
            return first._replace(learner=learner), computation
        return _trace(player, constants, name)


class _Hidden:
    """In place of a number. Any use of it is an error."""

    def _refuse(self, *_: Any) -> Any:
        raise TypeError("a hidden option was read")

    __bool__ = __eq__ = __repr__ = _refuse
    __hash__ = None  # type: ignore[assignment]


_HIDDEN = _Hidden()


def _hiding(learner: BuiltinLearner, constants: Constants) -> BuiltinLearner:
    blind = copy.copy(learner)
    reals = {name for name, value in learner if type(value) is float}
    vars(blind).update(dict.fromkeys(reals & vars(constants).keys(), _HIDDEN))
    return blind


def _trace(player: Player, constants: Constants, name: Hashable) -> tuple[Player, Computation]:
    constants, problem = as_arrays(constants), player.problem
    player, (episode, seed) = player.with_stable_dtypes(constants), blank_keys()
    state = jax.eval_shape(player.start, constants, seed)

    def play(shared: Any, own: Any) -> Any:
        (problem, episode), (constants, seed, state, trajectory) = shared, own
        one = player._replace(problem=problem)
        policy = one.policy(state)
        if not problem.states:
            policy = policy(trajectory.actions[0], trajectory.states[0])
        following = one.update(state, trajectory, EpisodeKeys(episode, seed))
        return one.start(constants, seed), policy, following, one.report(state)

    own = constants, seed, state, blank_trajectory(problem, player.learner)
    return player, traced(play, (problem, episode), own, (name, _layout(state)))


def _layout(state: Any) -> tuple[str, ...]:
    """Checkpoints name a state's arrays."""
    return tuple(jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(state))


def _is_known_by_its_class(adversary: Any) -> bool:
    return is_builtin(adversary) and _unpatched(type(adversary))


def _is_known_by_its_options(learner: Any) -> bool:
    ours = isinstance(learner, BuiltinLearner) and _unpatched(type(learner))
    return ours and all(type(value) in PLAIN for _, value in learner)


def _unpatched(cls: type) -> bool:
    """Whether this is a class of ours into which no user has put a method."""
    members = (member for base in filter(is_ours, cls.__mro__) for member in vars(base).values())
    theirs = (f for f in members if inspect.isfunction(f) and not is_ours(f))
    return is_ours(cls) and all(f.__module__.startswith("pydantic") for f in theirs)


@contextlib.contextmanager
def _constants_in_the_text() -> Iterator[None]:
    """Later versions of JAX keep all but the smallest constants out of a program."""
    option = "jax_embedded_constants_max_bytes"
    with contextlib.ExitStack() as stack:
        if option in jax.config.values:
            stack.callback(jax.config.update, option, jax.config.values[option])
            jax.config.update(option, 2**31 - 1)
        yield


def our_code() -> Iterator[Hashable]:
    """The package's functions and numbers as they are now: they may be patched or reloaded."""
    folders = tuple(f"dilated_jax.{name}." for name in TRACED_FOLDERS)
    for name in sorted(name for name in list(sys.modules) if name.startswith(folders)):
        for value in vars(sys.modules[name]).values():
            is_our_class = isinstance(value, type) and is_ours(value)
            for member in vars(value).values() if is_our_class else [value]:
                if inspect.isfunction(member):
                    yield member, id(member.__code__)
                elif isinstance(member, int | float) and not is_our_class:
                    yield member
