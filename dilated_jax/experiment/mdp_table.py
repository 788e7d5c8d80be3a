"""The [mdp] table of an experiment file, and finding what a table names."""

import inspect
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from dilated_jax import limits, mdps
from dilated_jax.errors import InputError, unknown
from dilated_jax.experiment.grid import Grid
from dilated_jax.options import Count, Options, Seed, Share, canonical, is_list

FAMILIES: dict[str, Callable[..., Any]] = {
    family.__name__: family
    for family in (
        mdps.random,
        mdps.combination_lock,
        mdps.river_swim,
        mdps.gridworld,
        mdps.deep_sea,
        mdps.hard_tree,
        mdps.low_rank,
        mdps.feature_lock,
        mdps.continuous_low_rank,
        mdps.puddles,
    )
}


class _Timing(Options):
    terminal_rewards: list[float] | dict[str, float] | None = None
    discount: Share | None = None


class _FileSource(_Timing):
    file: str
    horizon: Count | None = None
    axes: str | list[str] | None = None
    reward_axes: str | list[str] | None = None
    start: Any = None
    rewards: str | None = None
    samples: bool = False


class _GymnasiumSource(_Timing):
    gymnasium: str
    horizon: Count
    start: Any = None
    options: dict[str, Any] | None = None


class _Instances(Options):
    instances: Annotated[Count, Field(le=limits.MOST_SEEDS)]
    seed: Seed


class _Features(Options):
    features: Literal["one_hot"]


def read_mdp(table: dict[str, Any], folder: Path) -> Any:
    require_one(
        table, ("kind", "file", "gymnasium"), "give exactly one of kind, file and gymnasium"
    )
    one_hot = "features" in table and _Features(features=table.pop("features"))
    if "kind" in table:
        timing = {key: table.pop(key) for key in _Timing.model_fields if key in table}
        mdp = choose(table.pop("kind"), FAMILIES)(**table)
        mdp = _timed(mdp, _Timing(**timing)) if timing else mdp
    elif "file" in table:
        options = dict(_FileSource(**table))
        options["rewards"] = options["rewards"] and locate(options["rewards"], folder)
        mdp = mdps.load(locate(options.pop("file"), folder), **options)
    else:
        options = {key: value for key, value in _GymnasiumSource(**table) if value is not None}
        name, theirs = options.pop("gymnasium"), options.pop("options", {})
        for key in options.keys() & theirs:
            raise InputError(f"{key} is given twice; keep one")
        mdp = mdps.from_gymnasium(name, **options, **theirs)
    if one_hot and not isinstance(mdp, mdps.MDP):
        raise InputError("one-hot features need a finite MDP; remove features")
    return mdps.one_hot(mdp) if one_hot else mdp


def _timed(mdp: Any, timing: _Timing) -> mdps.MDP:
    """A family's MDP, with a discount or terminal rewards."""
    if not isinstance(mdp, mdps.MDP):
        raise InputError("discount and terminal_rewards need a finite MDP; remove them")
    paid: dict[str, Any] = {"losses": mdp.losses}
    if mdp.reward_range:
        low, high = mdp.reward_range
        paid = {"rewards": high - mdp.losses * (high - low)}
    kept = {key: getattr(mdp, key) for key in ("start", "layer_sizes", "features")}
    return mdps.MDP(mdp.dynamics, **paid | kept | dict(timing))


def instance_seeds(table: dict[str, Any], count: Any) -> list[int]:
    """Instance i is the family with its seed plus i."""
    if "seed" not in _options_of(table):
        seeded = ", ".join(kind for kind in FAMILIES if "seed" in _options_of({"kind": kind}))
        raise InputError(
            "instances differ by the MDP's seed, and this MDP has none; use seeds for more runs "
            f"of it, or one of the kinds {seeded}"
        )
    if isinstance(table.get("seed"), list):
        raise InputError("instances and a list of the MDP's seed both choose instances; keep one")
    given = _Instances(instances=count, seed=table.get("seed", 0))
    return list(range(given.seed, given.seed + given.instances))


def _options_of(table: dict[str, Any]) -> list[str]:
    family = choose(table["kind"], FAMILIES) if "kind" in table else None
    return list(inspect.signature(family).parameters) if family else []


def grid_of_file(table: dict[str, Any], folder: Path, episodes: Any, seeds: Any) -> Grid | None:
    """Only options that take one number are varied. A list such as `start` keeps its meaning."""
    numbers = {"horizon", "discount", *_options_of(table)}
    lists = {key: x for key, x in table.items() if key in numbers and isinstance(x, list)}
    if not lists and not is_list(episodes):
        return None
    lists |= {"seed": seeds} if seeds else {}
    return Grid(lambda **values: read_mdp(table | values, folder), lists, episodes)


def choose(kind: Any, kinds: Mapping[str, Any]) -> Any:
    for name, chosen in kinds.items():
        if name.replace("_", "") == canonical(kind).replace("_", ""):
            return chosen
    raise unknown("kind", kind, kinds)


def locate(name: str, folder: Path) -> Path:
    path = folder / os.path.expanduser(name)
    return path if path.exists() else folder / os.path.expanduser(name.replace("\\", "/"))


def require_one(table: dict[str, Any], keys: tuple[str, ...], mend: str) -> None:
    if sum(key in table for key in keys) != 1:
        for key in table.keys() - keys:
            if "did you mean" in str(error := unknown("key", key, keys)):
                raise error
        raise InputError(mend)
