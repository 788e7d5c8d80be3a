"""Curves with confidence bands, heat maps of sweeps, and how regret grows."""

import dataclasses
import io
import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from dilated_jax.errors import InputError
from dilated_jax.experiment.curves import (
    REGRETS,
    Curve,
    Estimate,
    Results,
    as_return,
    curves_of,
    estimate,
    grows,
    has,
    require,
    short_names,
)
from dilated_jax.experiment.exponents import exponents

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PANELS_A_ROW = 3
FEW = 6  # curves, whose slopes fit inside a panel
OPTION = re.compile(r",? (\w+)=([^\s,]+)")  # in the name of a sweep's learner


def plot(
    results: Results,
    *,
    loglog: bool = False,
    returns: bool = False,
    value: str | None = None,
    heatmap: bool = False,
    ax: Any = None,
    labels: Mapping[str, str] | None = None,
) -> "Figure":
    """Mean regret with its 95% confidence band, in one panel for each adversary.

    The band is over the seeds, or over the instances where there are several. A scaling experiment
    shows final regret against each size. The figure can be resized, and saves TrueType fonts.

    Args:
        results: What `run` or `play` returns, or any selection or concatenation of results; or a
            list of these, or a mapping from titles to them, which are overlaid.
        loglog: Use logarithmic axes, and give each curve's slope over the last factor of ten in
            episodes. A heat map gets logarithmic colours.
        returns: Draw the return an episode, with the best fixed policy's as a line. The MDP must
            have come with rewards.
        value: What to draw, such as "dynamic_regret" or "relative_regret". By default it is
            regret, with panels of dynamic regret beside it where the results have that.
        heatmap: Draw the final mean over the two constants of a sweep.
        ax: Your own matplotlib axes, one for each panel. A single one takes all the adversaries.
        labels: Matplotlib text, mathematics included, to show for the names of learners,
            adversaries, constants and axes, such as "regret". Other names are shown literally.
    """
    if hasattr(results, "agent"):  # from `play`
        return plot_returns(cast(Any, results).returns, ax)
    if returns and (loglog or value):
        other = "a logarithmic plot, since they can be negative" if loglog else "another value"
        raise InputError(f"returns do not go with {other}; choose one")
    curves = curves_of(results)
    if not grows(curves):
        curves = [_as_ordinary(curve) for curve in curves]
    values = [value or ("mean_return" if returns else "regret")]
    if curves[0].over and (heatmap or values[0] not in REGRETS):
        raise InputError("a scaling experiment is drawn as regret alone; or plot one of its runs")
    require(curves, values[0])
    given = None if ax is None else list(np.ravel(ax))
    names = _Names(short_names(curves), labels or {})
    if heatmap:
        return _heat_maps(curves, values[0], loglog, given, names)
    adversaries = {curve.adversary for curve in curves}
    room = given is None or len(given) == 2 * len(adversaries)
    if not (value or returns) and has(curves, "dynamic_regret") and room and not grows(curves):
        values.append("dynamic_regret")
    if given and len(given) == 1 < len(adversaries):
        for curve in curves:
            curve.learner, curve.adversary = f"{curve.learner}: {curve.adversary}", ""
        names = _Names(short_names(curves), labels or {})
    return _curves(curves, values, loglog, returns, given, names)


def plot_returns(returns: np.ndarray, ax: Any = None, points: int = 100) -> "Figure":
    """One run's mean return over each of `points` blocks of episodes."""
    from dilated_jax.experiment.figures import decorate

    blocks = np.array_split(returns, min(points, len(returns))) if len(returns) else []
    figure, (axes,) = _panels(1, 1, None if ax is None else [ax])
    axes.plot(np.cumsum([len(block) for block in blocks]), [block.mean() for block in blocks])
    axes.set(xlabel="episode", ylabel="return an episode")
    decorate(axes)
    return figure


def encode_figure(figure: "Figure", suffix: str = "png") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=suffix, dpi=200)
    return buffer.getvalue()


