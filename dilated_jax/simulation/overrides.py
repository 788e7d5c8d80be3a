"""A learner's options, replaced by values that may be traced."""

from typing import Any

import jax
import numpy as np

from dilated_jax.errors import InputError, unknown
from dilated_jax.learners import Problem
from dilated_jax.learners.builtin import BuiltinLearner, Constants
from dilated_jax.learners.derived import overridden
from dilated_jax.learners.problem import as_arrays
from dilated_jax.pytree_options import is_traced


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
