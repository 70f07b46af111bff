"""Reads the papers' figures from the files in `published`."""

import csv
from importlib import resources
from typing import Any

from jcopt.report.table import Printed

KEY_COLUMNS = ("Problem", "Algorithm", "Evaluations")
Key = tuple[str, str, int | None]


def published(name: str) -> dict[Key, dict[str, Any]]:
    """A table's figures by (problem, algorithm, checkpoint), then by column. Empty if it is not from a paper."""
    file = resources.files("jcopt.studies") / "published" / f"{name}.csv"
    if not file.is_file():
        return {}
    figures = {}
    for row in csv.DictReader(file.read_text(encoding="utf-8").splitlines()):
        key = row["Problem"], row["Algorithm"], int(row["Evaluations"]) if "Evaluations" in row else None
        figures[key] = {column: _read(text) for column, text in row.items() if column not in KEY_COLUMNS}
    return figures


def _read(text: str) -> Any:
    try:
        return Printed(text)
    except ValueError:
        return text or None
