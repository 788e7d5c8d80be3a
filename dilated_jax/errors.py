"""The errors that the package raises on purpose."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Something that the user gave is wrong. The message names it, and says what to change."""


class DivergenceError(ArithmeticError):
    """A learner's policy stopped being a distribution."""


class HostLostError(ConnectionError):
    """Another process of a run over several hosts has gone."""


@contextmanager
def error_context(place: object) -> Iterator[None]:
    """Prefix any `InputError` with the file or table that it came from."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    known = list(known)
    close = difflib.get_close_matches(str(name).lower(), known, n=1)
    mend = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"
    return InputError(f"unknown {what} {name!r}; {mend}")
