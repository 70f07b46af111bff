"""Runs the cells that a study lacks, and writes its table, timings and plots."""

import itertools
import statistics
from pathlib import Path

from jcopt.report.table import SUFFIXES, Table
from jcopt.report.timing import EVALUATIONS, Complexity
from jcopt.studies.cells import Store, say
from jcopt.studies.figures import save_figures
from jcopt.studies.study import Results, Study
from jcopt.studies.tabulate import tabulate


def collect(study: Study, store: Store) -> Results:
    results = {}
    pairs = list(itertools.product(study.cases, study.variants))
    for number, (case, label) in enumerate(pairs, start=1):
        result, stored = store.result(case.cell(study.algorithm(case, label), study.runs))
        results[case.label, label] = case.judged(result)
        outcome = "already stored" if stored else f"ran in {result.metadata['seconds']:.1f} s"
        say(f"{study.file_name} [{number}/{len(pairs)}] {case.label} {label}: {outcome}")
    return results


def write_study(study: Study, results: Results, out: Path, plots: bool) -> Table:
    name, table = study.file_name, tabulate(study, results)
    save_table(table, out / "tables", name)
    print(table, flush=True)
    seconds = sum(result.metadata["seconds"] for result in results.values())
    save_table(_wall_times(study, results, seconds), out / "timings", name)
    say(f"{name}: wrote {out / 'tables' / name}.md, .csv and .tex; its cells took {seconds:.1f} s")
    if plots:
        save_figures(study, results, out / "plots")
    return table


def _wall_times(study: Study, results: Results, total: float) -> Table:
    counts = {key: int(result.evaluations.sum()) for key, result in results.items()}
    rows = [[*key, count, results[key].metadata["seconds"]] for key, count in counts.items()]
    rows.append(["Total", None, sum(counts.values()), total])
    note = "Each cell's wall time when it ran, with any compilation. A cell that tables share counts in each of them."
    columns = ["Problem", "Algorithm", "Evaluations", "Seconds"]
    return Table(f"Wall time. {study.title}", columns, rows, {"Seconds": ".1f"}, [note])


def write_complexity(study: Study, store: Store, out: Path) -> None:
    """T1 and T2 of a study of one algorithm."""
    (label,), times = study.variants, {}
    for number, case in enumerate(study.cases, start=1):
        times[case.label] = store.complexity(case.cell(study.algorithm(case, label), study.runs))
        say(f"{study.file_name} [{number}/{len(study.cases)}] {case.label}: timed")
    times["Mean"] = Complexity(*map(statistics.fmean, zip(*times.values(), strict=True)))
    columns = ["Problem", "T1 (s)", "T2 (s)", "(T2 - T1)/T1"]
    note = (
        f"T1 is {EVALUATIONS:,} evaluations, one at a time in a compiled loop. T2 is one run with that budget. "
        "Both use one core and leave out compilation."
    )
    rows = [[problem, *pair, pair.overhead] for problem, pair in times.items()]
    table = Table(f"Complexity. {study.title}", columns, rows, dict.fromkeys(columns[1:], ".3g"), [note])
    save_table(table, out / "timings", f"{study.file_name}-complexity")
    print(table, flush=True)


def save_table(table: Table, folder: Path, name: str) -> None:
    folder.mkdir(exist_ok=True)
    for suffix in SUFFIXES:
        table.save(folder / f"{name}{suffix}")
