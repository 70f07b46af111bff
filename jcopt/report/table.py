"""A table, and its Markdown, CSV and LaTeX forms. In each of them, text stays text."""

import csv
import dataclasses
import io
import math
import numbers
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import SupportsFloat, TypeGuard

from jcopt.storage.files import replacing
from jcopt.storage.spreadsheets import as_text

SUFFIXES = (".md", ".csv", ".tex")
MISSING = "-"
# An underscore between letters or digits is not markup.
MARKDOWN_SPECIALS = re.compile(r"[\\`*\[\]<>|&~$#]|(?<![^\W_])_|_(?![^\W_])")
MARKDOWN_BLOCK_MARK = re.compile(r"^(\d+(?=[.)](?: |$))|(?=[-+=]))(.)")  # a line that would start a list or a rule
LATEX_SPECIALS = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*"}  # after \\, these would be read as its arguments
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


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
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    formats: Mapping[str, str] = dataclasses.field(default_factory=dict)
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        if isinstance(self.notes, str):
            object.__setattr__(self, "notes", (self.notes,))
        for number, row in enumerate(self.rows):
            if len(row) != len(self.columns):
                raise ValueError(f"row {number} has {len(row)} values for {len(self.columns)} columns")
        if unknown := [name for name in self.formats if name not in self.columns]:
            raise ValueError(f"formats names {unknown[0]!r}, which is not a column")

    def to_markdown(self) -> str:
        grid = [[markdown_text(text) for text in row] for row in [self.columns, *map(self._texts, self.rows)]]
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
        """A `longtable`, for a document that loads the packages longtable and booktabs."""

        def line(row: Sequence[object]) -> str:
            cells = zip(row, map(_latex, self._texts(row)), strict=True)
            return " & ".join(re.sub(r"-(?=\d)", "$-$", text) if _is_number(value) else text for value, text in cells)

        lines = [
            r"\begin{longtable}{" + "".join("r" if numeric else "l" for numeric in self._numeric()) + "}",
            rf"\caption{{{_latex(self.title)}}} \\",
            r"\toprule",
            line(self.columns) + r" \\",
            r"\midrule",
            *(line(row) + r" \\" for row in self.rows),
            r"\bottomrule",
            r"\end{longtable}",
            *(rf"\noindent{{\footnotesize {_latex(note)}\par}}" for note in self.notes),
        ]
        return "\n".join(lines) + "\n"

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


def _latex(text: str) -> str:
    return _one_line(text).translate(LATEX_SPECIALS)


def _csv(value: object) -> str:
    if _is_missing(value):
        return ""
    if isinstance(value, Printed):
        return value.text
    if _is_number(value):
        return str(value) if isinstance(value, numbers.Integral) else repr(float(value))
    return as_text(_one_line(value))