def late_slope(episodes: np.ndarray, regret: np.ndarray) -> float:
    late = (episodes >= episodes[-1] / 10) & (regret > 0)
    if late.sum() < 2:
        return math.nan
    return float(np.polyfit(np.log(episodes[late]), np.log(regret[late]), 1)[0])


@dataclasses.dataclass
class _Names:
    """A name is shown literally, unless `labels` has it or one of its parts."""

    short: dict[str, str]
    labels: Mapping[str, str]

    def text(self, name: str, form: str = "{}") -> dict[str, Any]:
        """The properties of a matplotlib text. `form` goes around a name, but not a label."""
        if name in self.labels:
            return {"text": self.labels[name]}
        name = self.short.get(name, name)
        for between in ("(: )", r"(: |=|,? (?=\w+=|\(\d+\)))"):
            parts = re.split(between, name)
            if any(part in self.labels for part in parts):
                return {"text": "".join(self.labels.get(x, x.replace("$", r"\$")) for x in parts)}
        return {"text": form.format(name), "parse_math": False, "usetex": False}


def _as_ordinary(curve: Curve) -> Curve:
    """A scaling experiment in which no size varies is one point of an ordinary curve."""
    if "episode" in curve.axes:
        return curve
    episodes = curve.axes.get("episodes", np.array([np.nan]))
    values = {name: x[..., None] for name, x in curve.final().values.items()}
    return dataclasses.replace(curve, axes={"episode": episodes}, over=[], values=values)


def _panels(count: int, columns: int, given: list[Any] | None, legend: Any = ()) -> tuple[Any, Any]:
    from dilated_jax.experiment.figures import new_figure, with_truetype

    if given is None:
        rows = math.ceil(count / columns)
        figure = new_figure(rows, columns, legend)
        return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    if len(given) != count or not all(hasattr(axes, "fill_between") for axes in given):
        raise InputError(f"there are {count} panels to draw; give ax as many matplotlib axes")
    return with_truetype(given[0].get_figure(root=True)), given


def _curves(
    curves: list[Curve], values: list[str], loglog: bool, returns: bool, given: Any, names: _Names
) -> "Figure":
    from matplotlib.text import Text

    from dilated_jax.experiment.figures import add_legend, decorate, learner_styles

    scaling = bool(curves[0].over)
    styles = learner_styles({c.learner: c.about["kind"] for c in curves})
    panels: dict[tuple[str, str], list[Curve]] = {}
    for curve in curves:
        for what in curve.over or values:
            panels.setdefault((curve.adversary, what), []).append(curve)
    each = len({what for _, what in panels})
    columns = each if each > 1 else min(len(panels), PANELS_A_ROW)
    inside = given is not None or ((loglog or scaling) and len(styles) <= FEW)
    below = given is None and not (scaling and inside)
    figure, all_axes = _panels(len(panels), columns, given, names.short.values() if below else ())

    def entry(name: str, notes: list[str]) -> Text:
        text = names.text(name)
        text["text"] = ": ".join(filter(None, [text["text"], ", ".join(notes)]))
        return Text(**text)

    lines: dict[str, Any] = {}
    notes: dict[str, list[str]] = {name: [] for name in styles}
    for axes, ((adversary, what), own) in zip(all_axes, panels.items(), strict=True):
        handles, texts = _legend_so_far(axes)
        for curve in own:
            name, style = curve.learner, styles[curve.learner]
            if scaling:
                lines[name], note = _draw_growth(axes, curve.with_regret(values[0]), what, style)
            else:
                lines[name], note = _draw(axes, curve, what, style, loglog, returns)
            lines[name].set_label(names.text(name)["text"])
            handles.append(lines[name])
            texts.append(Text(text=note) if below else entry(name, [note]))
            notes[name] += [note.removeprefix("slope " * bool(notes[name]))] if note else []
        if returns:
            _draw_optimum(axes, own)
        decorate(axes)
        axes.xaxis.label.set(**names.text(what if scaling else "episode"))
        shown = "return" if returns else values[0] if scaling else what
        meaning = "return an episode" if returns else _meaning(own, shown)
        axes.set_ylabel(names.labels.get(shown, meaning))
        if adversary:
            axes.set_title("", size="medium").set(**names.text(adversary, "adversary: {}"))
        if inside:
            add_legend(axes, handles, texts)
    if below:
        texts = [entry(name, [] if inside else notes[name]) for name in styles]
        add_legend(figure, [lines[name] for name in styles], texts)
    return figure


