"""The rows of a text file, a workbook or a data frame: states, actions, layers and payoffs."""

import contextlib
import io
import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from dilated_jax.errors import InputError
from dilated_jax.limits import check_memory
from dilated_jax.mdps import checks
from dilated_jax.readers.cells import TWO_READINGS
from dilated_jax.readers.sheet import Required, Sheet

PAYOFFS = {"reward": "rewards", "cost": "costs", "loss": "losses"}
NUMERIC = ("probability", *PAYOFFS, "layer", "t", "count")
TRUE = ("1", "1.0", "1,0", "true", "t", "yes", "y", "wahr", "vrai")
FALSE = ("", "0", "0.0", "0,0", "false", "f", "no", "n", "falsch", "faux")
TEXT = (".csv", ".tsv", ".txt", ".tab", ".gz", ".bz2", ".xz", ".zst", ".zip", ".tar")
WORKBOOKS = {".xlsx": "openpyxl", ".xlsm": "openpyxl", ".xls": "xlrd", ".ods": "odf"}


class Rows:
    """A table's columns, with no cell missing, and its states and actions numbered."""

    def __init__(self, source: Any, required: list[tuple[str, ...]], *unused: str) -> None:
        self.sheet = sheet = open_sheet(source, required, ("table", *unused))
        self.notes: list[str] = []
        self.columns, self.labels, self.places = sheet.read(NUMERIC)
        self.done = self._flags()
        for name, cells in self.columns.items():
            empty = np.isnan(cells) if name in NUMERIC else (cells == 0) & (name != "done")
            problem = f"{name} is missing; fill it in, or remove the row"
            self.refuse(empty & ~(self.done & (name == "next")), problem)
        self.states, self.actions = self._numbered("state", "next"), self._numbered("action")
        if "*" in self.states or "*" in self.actions:  # as in R's pomdp and markovDP
            self.remark("* is read as a name; if it is a wildcard, write a row for each")

    def place(self, row: Any) -> str:
        return self.sheet.line(int(self.places[row]))

    def refuse(self, bad: np.ndarray, problem: str, values: Any = None) -> None:
        for row in np.flatnonzero(bad)[:1]:
            text = problem if values is None else problem.format(values[row])
            raise InputError(f"{self.place(row)}: {text}")

    def remark(self, note: str) -> None:
        self.notes.append(note)
        checks.warn(note)

    def remark_on_ignored(self) -> None:
        if self.sheet.ignored:
            self.remark(f"columns that are not known are ignored: {self.sheet.ignored}")

    def payoffs(self) -> tuple[str, np.ndarray]:
        found = [name for name in PAYOFFS if name in self.columns]
        if len(found) != 1:
            mend = "Keep one" if found else "Give a second file as `rewards`"
            raise InputError(
                "exactly one column must be called reward, cost or loss; it has "
                f"{', '.join(map(repr, self.sheet.header))}. {mend}"
            )
        paid = self.columns[found[0]]
        problem = "loss is {:.6g}; losses lie in [0, 1], so call the column cost, at any scale"
        self.refuse(
            (np.abs(paid - 0.5) > 0.5 + checks.VALUE_ROUNDING) & (found == ["loss"]), problem, paid
        )
        return PAYOFFS[found[0]], paid

    def layers(self) -> np.ndarray | None:
        """Layers count from 0 or from 1, without gaps."""
        if "t" in self.columns and "layer" in self.columns:
            raise InputError("the column t and another both give the layer; keep one")
        if (cells := self.columns.get("layer", self.columns.get("t"))) is None:
            return None
        present, layer = np.unique(cells, return_inverse=True)
        expected = np.arange(len(present)) + (present[0] == 1)
        for gap in np.flatnonzero(present != expected)[:1]:
            problem = f"layer is {present[gap]:g}, but no row has layer {expected[gap]}"
            self.refuse(layer == gap, f"{problem}; count the layers from 0 or 1, without gaps")
        return layer

    def _flags(self) -> np.ndarray:
        codes = self.columns.get("done", np.zeros(len(self.places), np.int8))
        texts = np.array(self.labels.get("done", [""]))
        for code in np.flatnonzero(~np.isin(np.char.lower(texts), TRUE + FALSE)):
            self.refuse(codes == code, f"done is {str(texts[code])!r}; write true or false")
        return np.isin(np.char.lower(texts), TRUE)[codes]

    def _numbered(self, *names: str) -> list[Any]:
        """One numbering for the columns: whole numbers by size, and names in the order listed."""
        texts = {name: self.labels[name][1:] for name in names if name in self.columns}
        keys = {name: list(map(_whole, column)) for name, column in texts.items()}
        distinct = list(dict.fromkeys(key for column in keys.values() for key in column))
        if all(isinstance(key, int) for key in distinct):
            distinct.sort()
        else:  # "01" and "1" may be different names
            keys = texts
            distinct = list(dict.fromkeys(key for column in keys.values() for key in column))
            _warn_of_lookalikes(names[0], distinct)
        index = {key: number for number, key in enumerate(distinct)}
        for name, column in keys.items():
            numbers = np.array([0, *(index[key] for key in column)], np.int32)
            self.columns[name] = numbers[self.columns[name]]
        return distinct


