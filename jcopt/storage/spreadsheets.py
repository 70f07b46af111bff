"""CSV files as spreadsheets write and read them."""

import csv
import io
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

DELIMITERS = ",;\t|"
# In order of trust: on a table of numbers, the statistics of a language would take some UTF-8 for cp1252.
ENCODINGS = ["utf_8", "utf_16", "cp1252", "latin_1"]
MOST_TITLE_ROWS = 30
MAX_FILE_BYTES = 2**30


def as_text(text: str) -> str:
    """A cell that a spreadsheet does not run as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def as_csv(columns: Mapping[str, np.ndarray], header: bool = True) -> bytes:
    """NumPy columns, with every digit of each number, and an empty cell for NaN."""

    def cell(value: object) -> object:
        return as_text(value) if isinstance(value, str) else "" if value != value else value

    def line(row: Iterable[object]) -> str:
        text = io.StringIO()
        csv.writer(text, lineterminator="\r\n").writerow(map(cell, row))  # which has it quote both kinds of break
        return text.getvalue().removesuffix("\r\n") + "\n"

    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return "".join(map(line, [columns, *rows] if header else rows)).encode()


def read_rows(path: str | os.PathLike[str], fitness: Callable[[list[str]], int]) -> tuple[int, list[list[str]], bool]:
    """The number of the header's line, the rows from there on, and whether the last of them ends its line.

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
        return number + 1, list(_reader(text, delimiter))[number:], text.endswith(("\n", "\r"))
    except csv.Error as error:
        raise ValueError(f"{path} cannot be read as a CSV file: {error}") from None


def _reader(text: str, delimiter: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _decoded(path: Path) -> str:
    import charset_normalizer  # only a call that reads a file waits for it

    if (size := path.stat().st_size) > MAX_FILE_BYTES:
        raise ValueError(f"{path} has {size / 2**30:.1f} GiB, past the limit of {MAX_FILE_BYTES // 2**30} GiB")
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is not a CSV file: save it as one, or read it with pandas and pass the table")
    readings = charset_normalizer.from_bytes(raw, cp_isolation=ENCODINGS, threshold=float("inf"))
    return str(min(readings, key=lambda reading: ENCODINGS.index(reading.encoding))).removesuffix("\x1a")
