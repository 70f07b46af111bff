"""A table, and its Markdown, CSV and LaTeX forms. In each of them, text stays text."""

import csv
import dataclasses
import io
import math
import numbers
import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import SupportsFloat, TypeGuard

from jcopt.report import latex
from jcopt.storage.files import replacing
from jcopt.storage.spreadsheets import as_text

SUFFIXES = (".md", ".csv", ".tex")
MISSING = "-"
# An underscore between letters or digits is not markup.
MARKDOWN_SPECIALS = re.compile(r"[\\`*\[\]<>|&~$#]|(?<![^\W_])_|_(?![^\W_])")
MARKDOWN_BLOCK_MARK = re.compile(r"^(\d+(?=[.)](?: |$))|(?=[-+=]))(.)")  # a line that would start a list or a rule
Place = tuple[int, int]  # a row and a column


class Printed(float):
    """A quoted number, which is shown with the digits that its source gave."""

    text: str

    def __new__(cls, text: str) -> "Printed":
        self = super().__new__(cls, text)
        self.text = text
        return self


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of text and numbers. None and NaN are missing values.

    Attributes:
        formats: a format specification, such as ".2e", by column name. CSV keeps every digit.
        notes: lines under the table. In CSV they fill the first row of a last column.
        bold: the (row, column) of each entry that is bold in Markdown and LaTeX. `with_best` finds them.
        keys: how many of the first columns name a row. Where LaTeX splits a wide table, each part has them.
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    formats: Mapping[str, str] = dataclasses.field(default_factory=dict)
    notes: Sequence[str] = ()
    bold: Collection[Place] = frozenset()
    keys: int = 1

    def __post_init__(self) -> None:
        if isinstance(self.notes, str):
            object.__setattr__(self, "notes", (self.notes,))
        for number, row in enumerate(self.rows):
            if len(row) != len(self.columns):
                raise ValueError(f"row {number} has {len(row)} values for {len(self.columns)} columns")
        if unknown := [name for name in self.formats if name not in self.columns]:
            raise ValueError(f"formats names {unknown[0]!r}, which is not a column")
        for number, column in self.bold:
            if not (0 <= number < len(self.rows) and 0 <= column < len(self.columns)):
                raise ValueError(f"bold names row {number} and column {column}, which is outside the table")
        object.__setattr__(self, "bold", frozenset(self.bold))

    def with_best(
        self, *columns: str, across: bool = False, within: str | None = None, highest: bool = False
    ) -> "Table":
        """A copy in which the least number of each of these columns is bold, as is any that prints the same.

        Args:
            across: compare these columns within each row, in place of the rows within each column.
            within: a column, such as "Problem". Only rows that agree in it are compared.
            highest: the greatest number is the best.
        """
        if not columns or (across and within):
            raise ValueError("with_best needs the names of one or more columns, and takes across or within, not both")
        chosen, rows = [self._index(name) for name in columns], range(len(self.rows))
        if across:
            contests = [[(row, column) for column in chosen] for row in rows]
        else:
            groups = [row[self._index(within)] if within else None for row in self.rows]
            members = [[row for row in rows if groups[row] == group] for group in dict.fromkeys(groups)]
            contests = [[(row, column) for row in group] for group in members for column in chosen]
        best = {place for contest in contests for place in self._winners(contest, highest)}
        return dataclasses.replace(self, bold={*self.bold, *best})

    def to_markdown(self) -> str:
        grid = [[markdown_text(text) for text in row] for row in [self.columns, *map(self._texts, self.rows)]]
        for row, column in self.bold:
            grid[1 + row][column] = (text := grid[1 + row][column]) and f"**{text}**"
        widths = [max(3, *map(len, column)) for column in zip(*grid, strict=True)]
        layout = list(zip(widths, self._numeric(), strict=True))
        grid.insert(1, ["-" * (width - 1) + (":" if numeric else "-") for width, numeric in layout])
        template = "| " + " | ".join(f"{{:{'>' if numeric else '<'}{width}}}" for width, numeric in layout) + " |"
        parts = [
            f"### {markdown_text(self.title)}",
            "\n".join(template.format(*row) for row in grid),
            "\n".join(f"- {_markdown_line(note)}" for note in self.notes),
        ]
        return "\n\n".join(part for part in parts if part) + "\n"

    def to_csv(self) -> str:
        grid = [[_csv(value) for value in row] for row in [self.columns, *self.rows]]
        if self.notes:
            for number, row in enumerate(grid):
                row.append({0: "Notes", 1: _csv(" ".join(self.notes))}.get(number, ""))
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(grid)
        return text.getvalue()

    def to_latex(self) -> str:
        """A `longtable` that fits the page, for a document that loads the packages longtable and booktabs."""
        texts, columns = [self._texts(row) for row in self.rows], []
        for column, (name, is_numeric) in enumerate(zip(self.columns, self._numeric(), strict=True)):
            entries = [latex.Entry([each[column]], (row, column) in self.bold) for row, each in enumerate(texts)]
            columns.append(latex.Column(latex.Entry([str(name)]), entries, is_numeric))
        return latex.longtable(str(self.title), columns, self.keys, list(map(str, self.notes)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the form that the suffix names, atomically: .md, .csv or .tex."""
        forms = dict(zip(SUFFIXES, (self.to_markdown, self.to_csv, self.to_latex), strict=True))
        suffix = Path(path).suffix.lower()
        if suffix not in forms:
            raise ValueError(f"{path} must end in one of {', '.join(SUFFIXES)}")
        with replacing(Path(path)) as file:
            file.write(forms[suffix]().encode())

    def __str__(self) -> str:
        return self.to_markdown()

    def _index(self, name: str) -> int:
        if name not in self.columns:
            raise ValueError(f"{name!r} is not a column. Choose from: {', '.join(map(str, self.columns))}")
        return self.columns.index(name)

    def _winners(self, contest: Sequence[Place], highest: bool) -> list[Place]:
        """Only finite numbers compete."""
        values = {(row, column): self.rows[row][column] for row, column in contest}
        finite = {place: float(value) for place, value in values.items() if _is_number(value) and math.isfinite(value)}
        if not finite:
            return []
        best = (max if highest else min)(finite, key=finite.__getitem__)
        texts = {place: _text(values[place], self.formats.get(self.columns[place[1]])) for place in finite}
        return [place for place in finite if finite[place] == finite[best] or texts[place] == texts[best]]

    def _texts(self, row: Sequence[object]) -> list[str]:
        return [_text(value, self.formats.get(name)) for name, value in zip(self.columns, row, strict=True)]

    def _numeric(self) -> list[bool]:
        return [any(_is_number(row[index]) for row in self.rows) for index in range(len(self.columns))]


def _is_number(value: object) -> TypeGuard[SupportsFloat]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_missing(value: object) -> bool:
    return value is None or (_is_number(value) and math.isnan(value))


def _text(value: object, specification: str | None) -> str:
    if _is_missing(value):
        return MISSING
    if isinstance(value, Printed):
        return value.text
    if _is_number(value):
        return format(value, specification or ("d" if isinstance(value, numbers.Integral) else ".6g"))
    return str(value)


def _one_line(text: object) -> str:
    return " ".join(str(text).split())


def markdown_text(text: str) -> str:
    return MARKDOWN_SPECIALS.sub(r"\\\g<0>", _one_line(text))


def _markdown_line(text: str) -> str:
    return MARKDOWN_BLOCK_MARK.sub(r"\1\\\2", markdown_text(text))


def _csv(value: object) -> str:
    if _is_missing(value):
        return ""
    if isinstance(value, Printed):
        return value.text
    if _is_number(value):
        return str(value) if isinstance(value, numbers.Integral) else repr(float(value))
    return as_text(_one_line(value))
