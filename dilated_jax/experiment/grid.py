"""The runs of a scaling experiment: each length, size and instance."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

from dilated_jax.errors import InputError
from dilated_jax.execution.labels import check_distinct
from dilated_jax.execution.plan import Settings
from dilated_jax.options import is_list

Point = dict[str, Any]
INSTANCE = "seed"  # the option of an MDP that draws another instance
RESERVED = ("learner", "adversary", "instance", "over", "regret", "exponent", "low", "high", "note")


class Grid:
    """`build(**options)` gives the MDP, where each list among `options` stands for its values."""

    def __init__(
        self, build: Callable[..., Any], options: Mapping[str, Any], episodes: Any
    ) -> None:
        self._options = dict(options)
        self.axes = {k: _sizes(k, x) for k, x in options.items() if is_list(x) and k != INSTANCE}
        lengths = _lengths(episodes)
        if "episodes" in self.axes and self.axes["episodes"] != lengths:
            raise InputError(
                "the MDP's list of episodes goes with the experiment's; make the two the same"
            )
        if is_list(episodes) or not self.axes:
            self.axes["episodes"] = lengths
        self.instances: list[Point] = [{}]
        if is_list(seeds := options.get(INSTANCE)):
            self.instances = [{INSTANCE: seed} for seed in _values(INSTANCE, seeds)]
        self._episodes = episodes
        self._mdp = functools.lru_cache(1)(lambda items: build(**self._options | dict(items)))

    def sizes(self) -> list[Point]:
        values = itertools.product(*self.axes.values())
        return [dict(zip(self.axes, x, strict=True)) for x in values]

    def points(self) -> list[Point]:
        """In the order of an array over the instances and then `axes`."""
        return [size | instance for instance in self.instances for size in self.sizes()]

    def mdp(self, point: Point) -> Any:
        return self._mdp(tuple(x for x in point.items() if is_list(self._options.get(x[0]))))

    def describe(self) -> list[tuple[str, str]]:
        axes = self.axes | {"instances": [x[INSTANCE] for x in self.instances if x]}
        lists = (f"{key} {', '.join(map(str, values))}" for key, values in axes.items() if values)
        runs = f"{len(self.points())}; above is the first, {name_of(self.points()[0])}"
        return [("scaling over", "; ".join(lists)), ("runs", runs)]

    def episodes(self, point: Point) -> Any:
        return point.get("episodes", self._episodes)


def grid_of_call(mdp: Any, over: Mapping[str, Any] | None, episodes: Any) -> Grid | None:
    """None for an ordinary experiment."""
    if over is None:
        return Grid(lambda: mdp, {}, episodes) if is_list(episodes) else None
    if not callable(mdp) or not isinstance(over, Mapping):
        raise InputError(
            "over varies the options of a function that builds an MDP; "
            'write, say, run(mdps.random, ..., over={"states": [2, 4, 8]})'
        )
    return Grid(mdp, over, episodes)


def first_settings(**options: Any) -> Settings:
    """Those of the shortest run, if `episodes` is a list."""
    if "episodes" in options:
        options["episodes"] = _lengths(options["episodes"])[0]
    return Settings(**options)


def name_of(point: Point) -> str:
    return ",".join(f"{key}={value}" for key, value in point.items())


def _lengths(episodes: Any) -> list[int]:
    lengths = episodes if is_list(episodes) else [episodes]
    return _values("episodes", [Settings(episodes=length).episodes for length in lengths])


def _values(key: str, values: Any) -> list[Any]:
    if not len(values):
        raise InputError(f"{key} is an empty list; give it some values")
    numbers = []
    for value in values:
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f"{key} lists {value!r}; only numbers can be varied")
        numbers.append(int(number) if number.is_integer() else number)
    check_distinct(key, numbers, "list each once")
    return sorted(numbers)


def _sizes(key: str, values: Any) -> list[Any]:
    if key in RESERVED:
        raise InputError(f"the results have their own {key!r}; give that option another name")
    sizes = _values(key, values)
    if sizes[0] <= 0:
        raise InputError(f"{key} lists {sizes[0]}, which has no logarithm; list positive values")
    return sizes