def _legend_so_far(axes: Any) -> tuple[list[Any], list[Any]]:
    """What the user's axes already show."""
    from matplotlib.text import Text

    if legend := axes.get_legend():
        return list(legend.legend_handles), list(legend.get_texts())
    handles, labels = axes.get_legend_handles_labels()
    return handles, [Text(text=label) for label in labels]


def _meaning(curves: list[Curve], value: str) -> str:
    estimated = any(curve.about.get("regret_method", "exact") != "exact" for curve in curves)
    value = value.replace("_", " ")
    counts = sorted({curve.counts()[0] for curve in curves})
    instances = f", {' or '.join(map(str, counts))} instances" if counts[-1] > 1 else ""
    return value + " (Monte Carlo estimate)" * estimated + instances


def _band(
    axes: Any, x: np.ndarray, y: Estimate, style: dict[str, Any], undo: Any = np.array
) -> Any:
    """`undo` takes the estimate to the axes' units."""
    mean, low, high = undo([y.mean, y.mean - y.half_width, y.mean + y.half_width])
    if len(x) == 1:
        axes.vlines(x, low, high, color=style["color"])
        axes.set_xticks(x)
        return axes.plot(x, mean, **style | {"marker": "o"})[0]
    axes.fill_between(x, low, high, color=style["color"], alpha=0.2, lw=0)
    return axes.plot(x, mean, **style)[0]


def _draw(
    axes: Any, curve: Curve, value: str, style: dict[str, Any], loglog: bool, returns: bool
) -> tuple[Any, str]:
    from matplotlib.ticker import EngFormatter

    episodes, y = curve.axes["episode"], curve.estimate(value)
    if np.isnan(episodes).any():
        raise InputError("these results have lost their episodes; select without drop=True")
    if loglog:
        axes.set(xscale="log", yscale="log")
        axes.update_datalim([(x, 1) for x in episodes], updatey=not (y.mean > 0).any())
        line = _band(axes, episodes, y._replace(mean=np.where(y.mean > 0, y.mean, np.nan)), style)
        return line, f"slope {late_slope(episodes, y.mean):.2f}"
    if returns and has([curve], value):  # each point is the mean since the record before
        losses = np.diff(curve.values["learner_loss"], prepend=0) / np.diff(episodes, prepend=0)
        y = estimate(as_return(curve.values, losses))
    elif value in REGRETS and (episodes[0] <= 2 * np.diff(episodes)).any():
        # The curve starts from 0, unless its first part was cut off.
        episodes, y = np.append(0, episodes), Estimate(*(np.append(0, part) for part in y))
    axes.margins(x=0 if len(episodes) > 1 else 0.05)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    return _band(axes, episodes, y, style), ""


def _draw_optimum(axes: Any, curves: list[Curve]) -> None:
    best = (float(curve.final().estimate("best_return").mean) for curve in curves)
    levels = sorted({float(f"{level:.4g}") for level in best if not math.isnan(level)})
    for level in levels:
        axes.axhline(level, color="0.3", linewidth=0.8)
    place = {"xycoords": ("axes fraction", "data"), "xytext": (2, 2), "textcoords": "offset points"}
    for top in levels[-1:]:
        axes.annotate(f"optimum {top:.4g}", (0, top), fontsize="small", color="0.3", **place)
    axes.margins(y=0.08)


