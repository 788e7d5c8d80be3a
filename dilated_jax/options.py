"""Validated options, shared by the Python API and the experiment file."""

import functools
import inspect
import operator
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias, TypeVar, cast

import jax
import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, validate_call

from dilated_jax.errors import InputError, unknown


def _number(value: Any) -> Any:
    if _is_tracer(value):
        raise ValueError("it must be a plain number; give it from outside jit and vmap")
    if isinstance(value, bool):
        raise ValueError("should be a number")
    if isinstance(value, str):
        try:
            return float(value)
        except ValueError:
            raise ValueError("should be a number") from None
    return value.item() if getattr(value, "shape", None) == () else value


Number = BeforeValidator(_number)
Count = Annotated[int, Field(ge=1), Number]
Seed = Annotated[int, Field(ge=0, lt=2**32), Number]
Positive = Annotated[float, Field(gt=0), Number]
NonNegative = Annotated[float, Field(ge=0), Number]
Share = Annotated[float, Field(ge=0, le=1), Number]
OpenShare = Annotated[float, Field(gt=0, lt=1), Number]

Value = TypeVar("Value")
if TYPE_CHECKING:
    Sweepable: TypeAlias = Value | Sequence[Value] | np.number | np.ndarray | jax.Array
    """The type of a learner's option: one value, which may be traced, or a list to sweep."""
else:  # each value is validated by itself
    Sweepable = Annotated[Value, "sweepable"]


def plain_type(annotation: Any) -> Any:
    """Without the bounds and validators, which would fill a signature."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        return plain_type(arguments[0])
    if origin in (typing.Union, types.UnionType):
        return functools.reduce(operator.or_, map(plain_type, arguments))
    return list[plain_type(arguments[0])] if origin is list and arguments else annotation  # type: ignore[misc]


def canonical(name: object) -> str:
    """Names are matched whatever their letter case, with hyphens or spaces for underscores."""
    return str(name).strip().lower().replace("-", "_").replace(" ", "_")


def canonical_keys(table: Mapping[Any, Any]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in table.items():
        if canonical(key) in result:
            raise InputError(f"{canonical(key)!r} is given twice; keep one")
        result[canonical(key)] = value
    return result


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or np.ndim(value) == 1


class Options(BaseModel):
    """Immutable options that refuse unknown keys and bad values with an `InputError`."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **options: Any) -> None:
        fields = type(self).model_fields
        spelling = {canonical(name): name for name in fields}
        options = {spelling.get(key, key): value for key, value in canonical_keys(options).items()}
        for key, value in options.items():
            if key not in fields:
                raise unknown("key", key, fields)
            if typing.get_origin(fields[key].annotation) is Literal and not _is_tracer(value):
                options[key] = list(map(canonical, value)) if is_list(value) else canonical(value)
        try:
            super().__init__(**options)
        except ValidationError as errors:
            raise explain(errors) from None


def explain(errors: ValidationError) -> InputError:
    error = errors.errors()[0]
    key = error["loc"][0]
    if error["type"].startswith("missing"):
        return InputError(f"{key} is missing; add it")
    reason = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
    given = "is traced" if _is_tracer(error["input"]) else f"= {error['input']!r}"
    return InputError(f"{key} {given}: {reason}")


def _is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


Builder = TypeVar("Builder", bound=Callable[..., Any])


def validated(builder: Builder) -> Builder:
    """Check a function's arguments against its annotations, with the package's own errors."""
    signature = inspect.signature(builder)

    @functools.wraps(builder)
    def build(*args: Any, **options: Any) -> Any:
        for key in options.keys() - signature.parameters.keys():
            raise unknown("key", key, signature.parameters)
        arguments = signature.bind_partial(*args, **options).arguments
        try:
            return validate_call(config={"allow_inf_nan": False})(builder)(**arguments)
        except ValidationError as errors:
            raise explain(errors) from None

    shown = [p.replace(annotation=plain_type(p.annotation)) for p in signature.parameters.values()]
    vars(build)["__signature__"] = signature.replace(parameters=shown)
    return cast(Builder, build)


def is_ours(code: Any) -> bool:
    """Whether a class or function is the package's own, and not a user's."""
    return (code.__module__ or "").partition(".")[0] == __name__.partition(".")[0]
