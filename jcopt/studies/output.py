"""Runs the cells that a study lacks, and writes its table, timings and plots."""

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from jcopt.report.table import SUFFIXES, Table
from jcopt.report.timing import EVALUATIONS, Complexity
from jcopt.result import Result
from jcopt.studies.cells import Store, say
from jcopt.studies.figures import save_figures
from jcopt.studies.pages import write_results
from jcopt.studies.settings import settings_table
from jcopt.studies.study import Results, Study
from jcopt.studies.tabulate import tabulate


def collect(studies: Sequence[Study], store: Store) -> Iterator[tuple[Study, Results]]:
    """Each study with its results, as soon as it has them all. Meanwhile the cells of later ones run."""
    for study in studies:
        for cell in study.cells.values():
            store.queue(cell)
        for cell in study.cells.values() if study.is_timed else ():
            store.queue_timer(cell)
    for study in studies:
        yield study, _wait_for(study, store)


def _wait_for(study: Study, store: Store) -> Results:
    results, total = {}, len(study.cells)
    with tqdm(study.cells.items(), study.file_name, unit="cell", leave=False, disable=None) as cells:
        for number, ((case, labels), cell) in enumerate(cells, start=1):
            result, stored = store.result(cell)
            for label, row in zip(labels, _rows(result), strict=True):
                results[case.label, label] = case.judged(row)
            subject = labels[0] if len(labels) == 1 else f"{len(labels)} settings"
            outcome = "already stored" if stored else f"ran in {result.metadata['seconds']:.1f} s"
            say(f"{study.file_name} [{number}/{total}] {case.label} {subject}: {outcome}")
    return results


def _rows(result: Result) -> list[Result]:
    """Those of a grid share its time by their evaluations."""
    if not result.settings:
        return [result]
    each = result.metadata["seconds"] / result.evaluations.sum()
    return [replace(row, metadata=row.metadata | {"seconds": float(each * row.evaluations.sum())}) for row in result]


def write_study(study: Study, results: Results, out: Path, plots: bool) -> tuple[Table, dict[str, Path]]:
    """Returns the table, and the files of the plots by their kind."""
    name, table = study.file_name, tabulate(study, results)
    save_table(table, out / "tables", name)
    print(table, flush=True)
    seconds = sum(result.metadata["seconds"] for result in results.values())
    save_table(_wall_times(study, results, seconds), out / "timings", name)
    say(f"{name}: wrote {out / 'tables' / name}.md, .csv and .tex; its cells took {seconds:.1f} s")
    return table, save_figures(study, results, out / "plots") if plots else {}


def _wall_times(study: Study, results: Results, total: float) -> Table:
    counts = {key: int(result.evaluations.sum()) for key, result in results.items()}
    rows = [[*key, count, results[key].metadata["seconds"]] for key, count in counts.items()]
    rows.append(["Total", None, sum(counts.values()), total])
    note = (
        "Each cell's wall time when it ran, with any compilation. Cells run side by side, so these times show where a "
        "study's cost lies, and do not compare algorithms. A cell that tables share counts in each of them."
    )
    columns = ["Problem", "Algorithm", "Evaluations", "Seconds"]
    return Table(f"Wall time. {study.title}", columns, rows, {"Seconds": ".1f"}, [note], keys=2)


def write_settings(study: Study, results: Results, folder: Path, command: Sequence[str]) -> None:
    """The table of a study of settings, its plots, and a page that holds them."""
    name, table = study.file_name, settings_table(study, results)
    save_table(table, folder, f"{name}-settings")
    plots = save_figures(study, results, folder, for_print=True, with_curves=False)
    write_results(folder / f"{name}.md", study.title, command, [table], *plots.values())
    print(table, flush=True)
    lacking = "" if plots else ", with no plot, since that shows one or two numbers"
    say(f"{name}: wrote the study of settings in {folder}{lacking}; start with {name}.md")


def write_complexity(study: Study, store: Store, out: Path) -> None:
    """T1 and T2 of a study of one algorithm."""
    measured = store.complexities(list(study.cells.values()))
    times = dict(zip((case.label for case in study.cases), measured, strict=True))
    say(f"{study.file_name}: timed T1 and T2")
    times["Mean"] = Complexity(*map(statistics.fmean, zip(*times.values(), strict=True)))
    columns = ["Problem", "T1 (s)", "T2 (s)", "(T2 - T1)/T1"]
    note = (
        f"T1 is {EVALUATIONS:,} evaluations, one at a time in a compiled loop. T2 is one run with that budget. "
        "Both use one core, while no cell runs, and leave out compilation."
    )
    rows = [[problem, *pair, pair.overhead] for problem, pair in times.items()]
    table = Table(f"Complexity. {study.title}", columns, rows, dict.fromkeys(columns[1:], ".3g"), [note])
    save_table(table, out / "timings", f"{study.file_name}-complexity")
    print(table, flush=True)


def save_table(table: Table, folder: Path, name: str) -> None:
    folder.mkdir(exist_ok=True)
    for suffix in SUFFIXES:
        table.save(folder / f"{name}{suffix}")
