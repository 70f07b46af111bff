"""Runs the cells that studies lack, and writes their tables, timings and plots."""

import statistics
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jcopt.report.extras import require
from jcopt.report.table import SUFFIXES, Table
from jcopt.report.timing import EVALUATIONS, Complexity
from jcopt.studies.cells import Cell, Store
from jcopt.studies.figures import save_figures
from jcopt.studies.measures import judged
from jcopt.studies.study import Study
from jcopt.studies.tabulate import Results, tabulate

Sequel = Callable[[Study, Results, Table], None]


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def run(
    studies: Sequence[Study],
    out: Path,
    cores: int | None,
    plots: bool,
    timed: Sequence[Study] = (),
    then: Sequel | None = None,
    device: str = "auto",
) -> None:
    """Writes each table under `out` as soon as it is complete, prints it, and hands it to `then`.

    The `timed` ones also get T1 and T2.
    """
    # A missing package should show now, not after the runs.
    if plots:
        require("matplotlib.figure")
    store = Store(out / "cells", cores, say, device)
    plans = [plan(study) for study in studies]
    for study, cells in zip(studies, plans, strict=True):
        name = study.file_name
        results = collect(name, cells, store)
        table = tabulate(study, results)
        save_table(table, out / "tables", name)
        print(table, flush=True)
        seconds = sum(result.metadata["seconds"] for result in results.values())
        save_table(_wall_times(study, results, seconds), out / "timings", name)
        say(f"{name}: wrote {out / 'tables' / name}.md, .csv and .tex; its cells took {seconds:.1f} s")
        if plots:
            (out / "plots").mkdir(exist_ok=True)
            save_figures(study, results, out / "plots" / name)
        if then:
            then(study, results, table)
        if any(study is other for other in timed):
            table = _complexities(name, study, cells, store)
            save_table(table, out / "timings", f"{name}-complexity")
            print(table, flush=True)


def plan(study: Study) -> dict[tuple[str, str], Cell]:
    return {
        (case.label, label): Cell(case, study.algorithm(case, label), study.runs)
        for case in study.cases
        for label in study.variants
    }


def collect(name: str, cells: dict[tuple[str, str], Cell], store: Store) -> Results:
    results = {}
    for number, ((problem, label), cell) in enumerate(cells.items(), start=1):
        result, stored = store.result(cell)
        results[problem, label] = judged(cell.case, result)
        outcome = "already stored" if stored else f"ran in {result.metadata['seconds']:.1f} s"
        say(f"{name} [{number}/{len(cells)}] {problem} {label}: {outcome}")
    return results


def _wall_times(study: Study, results: Results, total: float) -> Table:
    rows: list[list[Any]] = [
        [*key, int(result.evaluations.sum()), result.metadata["seconds"]] for key, result in results.items()
    ]
    rows.append(["Total", None, sum(row[2] for row in rows), total])
    note = "Each cell's wall time when it ran, with any compilation. A cell that tables share counts in each of them."
    columns = ["Problem", "Algorithm", "Evaluations", "Seconds"]
    return Table(f"Wall time. {study.title}", columns, rows, {"Seconds": ".1f"}, [note])


def _complexities(name: str, study: Study, cells: dict[tuple[str, str], Cell], store: Store) -> Table:
    times = {}
    for number, ((problem, _), cell) in enumerate(cells.items(), start=1):
        times[problem] = store.complexity(cell)
        say(f"{name} [{number}/{len(cells)}] {problem}: timed")
    times["Mean"] = Complexity(*map(statistics.fmean, zip(*times.values(), strict=True)))
    columns = ["Problem", "T1 (s)", "T2 (s)", "(T2 - T1)/T1"]
    note = (
        f"T1 is {EVALUATIONS:,} evaluations, one at a time in a compiled loop. T2 is one run with that budget. "
        "Both use one core and leave out compilation."
    )
    rows = [[problem, *pair, pair.overhead] for problem, pair in times.items()]
    return Table(f"Complexity. {study.title}", columns, rows, dict.fromkeys(columns[1:], ".3g"), [note])


def save_table(table: Table, folder: Path, name: str) -> None:
    folder.mkdir(exist_ok=True)
    for suffix in SUFFIXES:
        table.save(folder / f"{name}{suffix}")
