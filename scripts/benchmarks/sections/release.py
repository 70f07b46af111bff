"""For contributors: this checkout beside the last release, in turns. It needs the git history, and has no page."""

from pathlib import Path

from benchmarks.bench import Bench, Cells
from benchmarks.sections import warm
from benchmarks.tables import paragraphs

RELEASE = "0e02516"
CONTENDERS = warm.CONTENDERS


def measure(bench: Bench) -> None:
    warm.measure(bench, "release", RELEASE)


def report(cells: Cells, out: Path) -> str:
    return paragraphs(f"## Beside {RELEASE}", warm.comparison(cells, "then", RELEASE))
