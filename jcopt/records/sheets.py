"""Reads a log back, as it may look once it has been through a spreadsheet."""

import collections
import contextlib
import functools
import os
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np

from jcopt.modelling.input.catalogues import positions_between
from jcopt.modelling.input.values import is_pandas, read_array
from jcopt.modelling.input.variables import Field, Layout, value_shape
from jcopt.primitives.limits import MAX_KNOWN
from jcopt.storage.spreadsheets import read_rows

BLANKS = {"", "nan", "-nan", "na", "n/a", "<na>", "none", "null", "-", "\u2013", "\u2014", "failed"}
BLANKS |= {"#n/a", "#num!", "#div/0!", "#value!", "#nv", "#zahl!"}
# A number whose decimal mark is a comma, or a point. The other mark, or a space, may group its thousands.
WITH_MARK = {
    mark: re.compile(rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other} '\u2019])\d{{3}}(\2\d{{3}})*)([{mark}]\d*)?(e[-+]?\d+)?")
    for mark, other in (",.", ".,")
}
YES = {"true", "1", "1.0", "yes", "wahr", "vrai"}
SAME_OPTION = 1e-6  # relative


class Columns(Protocol):
    """A dict of columns, or a DataFrame."""

    def items(self) -> Iterable[tuple[Hashable, Iterable[object]]]: ...


Table: TypeAlias = Columns | str | os.PathLike[str]