def _warn_of_lookalikes(what: str, labels: list[str]) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        first = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if first != label and len(label) > 1:
            checks.warn(f"{first!r} and {label!r} are two {what}s; if they are one, spell it alike")
            return


def _whole(text: str) -> Any:
    """The integer that a label spells, also as 3.0 or 3.000e+00; otherwise the label."""
    if re.fullmatch(r"[-+]?\d{1,18}", text):
        return int(text)
    if re.fullmatch(r"[-+]?\d+[.,](0{1,2}|0{4,}|\d+[eE][-+]?\d\d?)", text):
        value = float(text.replace(",", "."))
        return int(value) if value.is_integer() else text
    return text


def has_rows(source: Any) -> bool:
    if not isinstance(source, Path):
        return hasattr(source, "to_csv")
    return source.suffix.lower() in (*TEXT, *WORKBOOKS) and not _is_npz(source)


def open_sheet(source: Any, required: Required, unused: tuple[str, ...]) -> Sheet:
    if not isinstance(source, Path):
        text = source.to_csv(index=any(source.index.names))
        return Sheet(text.encode(), required, unused, lambda line: f"row {line - 2}")
    if source.suffix.lower() not in WORKBOOKS:
        return Sheet(_contents(source), required, unused, "line {}".format)
    pages, sheets = _pages(source), {}
    for title, text in pages.items():
        with contextlib.suppress(*[InputError] * (len(pages) > 1)):
            sheets[title] = Sheet(text, required, unused, "row {}".format)
    if len(sheets) != 1:
        columns = ", ".join(names[0] for names in required)
        found = checks.some(list(map(repr, sheets))) or "none"
        raise InputError(f"exactly one sheet must have a header with {columns}; found {found}")
    if others := [title for title in pages if title not in sheets]:
        checks.warn(f"{source.name}: only the sheet {next(iter(sheets))!r} is read, not {others}")
    return next(iter(sheets.values()))


def _is_npz(path: Path) -> bool:
    """Whether a zip archive is NumPy's, by the name of its first member."""
    with open(path, "rb") as file:
        start = file.read(300)
    return start.startswith(b"PK") and b".npy" in start


def _contents(path: Path) -> bytes:
    from pandas.io.common import get_handle

    data = io.BytesIO()
    try:
        with get_handle(path.absolute(), "rb", compression="infer", is_text=False) as opened:
            while data.write(opened.handle.read(1 << 24)):
                check_memory("its text", 4 * data.tell(), "make the MDP smaller")
    except InputError:
        raise
    except Exception as error:  # each compression has errors of its own
        raise InputError(f"cannot be unpacked: {error}") from None
    return data.getvalue()


def _pages(path: Path) -> dict[str, bytes]:
    """The sheets that are not empty, as CSV."""
    import pandas as pd

    engine = WORKBOOKS[path.suffix.lower()]
    try:
        pages = pd.read_excel(path, None, header=None, dtype=object, na_filter=False, engine=engine)
    except ImportError as error:
        mend = 'pip install "dilated-jax[excel]"' if engine == "openpyxl" else error
        raise InputError(f"is a workbook; export the sheet as CSV, or: {mend}") from None
    except Exception as error:  # so has each format
        raise InputError(f"cannot be read as a workbook: {error}") from None

    def text(cell: Any) -> str:
        """A number such as 1.125 must not pass for one that was typed with thousands."""
        doubtful = isinstance(cell, float) and TWO_READINGS.fullmatch(str(cell))
        return f"{cell}0" if doubtful else str(cell) if cell == cell else "#N/A"

    filled = {title: page.map(text) for title, page in pages.items() if page.size}
    return {
        title: page.to_csv(header=False, index=False).encode() for title, page in filled.items()
    }
