"""The papers' figures, from the files in this folder."""

import csv
from importlib import resources

from jcopt.report.table import Printed

KEY_COLUMNS = ("Problem", "Algorithm", "Evaluations")
Key = tuple[str, str, int | None]


def published(name: str) -> dict[Key, dict[str, Printed | str | None]]:
    """A table's figures by (problem, algorithm, checkpoint), then by column. Empty if it is not from a paper."""
    file = resources.files(__name__) / f"{name}.csv"
    if not file.is_file():
        return {}
    figures = {}
    for row in csv.DictReader(file.read_text(encoding="utf-8").splitlines()):
        key = row["Problem"], row["Algorithm"], int(row["Evaluations"]) if "Evaluations" in row else None
        figures[key] = {column: _read(text) for column, text in row.items() if column not in KEY_COLUMNS}
    return figures


def _read(text: str) -> Printed | str | None:
    try:
        return Printed(text)
    except ValueError:
        return text or None
