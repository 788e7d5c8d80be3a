"""A copy of a learner with other options, and with what a user's class derives from them."""

import contextlib
import copy
import inspect
import warnings
from typing import Any

from dilated_jax.pytree_options import PytreeOptions, cached_properties, comparable, is_traced


def overridden(learner: Any, values: dict[str, Any]) -> Any:
    """The `values` are not validated, and may be traced."""
    if not values and not is_traced(learner):
        return learner
    if isinstance(learner, tuple):
        return learner._replace(**values)  # type: ignore[attr-defined]
    other = copy.copy(learner)
    for name, value in values.items():
        object.__setattr__(other, name, value)
    _warn_of_set_up(other, set(values))
    if isinstance(other, PytreeOptions):
        other.model_fields_set.update(values)
    cached = cached_properties(type(other)) - values.keys()
    held = cached & getattr(other, "__dict__", {}).keys()
    for name in held:
        del vars(other)[name]
    if (
        isinstance(other, PytreeOptions)
        and other.__pydantic_private__
        and _derives_from(other, values)
    ):
        # Only what differs, so that what the user has set by hand survives where it can.
        old, new = _derived(learner), _derived(other)
        moved = (k for k in new if k not in old or comparable(new[k]) != comparable(old[k]))
        other.__pydantic_private__.update({name: new[name] for name in moved})
    # Now, since a value that is first made within a trace cannot leave it.
    for name in cached if is_traced((learner, values)) else held:
        with contextlib.suppress(TypeError):  # it needs an option that only the parts see resolved
            getattr(other, name)
    return other


def _derived(learner: PytreeOptions, without: Any = ()) -> dict[str, Any]:
    """The private attributes, as `model_post_init` makes them from nothing."""
    blank = copy.copy(learner)
    object.__setattr__(blank, "__pydantic_private__", None)
    for name in (*without, *cached_properties(type(blank))):
        vars(blank).pop(name, None)
    blank.model_post_init(None)
    return blank.__pydantic_private__ or {}


def _derives_from(learner: PytreeOptions, options: Any) -> bool:
    try:
        _derived(learner, without=options)
    except (AttributeError, KeyError):
        return True
    return False


def _warn_of_set_up(learner: Any, changed: set[str]) -> None:
    """A constructor or validator cannot run again: options may be traced, or set by hand since."""
    cls = type(learner)
    if isinstance(learner, PytreeOptions):
        methods = ["__init__"] * (cls.__init__ is not PytreeOptions.__init__)
        methods += cls.__pydantic_decorators__.model_validators
        stale = "what it derives"
    else:
        given = inspect.signature(cls.__init__).parameters.keys()
        held = getattr(learner, "__dict__", {}).keys() - cached_properties(cls)
        stale = ", ".join(sorted(held - given - changed))
        methods = ["__init__"] if stale and given & changed else []
    if methods and changed:
        warnings.warn(
            f"{cls.__name__}.{methods[0]} does not run again for each value of "
            f"{', '.join(sorted(changed))}, so {stale} stays as it is; use a property for "
            "what should follow",
            stacklevel=2,
        )
