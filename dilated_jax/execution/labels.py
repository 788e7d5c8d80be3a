"""The names under which learners and adversaries appear in the results."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from dilated_jax.errors import InputError
from dilated_jax.learners.builtin import BuiltinLearner
from dilated_jax.options import Options, is_ours


def kind_of(player: Any) -> str:
    return getattr(player, "kind", type(player).__name__)


def describe(options: dict[str, Any]) -> str:
    def short(value: Any) -> str:
        return f"{value:.12g}" if isinstance(value, float) else str(value)

    return ", ".join(f"{key}={short(value)}" for key, value in options.items())


def named(players: Sequence[Any]) -> list[tuple[str, Any]]:
    """Each player, or each point of its sweep, with its name.

    That is by default its kind, with its options where kinds repeat. Where those clash too, a
    subclass takes its class's name for the kind.
    """
    plain = _named(players, list(map(kind_of, players)))
    classes = Counter(name for name, _ in {(name, type(player)) for name, player in plain})
    renamed = {type(p) for name, p in plain if classes[name] > 1 and not is_ours(type(p))}
    kinds = [type(p).__name__ if type(p) in renamed else kind_of(p) for p in players]
    return _named(players, kinds) if renamed else plain


def _named(players: Sequence[Any], kinds: list[str]) -> list[tuple[str, Any]]:
    given = [getattr(player, "name", None) for player in players]
    unnamed = Counter(kind for kind, name in zip(kinds, given, strict=True) if not name)
    pairs = []
    for player, kind, own in zip(players, kinds, given, strict=True):
        name = str(own or kind)
        if not own and unnamed[kind] > 1 and isinstance(player, Options):
            chosen = {k: v for k, v in player if k in player.model_fields_set}
            simple = {k: v for k, v in chosen.items() if isinstance(v, str | int | float)}
            name = f"{kind} {describe(simple)}".strip()
        if isinstance(player, BuiltinLearner) and (sweeps := player.sweeps()):
            for point in player.expand():
                pairs.append((f"{name} {describe({k: getattr(point, k) for k in sweeps})}", point))
        else:
            pairs.append((name, player))
    return pairs


def check_distinct(what: str, names: list[Any], mend: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{what} {name!r} appears {count} times; {mend}")
