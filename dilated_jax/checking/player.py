"""The `Player` of `check_learner`: it traces each method by itself, and its errors name it."""

import contextlib
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dilated_jax.checking.purity import global_generators, surroundings, users_methods
from dilated_jax.errors import InputError
from dilated_jax.learners import Trajectory
from dilated_jax.learners.builtin import BuiltinLearner, Constants, runs_on_host
from dilated_jax.simulation.players import EpisodeKeys, Player, blank_keys, blank_trajectory
from dilated_jax.simulation.state_spec import cast

PURE = "keep all that changes in the state, and draw random numbers from `key`"
UNTRACEABLE = jax.errors.JAXTypeError, jax.errors.JAXIndexError


class Fault(InputError):
    """An error that already names its method."""


class CheckedPlayer(Player):
    def name(self, method: str) -> str:
        """A method that a subclass has inherited is as good as the parts that it has replaced."""
        name, own = f"{type(self.learner).__name__}.{method}", users_methods(type(self.learner))
        inherited = isinstance(self.learner, BuiltinLearner) and method not in own
        return f"{name}, with your {' and '.join(own)}," if inherited and own else name

    @contextlib.contextmanager
    def error_context(self, method: str) -> Iterator[None]:
        generators = global_generators()
        try:
            yield
            if generators != global_generators():
                raise InputError(f"it draws from a global random generator; {PURE}")
        except Fault:
            raise
        except Exception as error:
            codes = {f.__code__: name for name, f in users_methods(type(self.learner)).items()}
            frames = traceback.walk_tb(error.__traceback__)
            inside = dict.fromkeys(codes[f.f_code] for f, _ in frames if f.f_code in codes)
            where = ", in ".join(map(self.name, inside or [method])).rstrip(",")
            reason = str(error).partition("\n")[0].replace(f"the learner's {method}", "it")
            if not isinstance(error, InputError):
                reason = f"{type(error).__name__}: {reason}"
            if isinstance(error, UNTRACEABLE):
                reason += " Use jax.numpy on traced values, and jnp.where or lax.cond for `if`."
            raise Fault(f"{where}: {reason}") from error

    def start(self, constants: Constants, seed: Array) -> Any:
        with self.error_context("init"):
            return self._arrays(super().start(constants, seed))

    def update(self, state: Any, trajectory: Trajectory, keys: EpisodeKeys) -> tuple[Any, None]:
        with self.error_context("update"):
            return self._arrays(super().update(state, trajectory, keys)[0]), None

    def holds(self, state: Any) -> Array | None:
        with self.error_context("holds"):
            return super().holds(state)

    def rows(self, state: Any, places: Array) -> Array:
        """The policy as it was given: the table, or its rows `[H, A]` at continuous `places`."""
        problem, state = self.problem, cast(state, self.spec)
        with self.error_context("policy"):
            before = jax.tree.leaves(state)
            policy = self.learner.policy(problem, state)
            if list(map(id, before)) != list(map(id, jax.tree.leaves(state))):
                raise InputError("it changes the state, which only update may do")
            if callable(policy) == bool(problem.states):
                raise InputError(
                    "it must return a table on a finite MDP, and a function (h, x) on a "
                    "continuous one; pass check_learner an mdp of the kind that you mean"
                )
            if not problem.states:
                policy = [policy(jnp.int32(h), x) for h, x in enumerate(places)]
            policy = jnp.asarray(policy, float)
            found = policy.shape if problem.states else policy.shape[1:]
            if found != (wanted := problem.shape if problem.states else (problem.actions,)):
                raise InputError(f"its shape is {found}; it must be {wanted}")
            return policy

    def traced(self, constants: Constants) -> "CheckedPlayer":
        """With its `spec`, once all is checked that can be seen without computing."""
        try:
            player: Any = self.with_stable_dtypes(constants)
        except InputError as error:
            message = str(error).replace("the learner's", f"{type(self.learner).__name__}'s")
            raise InputError(message) from error.__cause__
        keys, trajectory = blank_keys(), blank_trajectory(self.problem, self.learner)
        state = jax.eval_shape(player.start, constants, keys.seed)
        self._check_purity(
            init=(player.start, constants, keys.seed),
            policy=(player.rows, state, trajectory.states),
            update=(player.update, state, trajectory, keys),
            holds=(player.holds, state),
        )
        return player

    def _check_purity(self, **calls: tuple) -> None:
        """Trace each method twice. The first round may fill a cache; the second changes nothing."""
        programs: dict[str, str] = {}
        for method, call in [*calls.items()] * 2:
            before, program = surroundings(self.learner), _lowered(*call)
            after, name = surroundings(self.learner), self.name(method)
            changed = [key for key in after if before.get(key) != after[key]]
            if method in programs and changed:
                raise InputError(f"{name} is not pure: it changes {changed[0]}; {PURE}")
            if programs.setdefault(method, program) != program:
                raise InputError(
                    f"{name} is not pure: a second call computes another thing; {PURE}"
                )

    def _arrays(self, state: Any) -> Any:
        if runs_on_host(self.learner, self.problem):
            return state
        for path, leaf in jax.tree.leaves_with_path(state):
            try:
                jax.typeof(leaf)
            except TypeError:
                where = f"state{jax.tree_util.keystr(path)} is a {type(leaf).__name__}"
                raise InputError(f"{where}; a state holds arrays, in tuples or dicts") from None
        return state


def _lowered(function: Callable[..., Any], *arguments: Any) -> str:
    """From a new trace, not one in JAX's cache."""
    return jax.jit(lambda *x: function(*x)).lower(*arguments).as_text()
