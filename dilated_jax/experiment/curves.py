"""Results in any shape as a list of curves, and a mean with its interval.

Summaries, tables and plots all read results through `curves_of`.
"""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from dilated_jax.errors import InputError, unknown

if TYPE_CHECKING:
    import xarray as xr

Results: TypeAlias = "xr.Dataset | Sequence[xr.Dataset] | Mapping[str, xr.Dataset]"
Samples = Float[np.ndarray, "instances seeds *points"]

REGRETS = "regret", "dynamic_regret"
NAMES, UNITS = ("learner", "adversary"), ("instance", "seed")


class Estimate(NamedTuple):
    mean: Any
    half_width: Any  # of the 95% Student interval; NaN for a single sample


def mean_of(values: np.ndarray, axis: Any) -> np.ndarray:
    """Over the runs that exist: joining unequal results leaves NaN for the others."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis, float) / (~np.isnan(values)).sum(axis)


def estimate(samples: Samples) -> Estimate:
    """The unit is the instance, as the mean of its seeds; with one instance it is the seed."""
    from scipy.special import stdtrit

    units = samples[0] if len(samples) == 1 else mean_of(samples, 1)
    mean, freedom = mean_of(units, 0), (~np.isnan(units)).sum(0) - 1
    error = np.sqrt(mean_of((units - mean) ** 2, 0) / np.maximum(freedom, 1))
    return Estimate(mean, stdtrit(freedom, 0.975) * error)


def _relative_regret(x: dict[str, Any]) -> Samples:
    """Samples whose mean is the ratio of the means, and whose spread is the delta method's."""
    uniform = x["uniform_loss"] - x["best_loss"]
    scale = estimate(uniform).mean
    scale = np.where(scale > 1e-6 * estimate(x["uniform_loss"]).mean, scale, np.nan)
    ratio = estimate(x["regret"]).mean / scale
    return ratio + (x["regret"] - ratio * uniform) / scale


def as_return(x: Mapping[str, Any], loss: Any) -> Any:
    """The loss of one episode, in the units of the rewards that the MDP came with."""
    return x["horizon"] * x["reward_max"] - (x["reward_max"] - x["reward_min"]) * loss


DERIVED: dict[str, Callable[[dict[str, Any]], Samples]] = {
    "relative_regret": _relative_regret,
    "reward_regret": lambda x: x["regret"] * (x["reward_max"] - x["reward_min"]),
    "mean_return": lambda x: as_return(x, x["learner_loss"] / x["episode"]),
    "final_return": lambda x: as_return(x, x.get("final_loss", np.nan * x["regret"])),
    "best_return": lambda x: as_return(x, x["best_loss"] / x["episode"]),
}


@dataclasses.dataclass
class Curve:
    """The runs of one learner against one adversary."""

    learner: str
    adversary: str
    about: dict[str, Any]  # the results' attributes, and the learner's `kind` and `note`
    axes: dict[str, np.ndarray]  # the recorded episodes, or a scaling experiment's sizes
    over: list[str]  # the sizes whose exponents are wanted
    values: dict[str, Samples]

    def final(self) -> "Curve":
        """At the last episode, or the largest sizes."""
        last: Any = (..., *[-1] * len(self.axes))
        values = {name: x[last] for name, x in self.values.items()}
        return dataclasses.replace(self, axes={}, over=[], values=values)

    def with_regret(self, name: str) -> "Curve":
        """With another kind in the place of regret, for a scaling experiment's exponents."""
        regret = self.values.get(name, np.nan * self.values["regret"])
        return dataclasses.replace(self, values=self.values | {"regret": regret})

    def counts(self) -> tuple[int, int]:
        """How many instances reached the end, and the most seeds that one has."""
        seeds = (~np.isnan(self.final().values["regret"])).sum(1)
        return int(np.count_nonzero(seeds)), int(seeds.max())

    def samples(self, name: str) -> Samples | None:
        try:
            return DERIVED[name](self.values) if name in DERIVED else self.values[name]
        except KeyError:
            return None

    def estimate(self, name: str) -> Estimate:
        """NaN where this curve has no such value."""
        samples = self.samples(name)
        mean, width = estimate(np.nan * self.values["regret"] if samples is None else samples)
        shared = self.values.get("comparator_standard_error")
        if name == "regret" and shared is not None and len(shared) == 1:
            # All seeds share an estimated comparator's error, so their spread does not show it.
            width = np.hypot(width, 1.96 * np.nan_to_num(estimate(shared).mean))
        return Estimate(mean, width)


def curves_of(results: Results) -> list[Curve]:
    """A mapping's keys go before the learners' names, and names that still clash are numbered."""
    titled = isinstance(results, Mapping) and not hasattr(results, "data_vars")
    sources: Any = results if isinstance(results, list | tuple) or titled else [results]
    pairs = sources.items() if titled else (("", source) for source in sources)
    curves = [curve for title, source in pairs for curve in _split(source, str(title))]
    if not curves:
        raise InputError("these results hold no run; select more of them")
    if len({bool(curve.over) for curve in curves}) > 1:
        raise InputError("scaling experiments and ordinary ones do not mix; give one kind")
    total, seen = Counter((c.learner, c.adversary) for c in curves), Counter[Any]()
    for curve in curves:
        if total[key := (curve.learner, curve.adversary)] > 1:
            seen[key] += 1
            curve.learner += f" ({seen[key]})"
    return curves


