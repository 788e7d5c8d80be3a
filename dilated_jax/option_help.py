"""What `help` and `inspect.signature` show of a learner or an adversary, made from its fields."""

import ast
import inspect
import itertools
import textwrap
from typing import TYPE_CHECKING, Any, dataclass_transform

from pydantic import BaseModel, Field, PrivateAttr

from dilated_jax.options import is_ours, plain_type

# The methods that a user calls or replaces. The rest, and pydantic's, would fill ten screens.
INTERFACE = {"init", "policy", "update", "holds", "needs", "expand", "prepare", "losses"}
INTERFACE |= {"estimate", "estimate_loss", "bonus", "first_scores", "improve"}

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


@dataclass_transform(kw_only_default=True, field_specifiers=(Field, PrivateAttr))
class Documented(ModelMetaclass):
    """An option's meaning is the docstring below its field, also where it is inherited."""

    def _options(cls: Any) -> list[tuple[str, Any]]:
        return sorted(cls.model_fields.items(), key=lambda item: item[0] in ("name", "preset"))

    @property
    def __signature__(cls) -> inspect.Signature:
        keyword = inspect.Parameter.KEYWORD_ONLY
        return inspect.Signature(
            [inspect.Parameter(k, keyword, default=_default(field)) for k, field in cls._options()]
        )

    @__signature__.setter
    def __signature__(cls, _: Any) -> None:
        """Pydantic's own is `(**options)`."""

    @property
    def __doc__(cls: Any) -> str:  # type: ignore[override]
        text = inspect.cleandoc(vars(cls).get("__doc__") or "")
        if cls.can_sweep:
            text += "\n\nA list of values sweeps an option. Real-valued options may be traced."
        bases = (base for base in cls.__mro__[::-1] if isinstance(base, Documented))
        meanings = {name: x for base in bases for name, x in _field_docstrings(base).items()}
        entries = (_entry(k, field, meanings.get(k, "")) for k, field in cls._options())
        return "\n".join([text.lstrip(), "", "Args:", *entries])

    @__doc__.setter
    def __doc__(cls, text: str) -> None:
        vars(type)["__doc__"].__set__(cls, text)

    def __dir__(cls) -> list[str]:
        members = {name: (base, x) for base in cls.__mro__[::-1] for name, x in vars(base).items()}
        return [name for name, member in members.items() if name in INTERFACE or _is_users(*member)]


def _is_users(owner: type, member: Any) -> bool:
    code = member if inspect.isfunction(member) else owner
    return not (is_ours(code) or (code.__module__ or "").startswith(("pydantic", "builtins")))


def _default(field: Any) -> Any:
    if field.is_required():
        return inspect.Parameter.empty
    return ... if field.default_factory else field.default


def _field_docstrings(cls: type) -> dict[str, str]:
    """Read when asked for: pydantic's `use_attribute_docstrings` would slow every import."""
    try:
        definition: Any = ast.parse(textwrap.dedent(inspect.getsource(cls))).body[0]
    except (OSError, TypeError, SyntaxError):  # as for a class from a prompt
        return {}
    found = {}
    for pair in itertools.pairwise(definition.body):
        match pair:
            case ast.AnnAssign(target=ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                found[name] = text
    return found


def _entry(name: str, field: Any, meaning: str) -> str:
    kind = inspect.formatannotation(plain_type(field.annotation)).removesuffix(" | None")
    default = "required" if field.is_required() else f"default {_default(field)!r}"
    line = f"{name} ({kind}, {default}): {' '.join((field.description or meaning).split())}"
    return textwrap.fill(line, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
