"""Tables of results, as text, Markdown and LaTeX."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from rich.cells import cell_len

from dilated_jax.errors import unknown
from dilated_jax.experiment.curves import (
    REGRETS,
    Curve,
    Estimate,
    Results,
    curves_of,
    grows,
    has,
    require,
    short_names,
)
from dilated_jax.experiment.exponents import Exponent, exponents
from dilated_jax.options import canonical

WIDTH = 80  # of a text table, beyond which its columns continue below
LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},  # after \\, these would be its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
}


def table(
    results: Results,
    format: Literal["text", "markdown", "latex"] = "text",
    *,
    value: str | Sequence[str] = "regret",
) -> str:
    """Learners by adversaries: the mean at the last episode ± half its 95% interval.

    The interval is over the seeds, or over the instances where there are several. The best of each
    column is in bold, or in text has a star. A scaling experiment shows its exponents.

    Args:
        results: What `run` returns, or any selection or concatenation of such; or a list of
            these, or a mapping from titles to them.
        format: "text", "markdown", or "latex" for a `tabular` that needs no package.
        value: The column of `summarize` to show, such as "dynamic_regret", "relative_regret" or
            "final_return"; or a list of them.
    """
    if canonical(format) not in FORMATS:
        raise unknown("format", format, FORMATS)
    values = [value] if isinstance(value, str) else list(value)
    return _table(curves_of(results), FORMATS[canonical(format)], values)


def report(results: Results) -> str:
    """All that the command line prints of a run."""
    curves = curves_of(results)
    groups = (
        ["regret", "dynamic_regret", "relative_regret"],
        ["reward_regret", "mean_return", "final_return", "best_return"],
    )
    present = [[value for value in group if has(curves, value)] for group in groups]
    if grows(curves) or len({curve.adversary for curve in curves}) > 1:
        present = [[value] for group in present for value in group]
    tables = [_table(curves, FORMATS["text"], values) for values in present if values]
    about, notes = curves[0].about, []
    if "feedback" in about:
        feedback = filter(None, [about["feedback"], about.get("feedback_note")])
        notes.append(f"feedback: {'; '.join(feedback)}")
    notes += dict.fromkeys(f"{c.learner}: {c.about['note']}" for c in curves if c.about["note"])
    if about["regret_method"] != "exact":
        notes.append(f"Monte Carlo estimate, against {about.get('comparator', 'a fitted policy')}")
    return "\n\n".join(filter(None, [*tables, "\n".join(notes)]))


def with_interval(estimate: Estimate, decimals: int | None = None) -> str:
    """By default to the interval's second digit, but to no more than four of the mean's."""
    mean, width = map(float, estimate)
    if not math.isfinite(mean):
        return ""
    if decimals is None:
        digits = ((width, 2), (max(abs(mean), width), 4))
        places = [n - 1 - math.floor(math.log10(x)) for x, n in digits if x > 0]
        decimals = max(0, min(*places, 9)) if places else 0
    return f"{mean:z,.{decimals}f}" + ("" if math.isnan(width) else f" ± {width:,.{decimals}f}")


class Cell(NamedTuple):
    text: str
    cost: float  # the least of a column is its best


class Format(NamedTuple):
    escape: Callable[[str], str]
    bold: Callable[[str], str]
    join: Callable[[list[list[str]]], str]


def _table(curves: list[Curve], format: Format, values: list[str]) -> str:
    names, notes = short_names(curves), []
    growth = len(values) == 1 and values[0] in REGRETS and grows(curves)
    for value in values:
        require(curves, value)
    facts = [_facts(curve, growth) for curve in curves]
    shared = [fact for fact in facts[0] if all(fact in own for own in facts)]
    several = len({curve.adversary for curve in curves}) > 1
    columns: dict[str, dict[str, Cell]] = {}
    for curve, own in zip(curves, facts, strict=True):
        if growth:
            fits = exponents(curve.with_regret(values[0]))
            cells = {size: _exponent(fit) for size, fit in fits.items()}
            who = f"{curve.learner}, {curve.adversary}"
            notes += [f"{who}: {fit.note}" for fit in fits.values() if fit.note]
        else:
            cells = {value.replace("_", " "): _mean(curve, value) for value in values}
        differs = ", ".join(fact for fact in own if fact not in shared)
        for what, (text, cost) in cells.items():
            heading = f"{curve.adversary}: {what}" if several else what
            heading = heading if growth or len(values) > 1 else curve.adversary or what
            cell = Cell(f"{text} ({differs})" if text and differs else text, cost)
            columns.setdefault(heading, {})[curve.learner] = cell

    subject = values[0].replace("_", " ") if len(values) == 1 else "mean"
    subject = f"exponent of {subject}" if growth else subject
    # Text has a title. In a paper the caption is the author's, so the corner names the unit.
    plain, units = format.join is _text, [fact for fact in shared if "=" not in fact]
    corner = "learner" if plain else " over ".join([subject, *units[:1]])
    rows = [[format.escape(" ".join(text.split())) for text in (corner, *columns)]]
    marked = [_marked(column, format) for column in columns.values()]
    for name, short in names.items():
        rows.append([format.escape(" ".join(short.split())), *(x.get(name, "") for x in marked)])
    if not plain:
        return format.join(rows)
    title = ", ".join([f"{subject.capitalize()} and 95% interval", *shared])
    return "\n".join([title, format.join(rows), *dict.fromkeys(notes)])


def _facts(curve: Curve, growth: bool) -> list[str]:
    instances, seeds = curve.counts()
    counts = {"instance": instances} if instances > 1 else {}
    facts = [f"{n:,} {unit}{'s' * (n != 1)}" for unit, n in (counts | {"seed": seeds}).items()]
    ends = {} if growth else {name: x[-1] for name, x in curve.axes.items() if x[-1] > 0}
    return [f"{'T' if 'episode' in k else k} = {x:,.10g}" for k, x in ends.items()] + facts


def _mean(curve: Curve, value: str) -> Cell:
    estimate = curve.final().estimate(value)
    sign = math.nan if value.startswith("best") else -1 if value.endswith("return") else 1
    return Cell(with_interval(estimate), sign * float(estimate.mean))


def _exponent(fit: Exponent) -> Cell:
    interval = "" if math.isnan(fit.low) else f" ({fit.low:z.2f} to {fit.high:z.2f})"
    text = "none" if math.isnan(fit.exponent) else f"{fit.exponent:z.2f}{interval}"
    return Cell(text, fit.exponent)


def _marked(column: Mapping[str, Cell], format: Format) -> dict[str, str]:
    least = min((cell.cost for cell in column.values() if not math.isnan(cell.cost)), default=None)
    marked = {}
    for name, (text, cost) in column.items():
        best = len(column) > 1 and cost == least
        marked[name] = format.bold(format.escape(text)) if best else format.escape(text)
    return marked


def _text(rows: list[list[str]]) -> str:
    names, *columns = (_padded(column) for column in zip(*rows, strict=True))
    blocks = [names]
    for column in columns:
        if blocks[-1] is not names and cell_len(blocks[-1][0] + column[0]) + 2 > WIDTH:
            blocks.append(names)
        blocks[-1] = [f"{left}  {right}" for left, right in zip(blocks[-1], column, strict=True)]
    return "\n\n".join("\n".join(map(str.rstrip, block)) for block in blocks)


def _padded(column: Sequence[str]) -> list[str]:
    width = max(map(cell_len, column))
    head, *body = (text + " " * (width - cell_len(text)) for text in column)
    return [head, "-" * width, *body]


def _markdown(rows: Sequence[Sequence[Any]]) -> str:
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def _latex(rows: list[list[str]]) -> str:
    head, *body = (" & ".join(row) + r" \\" for row in rows)
    begin = rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"])


def _escape_latex(text: str) -> str:
    return re.sub(r"(?<![^ (])-(?=\d)", "$-$", text.translate(str.maketrans(LATEX)))


FORMATS = {
    "text": Format(str, "{} *".format, _text),
    "markdown": Format(
        lambda text: re.sub(r"[\\`*_\[\]<>|$~&]", r"\\\g<0>", text), "**{}**".format, _markdown
    ),
    "latex": Format(_escape_latex, r"\textbf{{{}}}".format, _latex),
}
