"""Final results as a data frame, and as CSV."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dilated_jax.experiment.curves import Curve, Results, curves_of
from dilated_jax.experiment.exponents import exponents

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def has_returns(results: "xr.Dataset") -> bool:
    return "reward_max" in results.attrs or "reward_max" in results


def summarize(results: Results) -> "pd.DataFrame":
    """One row for each learner and adversary: the means at the last episode.

    `regret_ci95` is half the 95% interval of `regret`, over the seeds, or over the instances where
    there are several. `relative_regret` is the regret over that of the uniform policy on the same
    losses. Where the MDP came with rewards, `mean_return` is the return an episode over the run,
    `final_return` that of the final policy, and `best_return` that of the best one; `reward_regret`
    is the regret in their units. A scaling experiment has a row for each size too, with its
    exponent; its `regret` is that at the largest sizes.

    Args:
        results: What `run` returns, or any selection or concatenation of such; or a list of
            these, or a mapping from titles to them.
    """
    import pandas as pd

    rows = []
    for curve in curves_of(results):
        names, means = {"learner": curve.learner, "adversary": curve.adversary}, _means(curve)
        fits = exponents(curve).items() if curve.over else ()
        rows += [names | {"over": x} | fit._asdict() | means for x, fit in fits] or [names | means]
    return pd.DataFrame(rows)


def _means(curve: Curve) -> dict[str, Any]:
    final, (instances, seeds) = curve.final(), curve.counts()

    def means(*names: str) -> dict[str, float]:
        return {x: float(final.estimate(x).mean) for x in names if final.samples(x) is not None}

    def interval(name: str) -> dict[str, float]:
        return means(name) and means(name) | {f"{name}_ci95": float(final.estimate(name)[1])}

    row: dict[str, Any] = {"instances": instances} if instances > 1 else {}
    row["seeds"] = seeds
    if not curve.over:
        row["episodes"] = curve.axes.get("episode", [np.nan])[-1]
    row |= interval("regret") | interval("dynamic_regret")
    if curve.over:
        return row
    row |= means("relative_regret", "learner_loss", "best_loss", "regret_standard_error")
    row |= means("mean_return", "final_return", "best_return")
    row["regret_method"] = curve.about.get("regret_method", "")
    return row | means("reward_regret") | {"feedback": curve.about.get("feedback", "mean")}


def encode_csv(table: "pd.DataFrame") -> bytes:
    table = table.copy()
    for column in ("learner", "adversary"):
        # The apostrophe keeps a spreadsheet from running a name as a formula.
        table[column] = [
            f"'{name}" if name.startswith(FORMULA_STARTS) or name.lstrip().startswith("=") else name
            for name in table[column]
        ]
    text = table.to_csv(index=False, float_format="%.12g")
    # Excel reads UTF-8 only after a byte-order mark.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")
