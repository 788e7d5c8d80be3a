"""How figures look: each learner's line, and text and legends that fit at any size."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.text import Text

PANEL = 4.0, 3.4  # inches, at which text has its full size
LEGEND_SHARE = 0.45  # of the height, at most
# The Okabe-Ito colours, which colour-blind readers can tell apart, and three more.
COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"),
    *("#882255", "#777777", "#999933"),
)
DASHES = (
    *((), (5, 2), (1, 1.2), (6, 1.5, 1, 1.5), (2.5, 1.5), (4, 1.2, 1, 1.2, 1, 1.2), (1, 3)),
    *((10, 2), (3, 4), (8, 1.5, 3, 1.5), (1, 1, 1, 4)),
)
# Learners that seldom meet share a place.
PLACES = {
    **dict.fromkeys(["predictive", "linear_predictive"], 0),
    **dict.fromkeys(["tabular", "linear_q"], 1),
    **dict.fromkeys(["pomd", "linear_mdp"], 2),
    "uob_reps": 3,
    **dict.fromkeys(["ucbvi", "lsvi_ucb"], 4),
    "uniform": 6,
}


def line_style(place: int) -> dict[str, Any]:
    dashes = DASHES[place % len(DASHES)]
    colour = COLOURS[place % len(COLOURS)]
    return {"color": colour, "linestyle": (0, dashes) if dashes else "-", "linewidth": 1.6}


def learner_styles(kinds: Mapping[str, str]) -> dict[str, dict[str, Any]]:
    """For each name, the style of its kind, or a spare one if another curve has taken that."""
    places: dict[str, int] = {}
    for name, kind in kinds.items():
        if kind in PLACES and PLACES[kind] not in places.values():
            places[name] = PLACES[kind]
    unclaimed = (place for place in range(len(COLOURS)) if place not in PLACES.values())
    unused = sorted(set(PLACES.values()) - set(places.values()))
    spare = itertools.chain(unclaimed, unused, itertools.count(len(COLOURS)))
    return {name: line_style(places[name] if name in places else next(spare)) for name in kinds}


def new_figure(rows: int, columns: int, legend: Sequence[str] = ()) -> Figure:
    """With room below the panels for a legend of these names."""
    width = max(6.0 if len(legend) <= 12 else 9.0, PANEL[0] * columns)
    across = max(1, int(width / (0.85 + 0.075 * max(map(len, legend), default=0))))
    height = PANEL[1] * rows + 0.22 * math.ceil(len(legend) / across) + 0.2
    return with_truetype(Figure((width, height), layout=_Fitting(rows, columns, (width, height))))


def with_truetype(figure: Any) -> Any:
    """Publishers refuse matplotlib's Type 3 fonts, and it has only a global setting for them."""
    figure.savefig = functools.partial(_savefig, figure)
    return figure


def _savefig(figure: Figure, fname: Any, **options: Any) -> None:
    # PdfPages embeds its fonts later, by the global setting, which each page must then match.
    fonts: Any = {} if hasattr(fname, "savefig") else {"pdf.fonttype": 42, "ps.fonttype": 42}
    with matplotlib.rc_context(fonts):
        type(figure).savefig(figure, fname, **options)


def decorate(axes: Any) -> None:
    axes.grid(alpha=0.25, linewidth=0.5)
    axes.spines[["top", "right"]].set_visible(False)


def add_legend(owner: Any, lines: Sequence[Any], texts: Sequence[Text], scale: float = 1) -> None:
    """Below a figure's panels or inside one, with the columns and the size of text that fit."""
    below = isinstance(owner, Figure)
    size = scale * matplotlib.rcParams["font.size"] * (1 if below else 0.85)

    def legend(columns: int, size: float) -> Any:
        place = {"loc": "outside lower center" if below else "best", "ncols": columns}
        style = {"frameon": False, "handlelength": 2.6, "columnspacing": 1, "labelspacing": 0.3}
        made = owner.legend(lines, [x.get_text() for x in texts], fontsize=size, **place, **style)
        for new, old in zip(made.get_texts(), texts, strict=True):
            new.set(parse_math=old.get_parse_math(), usetex=old.get_usetex())
        made.set_in_layout(below)
        return made

    trial = legend(1, size)
    column, scale = trial.get_window_extent(), 1.0
    trial.remove()
    while True:
        columns = min(len(lines), int(0.93 * owner.bbox.width / (scale * column.width)))
        rows = math.ceil(len(lines) / max(1, columns))
        height = scale * column.height * rows / len(lines)
        if (columns and height <= LEGEND_SHARE * owner.bbox.height) or scale * size < 2:
            break
        scale *= 0.95
    legend(math.ceil(len(lines) / rows) if below or scale < 1 else 1, scale * size)


class _Fitting(ConstrainedLayoutEngine):
    """Once the figure is resized, its text shrinks with the panels and its legends are set anew."""

    def __init__(self, rows: int, columns: int, size: tuple[float, float]) -> None:
        super().__init__()
        self.rows, self.columns, self.size, self.scale = rows, columns, size, 1.0

    def execute(self, fig: Any) -> Any:
        if (size := tuple(fig.get_size_inches())) == self.size:
            return super().execute(fig)
        room = min(size[0] / self.columns / PANEL[0], 1.8 * size[1] / self.rows / PANEL[1])
        self.size, before, self.scale = size, self.scale, min(1.0, max(0.5, room))
        for text in set(fig.findobj(Text)):
            text.set_fontsize(text.get_fontsize() * self.scale / before)
        for line in set(fig.findobj(Line2D)):
            line.set_markersize(line.get_markersize() * self.scale / before)
            line.set_linewidth(line.get_linewidth() * self.scale / before)
        self._refit(fig.legends)
        super().execute(fig)
        self._refit([axes.get_legend() for axes in fig.axes if axes.get_legend()])

    def _refit(self, legends: list[Any]) -> None:
        for legend in list(legends):
            legend.remove()
            add_legend(legend.parent, legend.legend_handles, legend.get_texts(), self.scale)