class Sheet:
    """The rows of a table that are not blank in the `keys` columns. Errors call it `name`."""

    def __init__(self, name: str, table: object, keys: Sequence[str]) -> None:
        self._name, self._first_row, self._keys = name, 0, keys
        pairs: Iterable[tuple[Hashable, Iterable[object]]]
        if isinstance(table, str | os.PathLike):
            pairs = self._read_file(table, keys)
        elif isinstance(table, Mapping) or (is_pandas(table) and table.ndim == 2):
            pairs = table.items()
        else:
            raise TypeError(f"{name} must be a DataFrame, a dict of columns, a Result or a CSV file, not {table!r:.60}")
        self._columns = collections.defaultdict(list)
        for heading, column in pairs:
            self._columns[_plain(heading)].append((str(heading), column))
        columns = {key: self._column(key) for key in keys}
        if len(lengths := {len(column) for column in columns.values()}) > 1:
            raise ValueError(f"the columns of {name} have different lengths: {sorted(lengths)}")
        self._length = lengths.pop()
        if self._length > MAX_KNOWN:
            raise ValueError(f"{name} has {self._length:,} rows, past the limit of {MAX_KNOWN:,}")
        # Joined files repeat their header.
        self._rows = np.flatnonzero(np.any([~_is_blank(column, key) for key, column in columns.items()], axis=0))
        if self.has("sweep") and len(set(map(_plain, self._cells("sweep").tolist()))) > 1:
            raise ValueError(f"{self._name} is the log of a whole sweep: keep only the rows of this problem")

    @property
    def failed(self) -> np.ndarray:
        """Which rows say of themselves that they failed."""
        cells = self._cells("failed").tolist() if self.has("failed") else [False] * len(self._rows)
        return np.array([_plain(cell) in YES for cell in cells], bool)

    @functools.cached_property
    def as_text(self) -> dict[str, np.ndarray]:
        """Every column, in a form that can be stored and read again."""
        columns = (pair for alike in self._columns.values() for pair in alike if np.iterable(pair[1]))
        return {heading: np.array([str(cell) for cell in column], str) for heading, column in columns}

    def numbers(self, headings: Sequence[str]) -> np.ndarray:
        """A column for each heading, with NaN where a cell is blank."""
        return np.array([self._numbers(heading) for heading in headings]).reshape(len(headings), len(self._rows)).T

    def points(self, layout: Layout | None, headings: Sequence[str]) -> np.ndarray:
        """The flat vectors. An option that is not in the catalogue, or a logarithm that does not exist, is NaN."""
        if layout is None:
            return self._filled(headings)
        parts, rest = [], list(headings)
        for field in layout.fields:
            count = int(np.prod(value_shape(field)))
            own, rest = rest[:count], rest[count:]
            if field["kind"] == "choice":
                chosen = np.reshape(own, (int(np.prod(field["shape"])), -1)).tolist()
                parts += [self._choices(each, field)[:, None] for each in chosen]
            elif field["kind"] == "log":
                parts.append(np.log(np.where((values := self._filled(own)) > 0, values, np.nan)))
            else:
                parts.append(self._filled(own))
        return np.hstack(parts)

    def _read_file(self, path: str | os.PathLike[str], keys: Sequence[str]) -> list[tuple[str, list[str]]]:
        wanted = set(map(_plain, keys))
        line, (header, *rows), is_whole = read_rows(path, lambda row: len(wanted & set(map(_plain, row))))
        self._name, self._first_row = f"{self._name} ({path})", line + 1
        if rows and not is_whole and len(rows[-1]) < len(header):  # a kill has cut it short, maybe inside a number
            rows.pop()
        for number, row in enumerate(rows, self._first_row):
            if any(cell.strip() for cell in row[len(header) :]):
                raise ValueError(f"{self._name} has {len(row)} cells in row {number}, but {len(header)} headings")
        return [(heading, [row[i] if i < len(row) else "" for row in rows]) for i, heading in enumerate(header)]

    def _alike(self, heading: str) -> list[tuple[str, Iterable[object]]]:
        """The columns that may be meant. One that spells another key exactly is that key's."""
        columns = self._columns.get(_plain(heading), [])
        return [(own, column) for own, column in columns if own == heading or own not in self._keys]

    def has(self, heading: str) -> bool:
        return bool(self._alike(heading))

    def _cells(self, heading: str) -> np.ndarray:
        return self._column(heading, self._length)[self._rows]

    def _column(self, heading: str, length: int | None = None) -> np.ndarray:
        alike = self._alike(heading)
        found = [column for own, column in alike if own == heading] or [column for _, column in alike]
        if not found:
            present = [own for columns in self._columns.values() for own, _ in columns]
            raise ValueError(f"{self._name} has no column {heading!r}: its columns are {present!r:.300}")
        if len(found) > 1:
            raise ValueError(f"{self._name} has {len(found)} columns called {heading!r}: keep one")
        mixed = isinstance(found[0], list | tuple)  # NumPy would turn the numbers among strings into strings
        cells = np.array(found[0], object) if mixed else read_array(f"the column {heading!r}", found[0])
        if cells.ndim != 1 or length not in (None, len(cells)):
            raise ValueError(f"the column {heading!r} of {self._name} has shape {cells.shape}: give one value a row")
        return cells

    def _numbers(self, heading: str) -> np.ndarray:
        cells = self._cells(heading)
        if cells.dtype.kind in "iuf":
            return cells.astype(float)
        numbers = [self._number(cell) for cell in cells.tolist()]
        if None in numbers:
            row = numbers.index(None)
            raise self._fault(heading, row, f"has {cells.tolist()[row]!r:.60}, which cannot be read as one number,")
        return np.array(numbers, float)

    def _number(self, cell: object) -> float | None:
        if isinstance(cell, int | float | np.number):
            return float(cell)
        text = _plain(cell)
        if text in BLANKS:
            return np.nan
        if not isinstance(cell, str) or not (readings := _readings(text)):
            with contextlib.suppress(ValueError):
                return float(text)
            return None
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        # Its one mark may group thousands. The table's other cells may show that it does not.
        mark = "," if self._has_decimal_commas else "."
        return readings[mark] if mark in text else None

    @functools.cached_property
    def _has_decimal_commas(self) -> bool:
        """Whether some cell, in any column, can be read in no other way."""
        cells = (cell for columns in self._columns.values() for _, column in columns for cell in column)
        return any(list(_readings(_plain(cell))) == [","] for cell in cells if isinstance(cell, str) and "," in cell)

    def _filled(self, headings: Sequence[str]) -> np.ndarray:
        values = self.numbers(headings)
        if len(blank := np.argwhere(~np.isfinite(values))):
            row, column = blank[0].tolist()
            raise self._fault(headings[column], row, "has no value")
        return values

    def _choices(self, headings: list[str], field: Field) -> np.ndarray:
        listed = self._positions(headings, field["options"])
        if not field.get("relaxable"):
            return listed
        return np.where(np.isnan(listed), positions_between(field["options"], self._filled(headings)), listed)

    def _positions(self, headings: list[str], options: list[object]) -> np.ndarray:
        if isinstance(options[0], list):
            table = np.array(options).reshape(len(options), -1)
            distinct, which = np.unique(self._filled(headings), axis=0, return_inverse=True)
            return np.array([_nearest(table, row) for row in distinct])[which.ravel()]
        cells = self._cells(headings[0]).tolist()
        positions: dict[str, float] = {}
        for row, cell in enumerate(cells):
            if (key := repr(cell)) not in positions:
                positions[key] = self._position(cell, options)
                if np.isnan(positions[key]) and _plain(cell) in BLANKS:
                    raise self._fault(headings[0], row, "has no value")
                if np.isnan(positions[key]) and self._number(cell) is None:
                    raise self._fault(headings[0], row, f"has {cell!r:.60}, which is not among {options!r:.200},")
        return np.array([positions[repr(cell)] for cell in cells])

    def _position(self, cell: object, options: list[object]) -> float:
        """The same text is the best match, then the same but for case and spaces, and then the same number."""
        for form in (str, _plain):
            if form(cell) in (forms := [form(option) for option in options]):
                return forms.index(form(cell))
        if _plain(cell) in BLANKS:
            return next((place for place, option in enumerate(options) if _plain(option) in BLANKS), np.nan)
        values = np.array([self._number(option) for option in options], float)
        return _nearest(values[:, None], np.array([self._number(cell)], float))

    def _fault(self, heading: str, row: int, fault: str) -> ValueError:
        return ValueError(f"{self._name} {fault} in column {heading!r}, row {self._rows[row] + self._first_row}")


def _plain(cell: object) -> str:
    """Its text, without what spreadsheets and people add or change."""
    text = str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\ufeff", "").replace("\u200b", "")
    return text.strip().removeprefix("'").lower()


def _readings(text: str) -> dict[str, float]:
    """The number that a text with marks in it stands for, under each decimal mark that can read it."""
    readings = {}
    for mark, pattern in WITH_MARK.items():
        if match := pattern.fullmatch(text):
            with contextlib.suppress(ValueError):
                readings[mark] = float((text.replace(match[2], "") if match[2] else text).replace(mark, "."))
    return readings


def _is_blank(cells: np.ndarray, heading: str) -> np.ndarray:
    if cells.dtype.kind in "biuf":
        return np.isnan(cells)
    blanks = {*BLANKS, _plain(heading)}
    return np.array([_plain(cell) in blanks for cell in cells.tolist()], bool)


def _nearest(table: np.ndarray, row: np.ndarray) -> float:
    """The position of `row` in the `table`, or NaN."""
    errors = np.nan_to_num(np.abs(table - row) - SAME_OPTION * np.abs(table), nan=np.inf).max(axis=1)
    return int(errors.argmin()) if errors.min() <= 0 else np.nan