def has(curves: list[Curve], name: str) -> bool:
    return any(curve.final().samples(name) is not None for curve in curves)


def grows(curves: list[Curve]) -> bool:
    """Whether they are of a scaling experiment in which some size varies."""
    return any(len(curve.axes[size]) > 1 for curve in curves for size in curve.over)


def require(curves: list[Curve], name: str) -> None:
    if has(curves, name):
        return
    if name == "dynamic_regret":
        raise InputError("these results have no dynamic regret; run them with dynamic = true")
    if "return" in name or name == "reward_regret":
        raise InputError("these results have no returns, since their MDP came with losses")
    raise unknown("value", name, [x for x in (*curves[0].values, *DERIVED) if has(curves, x)])


def _split(results: Any, title: str) -> Iterator[Curve]:
    """A curve for each position along the dimensions that are neither units nor axes."""
    import xarray as xr

    if isinstance(results, xr.DataArray) and results.name == "regret":
        results = results.to_dataset()
    if not isinstance(results, xr.Dataset) or "regret" not in results:
        raise InputError(
            f"this {type(results).__name__} has no regret; give what run or load_results returns"
        )
    axes, over = _axes(results)
    inner = [*UNITS, *axes]
    outer = [dim for dim in results["regret"].dims if dim not in inner]
    sizes = {dim: results["regret"].sizes.get(dim, 1) for dim in (*outer, *inner)}
    scale = {"horizon": results.sizes.get("layer")} | results.attrs
    scale = {k: scale.get(k) for k in ("horizon", "reward_min", "reward_max")}
    variables = {k: xr.Variable((), x) for k, x in scale.items() if x is not None}
    arrays = {
        str(name): x.set_dims(sizes).values
        for name, x in (variables | dict(results.variables)).items()
        if set(x.dims) <= set(sizes)
    }
    for index in np.ndindex(*(sizes[dim] for dim in outer)):
        values = {name: x[index] for name, x in arrays.items()}
        for axis, dim in enumerate(inner):
            kept = _kept(values["regret"], values.get(dim), axis)
            if not np.array_equal(kept, np.arange(sizes[dim])):
                values = {name: x.take(kept, axis) for name, x in values.items()}
        if not values["regret"].size:
            continue
        first = np.unravel_index(np.isnan(values["regret"]).argmin(), values["regret"].shape)
        text = {name: str(x[first]) for name, x in values.items()}
        others = [(dim, i) for dim, i in zip(outer, index, strict=True) if dim not in NAMES]
        titles = [title, *(f"{dim}={text.get(str(dim), i)}" for dim, i in others)]
        learner = text.get("learner", text.get("kind", "learner"))
        yield Curve(
            ": ".join([*filter(None, titles), learner]),
            text.get("adversary", ""),
            results.attrs | {"kind": text.get("kind", learner), "note": text.get("note", "")},
            {x: _along(values.get(x), i) for i, x in enumerate(axes, len(UNITS))},
            over,
            {name: x for name, x in values.items() if x.dtype.kind in "fiu"},
        )


def _axes(results: "xr.Dataset") -> tuple[list[str], list[str]]:
    """What the curves run along, and for which of those a scaling experiment gives exponents."""
    if "over" not in results.coords and "exponent" not in results:
        return ["episode"], []
    listed = np.atleast_1d(results["over"]).tolist() if "over" in results.coords else []
    over = [name for name in listed if name in results.coords]
    others = (*NAMES, *UNITS, *over, *getattr(results.get("exponent"), "dims", ()))
    axes = over + [str(dim) for dim in results["regret"].dims if dim not in others]
    return axes, over or axes


def _along(labels: np.ndarray | None, axis: int) -> np.ndarray:
    if labels is None:
        return np.array([np.nan])
    return np.moveaxis(labels, axis, -1)[(0,) * (labels.ndim - 1)]


def _kept(regret: Samples, labels: np.ndarray | None, axis: int) -> np.ndarray:
    """The positions along an axis that hold runs. A run that was joined twice counts once."""
    regret = np.moveaxis(regret, axis, 0)
    kept = np.flatnonzero(~np.isnan(regret).all(tuple(range(1, regret.ndim))))
    if labels is None or not len(kept):
        return kept
    _, firsts, group = np.unique(_along(labels, axis)[kept], True, True)
    if axis >= len(UNITS):
        return kept[firsts]
    original = kept[firsts][group]
    again = np.flatnonzero(original != kept)
    same = [np.allclose(regret[kept[i]], regret[original[i]], 1e-4, equal_nan=True) for i in again]
    return np.delete(kept, again[np.array(same, bool)])


def short_names(curves: list[Curve]) -> dict[str, str]:
    """Learners' names with a sweep's long numbers cut to the fewest digits that tell them apart."""
    names = list(dict.fromkeys(curve.learner for curve in curves))
    number = re.compile(r"(?<=\w=)-?\d+\.\d{5,}(e[-+]\d+)?(?![^, ])")
    for digits in range(3, 12):
        short = [number.sub(lambda x, n=digits: f"{float(x[0]):.{n}g}", name) for name in names]  # type: ignore[misc]
        if len(set(short)) == len(names):
            return dict(zip(names, short, strict=True))
    return {name: name for name in names}