def _draw_growth(axes: Any, curve: Curve, size: str, style: dict[str, Any]) -> tuple[Any, str]:
    """Final regret against one size, with the geometric mean over any others."""
    x, axis = curve.axes[size], 2 + list(curve.axes).index(size)
    regret = np.moveaxis(curve.values["regret"], axis, 2)
    regret = regret.reshape(*regret.shape[:3], -1)
    means = estimate(regret).mean
    means = np.where(means > 0, means, np.nan)
    # By the delta method, the logarithm's interval is the relative one.
    logs = Estimate(np.log(means).mean(-1), estimate((regret / means).mean(-1)).half_width)
    axes.set(xscale="log", yscale="log")
    axes.update_datalim([(one, 1) for one in x], updatey=np.isnan(logs.mean).all())
    axes.update_datalim(np.c_[x, np.exp(logs.mean)])
    limits = axes.dataLim.frozen()  # the band of a few instances would flatten the slopes
    line = _band(axes, x, logs, style | {"marker": "o", "markersize": 4}, np.exp)
    axes.dataLim = limits
    axes.set_xticks(x, [f"{one:,.10g}" for one in x])
    axes.set_xticks([], minor=True)
    power = exponents(curve)[size].exponent
    return line, "no exponent" if np.isnan(power) else f"{power:.2f}"


def _heat_maps(curves: list[Curve], value: str, log: bool, given: Any, names: _Names) -> "Figure":
    """A panel for each adversary and each sweep; a third swept constant makes further panels."""
    options = [dict(OPTION.findall(names.short[curve.learner])) for curve in curves]
    panels: dict[tuple[str, ...], dict[tuple[str, ...], float]] = {}
    stems = [OPTION.sub("", curve.learner) for curve in curves]
    seen: dict[tuple[str, str], set[str]] = {}
    for stem, own in zip(stems, options, strict=True):
        for key, x in own.items():
            seen.setdefault((stem, key), set()).add(x)
    for curve, stem, own in zip(curves, stems, options, strict=True):
        keys = [key for key in own if len(seen[stem, key]) > 1][-2:]
        if len(keys) == 2:
            title = stem + "".join(f" {key}={x}" for key, x in own.items() if key not in keys)
            cells = panels.setdefault((title, curve.adversary, *keys), {})
            cells[own[keys[0]], own[keys[1]]] = float(curve.final().estimate(value).mean)
    if not panels:
        raise InputError("a heat map needs a sweep of two constants; give a learner two lists")
    figure, all_axes = _panels(len(panels), min(len(panels), PANELS_A_ROW), given)
    for axes, ((title, adversary, *keys), cells) in zip(all_axes, panels.items(), strict=True):
        image = _draw_cells(axes, cells, log, value.endswith("return"))
        axes.figure.colorbar(image, ax=axes, label=_meaning(curves, value))
        heading = names.text(f"{title}: {adversary}" if adversary else title)
        axes.set_title("", size="medium").set(**heading)
        for axis, key in zip((axes.xaxis, axes.yaxis), keys, strict=True):
            axis.label.set(**names.text(key))
    return figure


def _draw_cells(axes: Any, cells: dict[tuple[str, ...], float], log: bool, gain: bool) -> Any:
    """The best cell is the brightest, and has a frame."""
    from matplotlib.patches import Rectangle

    def in_order(texts: Any) -> list[str]:
        try:
            return sorted(set(texts), key=float)
        except ValueError:
            return list(dict.fromkeys(texts))

    xs, ys = map(in_order, zip(*cells, strict=True))
    grid = np.array([[cells.get((x, y), np.nan) for x in xs] for y in ys])
    colours = {"cmap": "viridis" if gain else "viridis_r", "norm": "log" if log else "linear"}
    image = axes.imshow(grid, origin="lower", aspect="auto", **colours)
    row, column = np.unravel_index(np.nanargmin(-grid if gain else grid), grid.shape)
    axes.add_patch(Rectangle((column - 0.5, row - 0.5), 1, 1, fill=False, lw=1.5, clip_on=False))
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    for axis, texts, style in ((axes.xaxis, xs, slant), (axes.yaxis, ys, {})):
        step = math.ceil(len(texts) / 10)
        axis.set_ticks(range(0, len(texts), step), texts[::step], parse_math=False, **style)
    return image
