"""How regret grows: fitted exponents and their intervals."""

import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dilated_jax.experiment.curves import Curve, Samples, curves_of, estimate, mean_of
from dilated_jax.experiment.grid import Point, name_of

if TYPE_CHECKING:
    import xarray as xr

RESAMPLES = 2000
TAIL = 0.025  # on each side of an interval


class Exponent(NamedTuple):
    exponent: float
    low: float = np.nan
    high: float = np.nan
    note: str = ""


def slopes(values: Float[np.ndarray, "*n grid"], axes: list[Any]) -> Float[np.ndarray, "*n axes"]:
    """The powers of the least-squares fit of c · Π size^power, in logarithms.

    On a full grid the sizes are uncorrelated, so each has its own regression. Where a value is not
    positive, or a size has one value, the result is NaN.
    """
    logs = np.log(list(itertools.product(*axes)))
    logs -= logs.mean(0)
    spread = np.where([len(axis) > 1 for axis in axes], (logs**2).sum(0), np.nan)
    return np.log(np.where(values > 0, values, np.nan)) @ logs / spread


def exponents(curve: Curve) -> dict[str, Exponent]:
    """Fitted anew, so that they are those of whatever was selected or joined."""
    axes = [axis.tolist() for axis in curve.axes.values()]
    points = [dict(zip(curve.axes, x, strict=True)) for x in itertools.product(*axes)]
    regret = curve.values["regret"].reshape(*curve.values["regret"].shape[:2], -1)
    eps = np.finfo(curve.about.get("precision", "float32")).eps
    rounding = 2 * eps * np.nan_to_num(curve.estimate("best_loss").mean.ravel())

    def beyond_rounding(means: np.ndarray) -> np.ndarray:
        return np.where(np.abs(means) <= rounding, 0, means)

    means = beyond_rounding(estimate(regret).mean)
    independent = len(regret) > 1 and curve.about.get("independent_instances")
    units = mean_of(regret, 1)[:, None] if independent else regret
    again = slopes(beyond_rounding(_resampled_means(units)), axes)

    def fitted(size: str, power: float, samples: np.ndarray) -> Exponent:
        if len(curve.axes[size]) == 1:
            return Exponent(power, note=f"no exponent: {size} has one value")
        if not means.min() > 0:
            return Exponent(power, note=_not_positive(means.min(), points[means.argmin()]))
        if regret.shape[:2] == (1, 1):
            return Exponent(power, note="no interval: there is one seed")
        if np.isnan(samples).mean() > TAIL:
            return Exponent(power, note="no interval: regret is within noise of 0; use more seeds")
        return Exponent(power, *np.nanquantile(samples, [TAIL, 1 - TAIL]))

    fits = dict(zip(curve.axes, map(fitted, curve.axes, slopes(means, axes), again.T), strict=True))
    return {size: fits[size] for size in curve.over}


def with_exponents(finals: "xr.Dataset", over: list[str]) -> "xr.Dataset":
    """`finals` has `regret` and `best_loss` over learner, adversary, `over`, instance and seed."""
    finals = finals.assign_coords(over=over)
    fits = [fit for curve in curves_of(finals) for fit in exponents(curve).values()]
    dims = "learner", "adversary", "over"
    shape = [finals.sizes[dim] for dim in dims]
    columns = zip(Exponent._fields, zip(*fits, strict=True), strict=True)
    return finals.assign({name: (dims, np.reshape(x, shape)) for name, x in columns})


def _resampled_means(regret: Samples) -> Float[np.ndarray, "resamples points"]:
    """Instances and seeds are drawn whole, since each has the same random numbers at every size."""
    rng, means = np.random.default_rng(0), []
    totals = np.stack([np.nan_to_num(regret), ~np.isnan(regret)]).transpose(0, 3, 1, 2)
    for _ in range(RESAMPLES):
        instances, seeds = (rng.multinomial(n, np.full(n, 1 / n)) for n in regret.shape[:2])
        total, count = totals @ seeds @ instances
        means.append(total / np.where(count, count, np.nan))
    return np.array(means)


def _not_positive(regret: float, point: Point) -> str:
    if np.isnan(regret):
        return f"no exponent: there is no run at {name_of(point)}"
    why = f"{regret:.3g}: the learner beat every fixed policy" if regret else "0, but for rounding"
    return f"no exponent: regret is not positive at {name_of(point)} ({why})"
