"""Engineers' workloads, beside restarted SLSQP and IPOPT with exact derivatives."""

from pathlib import Path
from statistics import geometric_mean

from benchmarks.bench import Bench, Cells
from benchmarks.process import Cell
from benchmarks.tables import number, paragraphs, table

CONTENDERS = ["hybrid", "slsqp", "ipopt"]
PATIENCE = {"truss": 3, "pinene": 4, "predators": 4, "circles": 20, "cluster": 4, "swing_up": 4}  # s for each set-up


def measure(bench: Bench) -> None:
    for name in ["predators"] if bench.quick else PATIENCE:
        for who in bench.choose_contenders(CONTENDERS):
            seeds, patience = 1 if bench.quick else 8, bench.seconds(PATIENCE[name])
            bench.measure(("workloads", who, name), f"workload_runs.{who}", name=name, seeds=seeds, patience=patience)


def report(cells: Cells, out: Path) -> str:
    rows, ratios = [], []
    for name in (name for name in PATIENCE if any(key[1] == name for key in cells)):
        own, *peers = row = [cells.get((who, name)) for who in CONTENDERS]
        rivals = [_each(cell) for cell in peers if cell]
        ratio = min(rivals) / _each(own) if own and own["solved"] and rivals else None
        ratios.append(ratio)
        rows.append([name, *map(_text, row), ratio, own["compile_seconds"] if own else None])
    method = (
        "Warm milliseconds for each solved run, on one core, and the runs solved of 8. `hybrid` has its default "
        "settings. A peer restarts from random points with exact derivatives, in the better of two set-ups, until it "
        "has 8 solutions or its few seconds are up. One that solved none is charged as if it had just solved one, so "
        "that ratio is a lower bound."
    )
    known = [ratio for ratio in ratios if ratio]
    mean = f"Geometric mean of the ratios: {number(geometric_mean(known))}." if known and all(ratios) else ""
    header = ["", *CONTENDERS, "better peer / hybrid", "hybrid compiles, s"]
    return paragraphs("## Workloads", method, table(header, rows), mean)


def _each(cell: Cell) -> float:
    return cell["seconds"] / max(cell["solved"], 1)


def _text(cell: Cell | None) -> str | None:
    return (
        None if cell is None else f"{'' if cell['solved'] else 'over '}{number(1000 * _each(cell))} ({cell['solved']})"
    )
