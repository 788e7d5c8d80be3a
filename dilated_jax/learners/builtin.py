"""What the built-in learners share: options that sweep, presets, and traced constants."""

import itertools
import math
from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dilated_jax.errors import InputError, unknown
from dilated_jax.learners.derived import overridden
from dilated_jax.learners.interface import Learner, Trajectory
from dilated_jax.learners.problem import Problem, as_arrays
from dilated_jax.limits import MOST_COUNTED
from dilated_jax.options import Sweepable
from dilated_jax.pytree_options import PytreeOptions, is_traced


@jax.tree_util.register_pytree_with_keys_class
class Constants(SimpleNamespace):
    """Resolved constants. Floats are traced, so they sweep in one program; integers set shapes."""

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        sizes = {name: value for name, value in vars(self).items() if type(value) is int}
        names = tuple(sorted(vars(self).keys() - sizes.keys()))
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names]
        return leaves, (names, tuple(sorted(sizes.items())))

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: list) -> Self:
        return cls(**dict(zip(static[0], leaves, strict=True)), **dict(static[1]))


class BuiltinLearner(PytreeOptions):
    """A learner with presets. A constant left as None takes its preset's value."""

    kind: ClassVar[str]
    can_sweep = True
    handles_continuous_states: ClassVar[bool] = False
    reads_episodes: ClassVar[bool] = False  # whether compiled code reads `problem.episodes`
    name: str | None = None
    """The label in results and plots; the learner's kind by default."""
    preset: Sweepable[Literal["paper", "practical"]] = "practical"
    """Whose values the options that are left as None take: the theorem's, or ones tuned for
    practice."""

    def sweeps(self) -> dict[str, tuple]:
        return {k: v for k, v in self if isinstance(v, tuple) and k != "exploratory_policy"}

    def expand(self) -> list[Self]:
        """One learner for each combination of swept values."""
        sweeps = self.sweeps()
        points = (dict(zip(sweeps, p, strict=True)) for p in itertools.product(*sweeps.values()))
        return [overridden(self, point) for point in points]

    if not TYPE_CHECKING:
        needs: ClassVar  # so that a subclass may simply assign it

    @property
    def needs(self) -> tuple[str, ...]:
        """What it must be given beyond the sizes. A subclass's "losses" adds to its base's."""
        return ()

    def given(self, **defaults: Any) -> dict[str, Any]:
        """`defaults`, with the user's values in their place where there are any."""
        return {k: v if getattr(self, k) is None else getattr(self, k) for k, v in defaults.items()}

    def constants(self, problem: Problem) -> Constants:
        return Constants()

    def resolve(self, problem: Problem) -> Constants:
        """The constants, once it is clear that this learner can run on `problem`."""
        if self.sweeps():
            raise InputError(f"{', '.join(self.sweeps())} is a sweep; give a single value here")
        for name in self.real_options():
            if shape := getattr(getattr(self, name), "shape", ()):
                raise InputError(f"{name} has shape {shape}; use jax.vmap over a stacked learner")
        if not problem.states and not self.handles_continuous_states:
            raise InputError(
                "the states are continuous; use linear_predictive, lsvi_ucb, linear_q or linear_mdp"
            )
        for need in needs_of(self):
            if not problem.holds(need):
                raise InputError(f"the problem lacks {need}; use Problem.from_mdp with `needs`")
        constants, most = self.constants(problem), MOST_COUNTED // problem.horizon
        if getattr(constants, "share_layers", False) and problem.episodes > most:
            raise InputError(
                f"counts pooled over {problem.horizon} layers allow at most {most} episodes; "
                "use fewer, or set share_layers = false"
            )
        return constants

    def start(self, problem: Problem, constants: Constants, key: Array) -> Any:
        """`init`, for constants that may be traced."""
        raise NotImplementedError

    def init(self, problem: Problem, key: Array) -> Any:
        """The state before the first episode."""
        return self.start(problem, as_arrays(self.resolve(problem)), key)

    def policy(self, problem: Problem, state: Any) -> Any:
        """The next episode's policy."""
        return state.policy

    def update(
        self, problem: Problem, state: Any, trajectory: Trajectory, episode: Array, key: Array
    ) -> tuple[Any, Any]:
        raise NotImplementedError

    def report(self, problem: Problem, state: Any) -> dict[str, Array]:
        """What the results keep of the final state."""
        return {"final_policy": state.policy} if problem.states else {}

    def workspace(self, problem: Problem, constants: Constants) -> int:
        """How many numbers one update needs beyond a few copies of the state."""
        return 0

    def runs_on_host(self, problem: Problem) -> bool:
        """Whether the state is a Python object, which JAX cannot compile."""
        return False


def _for_tracers_too(plain: Callable[..., Any], traced: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *x: (traced if any(isinstance(v, Array) for v in x) else plain)(*x)


# For the presets' formulas. Plain numbers stay Python's, in float64, as checkpoints hold them.
log = _for_tracers_too(math.log, jnp.log)
sqrt = _for_tracers_too(math.sqrt, jnp.sqrt)
minimum = _for_tracers_too(min, jnp.minimum)
maximum = _for_tracers_too(max, jnp.maximum)


def needs_of(learner: Any) -> frozenset[str]:
    """A subclass of ours that asks for the "losses" still gets what its bases need."""
    needs = getattr(learner, "needs", ())
    if isinstance(needs, str) or not isinstance(needs, Iterable):
        raise InputError(f'needs = {needs!r}; make it a tuple, such as ("features",)')
    if "losses" not in needs or not isinstance(learner, BuiltinLearner):
        return frozenset(needs)
    bases = (super(cls, learner) for cls in type(learner).__mro__)
    return frozenset(needs).union(*(getattr(base, "needs", ()) for base in bases))


def runs_on_host(learner: Learner, problem: Problem) -> bool:
    return isinstance(learner, BuiltinLearner) and learner.runs_on_host(problem)


def resolve_with(learner: Any, problem: Problem, values: dict[str, Any]) -> Constants:
    """The constants of a learner with these options, also those that its preset derives."""
    options = _real_options(learner)
    for name, value in values.items():
        if name not in options:
            raise unknown("real-valued option", name, options or ["none"])
        if np.shape(value):
            raise InputError(f"constants[{name!r}] should be one number; use jax.vmap for many")
    if not isinstance(learner, BuiltinLearner):
        return Constants()
    if plain := {k: v for k, v in values.items() if not is_traced(v)}:
        given = {k: v for k, v in learner if k in learner.model_fields_set}
        checked = type(learner)(**given | plain)
        values = values | {name: getattr(checked, name) for name in plain}
    learner = overridden(learner, values)
    try:
        with jax.ensure_compile_time_eval():
            return as_arrays(learner.resolve(problem))
    except jax.errors.JAXTypeError as error:
        traced = " or ".join(name for name, value in learner if is_traced(value))
        raise InputError(
            f"{type(learner).__name__} needs the value of {traced} to find its constants, so that "
            "cannot be traced; give a plain number, or use jax.numpy in the formulas"
        ) from error


def _real_options(learner: Any) -> list[str]:
    if isinstance(learner, BuiltinLearner):
        return learner.real_options()
    numbers = float | int | np.floating | jax.Array
    names = (name for name in dir(learner) if not name.startswith("_"))
    return [name for name in names if isinstance(getattr(learner, name, None), numbers)]
