"""CSV files as spreadsheets write and read them."""

import csv
import io
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

DELIMITERS = ",;\t|"
MOST_TITLE_ROWS = 30
MAX_FILE_BYTES = 2**30


def as_text(text: str) -> str:
    """A cell that a spreadsheet does not run as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def as_csv(columns: Mapping[str, Any], header: bool = True) -> bytes:
    """NumPy columns, with every digit of each number, and an empty cell for NaN."""

    def cell(value: Any) -> Any:
        return as_text(value) if isinstance(value, str) else "" if value != value else value

    text = io.StringIO()
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in [*[columns] * header, *rows])
    return text.getvalue().encode()


def read_rows(path: str | os.PathLike[str], fitness: Callable[[list[str]], int]) -> tuple[int, list[list[str]]]:
    """The number of the header's line, and the rows from there on.

    The header is the first of the top rows with the greatest `fitness`, under any usual delimiter.
    """
    text = _decoded(Path(path))
    candidates = []
    for delimiter in DELIMITERS:
        top = zip(range(MOST_TITLE_ROWS), _reader(text, delimiter), strict=False)
        try:
            candidates += [(-fitness(row), number, delimiter) for number, row in top]
        except csv.Error:
            continue
    if not candidates:
        raise ValueError(f"{path} is empty, or is not a CSV file")
    _, number, delimiter = min(candidates, key=lambda candidate: candidate[:2])
    try:
        return number + 1, list(_reader(text, delimiter))[number:]
    except csv.Error as error:
        raise ValueError(f"{path} cannot be read as a CSV file: {error}") from None


def _reader(text: str, delimiter: str) -> "csv.Reader":  # type: ignore[name-defined]
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _decoded(path: Path) -> str:
    if (size := path.stat().st_size) > MAX_FILE_BYTES:
        raise ValueError(f"{path} has {size / 2**30:.1f} GiB, past the limit of {MAX_FILE_BYTES // 2**30} GiB")
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is not a CSV file: save it as one, or read it with pandas and pass the table")
    if raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        return raw.decode("utf-16")
    try:
        text = raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    return re.sub("\x1a$", "", text)
