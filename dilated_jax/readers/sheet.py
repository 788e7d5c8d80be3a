"""Named columns of delimited text, however a spreadsheet or a program saved it."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dilated_jax.encoding import unicode_encoding
from dilated_jax.errors import InputError
from dilated_jax.limits import check_memory
from dilated_jax.mdps import checks
from dilated_jax.readers.cells import decimal_mark, meaning, number

DELIMITERS = ",;\t| "
SAMPLE_LINES = 5000
CHUNK_ROWS = 500_000
ROW_BYTES = 250  # at the peak of building an MDP
SPARE = 2  # columns past the header's, which show up rows with too many cells
LEGACY = "dilated_jax.windows_1252"  # what to do with bytes that are not UTF-8
INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00\x1a\u200b\ufeff]")


Required = list[tuple[str, ...]]  # a header has one column of each tuple


class Sheet:
    """The text below a header with the `required` columns. `unused` ones count as unknown."""

    def __init__(
        self, data: bytes, required: Required, unused: tuple[str, ...], where: Callable[[int], str]
    ) -> None:
        self.data, self.encoding, self.where = data, _encoding(data), where
        with self._open() as file:
            lines = list(itertools.islice(file, SAMPLE_LINES))
        self.skipped, self.delimiter, self.header = _find_header(lines, required)
        self.columns: dict[str, int] = {}
        self.ignored = []
        for position, title in enumerate(self.header):
            column = None if _column(title) in unused else _column(title)
            if column in self.columns:
                first = self.header[self.columns[column]]
                raise InputError(f"columns {first!r} and {title!r} both give {column}; keep one")
            if column:
                self.columns[column] = position
            elif title.strip():
                self.ignored.append(title.strip())
        self.sample = list(self._split(lines[self.skipped :]))

    def read(
        self, numeric: tuple[str, ...]
    ) -> tuple[dict[str, np.ndarray], dict[str, list[str]], np.ndarray]:
        """The columns, the labels that those of text index, and each row's place in the file.

        An empty cell is NaN or the label "". Empty rows, comments and repeated headers are dropped.
        """
        positions = [self.columns[name] for name in numeric if name in self.columns]
        mark = decimal_mark(row[i] for row in self.sample for i in positions if i < len(row))
        labels: dict[str, dict[str, int]] = {n: {"": 0} for n in self.columns if n not in numeric}
        parts: dict[str, list[np.ndarray]] = {name: [] for name in self.columns}
        places = []
        for chunk in self._chunks(positions, mark):
            chunk = self._without_filler(chunk)
            places.append(chunk.index.to_numpy(np.int32))
            check_memory("its rows", ROW_BYTES * sum(map(len, places)), "make the MDP smaller")
            for name, position in self.columns.items():
                cells = chunk[position]
                part = _codes(cells, labels[name]) if name in labels else self._numbers(cells, mark)
                parts[name].append(part)
        if not sum(map(len, places)):
            raise InputError("has no rows below its header; add one for each transition")
        columns = {name: np.concatenate(part) for name, part in parts.items()}
        return columns, {name: list(seen) for name, seen in labels.items()}, np.concatenate(places)

    def line(self, row: int) -> str:
        """Where a row begins; a quoted cell may span lines, so they are counted anew."""
        with self._open() as file:
            reader = self._split(itertools.islice(file, self.skipped, None))
            try:
                next(itertools.islice(reader, row, row), None)
            except csv.Error:
                return self.where(self.skipped + row + 1)
            return self.where(self.skipped + reader.line_num + 1)

    def _open(self) -> Any:
        return io.TextIOWrapper(io.BytesIO(self.data), self.encoding, LEGACY)

    def _split(self, lines: Any) -> Any:
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)

    def _chunks(self, numeric: list[int], mark: str | None) -> Iterator[Any]:
        import pandas as pd

        width = len(self.header) + SPARE
        parsed = [] if mark == self.delimiter else numeric  # pandas needs the two to differ
        with self._open() as file, warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.ParserWarning)  # the spare columns tell
            next(itertools.islice(file, self.skipped, self.skipped), None)
            try:
                yield from pd.read_csv(
                    file,
                    sep=self.delimiter,
                    names=range(width),
                    index_col=False,
                    dtype={i: object for i in range(width) if i not in parsed},
                    decimal="," if mark == "," != self.delimiter else ".",
                    keep_default_na=False,
                    na_values=[""],
                    skipinitialspace=True,
                    skip_blank_lines=False,
                    low_memory=False,
                    chunksize=CHUNK_ROWS,
                )
            except pd.errors.EmptyDataError:
                return
            except pd.errors.ParserError as error:
                if found := re.search(r"in line (\d+)", str(error)):
                    raise self._too_long(int(found[1]) - 1) from None
                found = re.search(r"at row (\d+)", str(error))
                place = self.line(int(found[1])) if found else "somewhere"
                raise InputError(f"{place}: a quote is never closed; close it") from None

    def _without_filler(self, chunk: Any) -> Any:
        named = chunk[list(self.columns.values())]
        odd = named.isna().any(axis=1) | chunk.iloc[:, -SPARE:].notna().any(axis=1)
        odd |= all(kind.kind not in "fiu" for kind in named.dtypes)  # as below a second header
        return chunk.drop(chunk.index[odd][self._is_filler(chunk[odd])])

    def _is_filler(self, chunk: Any) -> np.ndarray:
        """Which rows are empty, comments or the header again. Too long a row is refused."""

        def holds(position: int, test: Any, empty: bool) -> np.ndarray:
            cells = chunk[position]
            if cells.dtype.kind in "fiub":
                return cells.isna().to_numpy() & empty
            codes, texts = cells.factorize()
            return np.array([*map(test, map(_tidy, texts.tolist())), empty], bool)[codes]

        blank = [holds(position, "".__eq__, True) for position in chunk.columns]
        filler, named = np.all(blank, 0), self.columns.values()
        if (bare := np.mean([blank[position] for position in named], 0) >= 0.5).any():
            filler |= bare & holds(0, lambda text: text.startswith(("#", "```")), False)
        titles = np.ones(len(chunk), bool)
        for position in named:
            if titles.any():
                titles &= holds(position, _tidy(self.header[position]).__eq__, False)
        filler |= titles
        for row in chunk.index[~filler & ~np.all(blank[-SPARE:], 0)][:1]:
            raise self._too_long(row)
        return filler

    def _too_long(self, row: int) -> InputError:
        return InputError(
            f"{self.line(row)} has more cells than the header; "
            f"put quotes around a name or number that contains {self.delimiter!r}"
        )

    def _numbers(self, cells: Any, mark: str | None) -> np.ndarray:
        if cells.dtype.kind in "fiu":
            return cells.to_numpy(np.float64)
        codes, texts = cells.factorize()
        values = np.full(len(texts) + 1, np.nan)
        for code, text in enumerate(texts):
            try:
                values[code] = number(_tidy(text), mark)
            except InputError as error:
                line = self.line(cells.index[np.argmax(codes == code)])
                raise InputError(f"{line}: {self.header[cells.name].strip()} {error}") from None
        return values[codes]


def _tidy(cell: Any) -> str:
    text = str(cell)
    if text.isascii() and text.isprintable():
        return text.strip()
    return unicodedata.normalize("NFC", INVISIBLE.sub("", text)).strip()


def _codes(cells: Any, labels: dict[str, int]) -> np.ndarray:
    codes, texts = cells.factorize()
    known = [labels.setdefault(_tidy(text), len(labels)) for text in texts.tolist()]
    return np.array([*known, 0], np.int32)[codes]


def _column(title: str) -> str | None:
    return meaning(_tidy(title))


def _find_header(lines: list[str], required: Required) -> tuple[int, str, list[str]]:
    def lacks(cells: list[str]) -> list[str]:
        found = set(map(_column, cells))
        return [names[0] for names in required if found.isdisjoint(names)]

    missing = lacks([])
    for (index, line), delimiter in itertools.product(enumerate(lines[:200]), DELIMITERS):
        try:
            cells = next(csv.reader([line.lstrip("#")], delimiter=delimiter, skipinitialspace=True))
        except (csv.Error, StopIteration):
            continue
        # Split at spaces, a title such as "state, action and next state" is no header.
        if not lacks(cells) and (delimiter != " " or all(map(_column, cells))):
            below = [text for text in lines[index + 1 : index + 20] if text.strip()] or [delimiter]
            another = not lacks(re.split("[,;\t|]", below[0])) and not re.search(r"\d", below[0])
            if not another and any(delimiter in text for text in below):
                return index + 1, delimiter, cells
        missing = min(missing, lacks(cells) or missing, key=len)
    raise InputError(
        f"no header names a column for {' or '.join(missing)}; begin with a line such as "
        "state,action,next_state,probability,reward"
    )


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "backslashreplace"), error.end


codecs.register_error(LEGACY, _as_windows_1252)


def _encoding(data: bytes) -> str:
    if data[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        raise InputError("is a workbook or an archive, not text; end its name with .xlsx or .zip")
    encoding = unicode_encoding(data)
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise InputError(f"is not valid {encoding}; save it as UTF-8") from None
        checks.warn(
            "the file is not all Unicode; the rest is read as Windows-1252. The numbers are not "
            "affected; if names look wrong, save it as UTF-8"
        )
    return encoding
