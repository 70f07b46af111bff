"""How a black box's call scales with its known rows and with its log."""

from pathlib import Path

from benchmarks.bench import Bench, Cells
from benchmarks.tables import paragraphs, table

CONTENDERS = ["de"]
KINDS = {"known": "known rows, and 500 evaluations", "logged": "evaluations, with a checkpoint and a CSV log"}


def measure(bench: Bench) -> None:
    for kind in KINDS if bench.choose_contenders(CONTENDERS) else ():
        for size, rows in zip(("few", "many"), (100, 1000) if bench.quick else (10_000, 100_000), strict=True):
            bench.measure(("logs", kind, size), "logs.measure", kind=kind, rows=rows)


def report(cells: Cells, out: Path) -> str:
    rows = []
    for kind, label in KINDS.items():
        if (few := cells.get((kind, "few"))) and (many := cells.get((kind, "many"))):
            times, sizes = ([few[key] / unit, many[key] / unit] for key, unit in (("seconds", 1), ("bytes", 2**20)))
            counts = f"{few['arguments']['rows']:,} and {many['arguments']['rows']:,}"
            rows.append([f"{counts} {label}", *times, times[1] / times[0], *sizes, sizes[1] / sizes[0]])
    method = "`de` on a vectorized black box of 5 variables. Memory is the peak of what Python and NumPy allocate."
    header = ["", "CPU s, few", "many", "ratio", "MiB, few", "many", "ratio"]
    return paragraphs("## Long logs", method, table(header, rows))
