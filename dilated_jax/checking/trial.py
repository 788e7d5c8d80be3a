"""One learner's methods as pure functions of arrays, whose faults name the user's code."""

import contextlib
import inspect
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dilated_jax.checking.purity import global_generators, surroundings
from dilated_jax.errors import InputError
from dilated_jax.learners import Problem, Trajectory
from dilated_jax.learners.builtin import BuiltinLearner, Constants
from dilated_jax.options import is_ours
from dilated_jax.simulation.players import blank_trajectory
from dilated_jax.simulation.state_spec import cast, stable_spec

PURE = "keep all that changes in the state, and draw random numbers from `key`"
UNTRACEABLE = jax.errors.JAXTypeError, jax.errors.JAXIndexError


class Fault(InputError):
    """An error that already names its method."""


class Trial:
    def __init__(self, learner: Any) -> None:
        self.learner = learner
        self.like: Any = None  # the shapes and types at which the state settles
        self.own: dict[str, Any] = {
            name: function
            for name, member in inspect.getmembers_static(type(learner))
            if inspect.isfunction(function := getattr(member, "__wrapped__", member))
            and not (is_ours(function) or name.startswith("__"))
            and not function.__module__.startswith("pydantic")
        }

    def name(self, method: str) -> str:
        """A method that a subclass has inherited is as good as the parts that it has replaced."""
        name = f"{type(self.learner).__name__}.{method}"
        inherited = isinstance(self.learner, BuiltinLearner) and method not in self.own
        return f"{name}, with your {' and '.join(self.own)}," if inherited and self.own else name

    @contextlib.contextmanager
    def blamed(self, method: str) -> Iterator[None]:
        generators = global_generators()
        try:
            yield
            if generators != global_generators():
                raise InputError(f"it draws from a global random generator; {PURE}")
        except Fault:
            raise
        except Exception as error:
            codes = {function.__code__: name for name, function in self.own.items()}
            frames = traceback.walk_tb(error.__traceback__)
            inside = dict.fromkeys(codes[f.f_code] for f, _ in frames if f.f_code in codes)
            where = ", in ".join(map(self.name, inside or [method])).rstrip(",")
            reason = str(error).partition("\n")[0]
            if not isinstance(error, InputError):
                reason = f"{type(error).__name__}: {reason}"
            if isinstance(error, UNTRACEABLE):
                reason += " Use jax.numpy on traced values, and jnp.where or lax.cond for `if`."
            raise Fault(f"{where}: {reason}") from error

    def init(self, problem: Problem, constants: Constants, key: Array) -> Any:
        with self.blamed("init"):
            if isinstance(self.learner, BuiltinLearner) and "init" not in self.own:
                state = self.learner.start(problem, constants, key)
            else:
                state = self.learner.init(problem, key)
            return cast(self._arrays(problem, state), self.like)

    def policy(self, problem: Problem, state: Any, places: Array) -> Array:
        """The whole table; or, on continuous states, the rows `[H, A]` at the `places`."""
        with self.blamed("policy"):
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

    def update(
        self, problem: Problem, state: Any, trajectory: Trajectory, key: Array, episode: Array
    ) -> Any:
        with self.blamed("update"):
            result = self.learner.update(problem, state, trajectory, episode, key)
            if type(result) is not tuple or len(result) != 2:
                raise InputError("it must return a pair, such as (state, None)")
            return cast(self._arrays(problem, result[0]), self.like)

    def _arrays(self, problem: Problem, state: Any) -> Any:
        if isinstance(self.learner, BuiltinLearner) and self.learner.runs_on_host(problem):
            return state
        for path, leaf in jax.tree.leaves_with_path(state):
            try:
                jax.typeof(leaf)
            except TypeError:
                where = f"state{jax.tree_util.keystr(path)} is a {type(leaf).__name__}"
                raise InputError(f"{where}; a state holds arrays, in tuples or dicts") from None
        return state

    def trace(self, problem: Problem, constants: Constants) -> None:
        """Find `like`, and check all that can be seen without computing."""
        first = problem, constants, jax.random.key(0)
        episode = blank_trajectory(problem), jax.random.key(0), jnp.int32(0)
        self.like = stable_spec(
            type(self.learner).__name__,
            lambda: _anew(self.init)(*first),
            lambda state: _anew(self.update)(problem, state, *episode),
        )
        now = problem, self.like
        self._check_purity(init=first, policy=(*now, episode[0].states), update=(*now, *episode))

    def _check_purity(self, **calls: tuple) -> None:
        """Trace each method twice. The first round may fill a cache; the second changes nothing."""
        programs: dict[str, str] = {}
        for method, arguments in [*calls.items()] * 2:
            before = surroundings(self.learner, self.own.values())
            program, name = (
                _anew(getattr(self, method)).lower(*arguments).as_text(),
                self.name(method),
            )
            after = surroundings(self.learner, self.own.values())
            changed = [key for key in after if before.get(key) != after[key]]
            if method in programs and changed:
                raise InputError(f"{name} is not pure: it changes {changed[0]}; {PURE}")
            if programs.setdefault(method, program) != program:
                raise InputError(
                    f"{name} is not pure: a second call computes another thing; {PURE}"
                )


def _anew(function: Callable[..., Any]) -> jax.stages.Wrapped:
    """Jitted, but with no trace in JAX's cache."""
    return jax.jit(lambda *arguments: function(*arguments))
