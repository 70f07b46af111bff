"""The files that compare several algorithms on one suite: tables, plots, and a page that holds them."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jcopt.report.comparison import compare
from jcopt.report.table import Table
from jcopt.result import Result
from jcopt.studies.cells import say
from jcopt.studies.figures import save_figures
from jcopt.studies.output import save_table
from jcopt.studies.pages import write_results
from jcopt.studies.study import Results, Study
from jcopt.studies.tabulate import conditions

UNRANKED = {"cec2006/g20": "As in the competition, g20 is left out of the comparison: it has no known feasible point."}


def write_comparison(study: Study, results: Results, folder: Path, command: Sequence[str]) -> None:
    """The tables come first, so that no trouble with a plot can lose them."""
    name, tables = study.file_name, _tables(study, results)
    for kind, table in tables.items():
        save_table(table, folder, f"{name}-{kind}")
    shown = [tables["side-by-side"], tables["ranks"]]
    save_figures(study, results, folder, for_print=True)
    write_results(folder / f"{name}.md", study.title, command, shown, folder / f"{name}-convergence.png")
    print(*shown, sep="\n", flush=True)
    say(f"{name}: wrote the comparison in {folder}; start with {name}.md")


def _tables(study: Study, results: Results) -> dict[str, Table]:
    errors = all(case.target is not None for case in study.cases)  # the other protocols report f
    ranked = [case for case in study.cases if case.full_name not in UNRANKED] or study.cases
    comparison = compare(
        {case.label: case.problem for case in ranked},
        {label: {case.label: results[case.label, label] for case in ranked} for label in study.variants},
        errors=errors,
    )
    tables = {
        "side-by-side": comparison.side_by_side,
        "ranks": comparison.ranks,
        "details": comparison.details,
        "convergence": _convergence(study, results, errors),
    }
    notes = [*conditions(study), *study.notes]
    notes += [UNRANKED[case.full_name] for case in study.cases if case not in ranked]
    return {
        kind: dataclasses.replace(table, title=f"{study.title}: {table.title}", notes=[*table.notes, *notes])
        for kind, table in tables.items()
    }


def _convergence(study: Study, results: Results, errors: bool) -> Table:
    rows = []
    for case in study.cases:
        cells = [results[case.label, label] for label in study.variants]
        medians = np.array([_median_curve(cell) for cell in cells]) - (case.best_known if errors else 0)
        counts, records = np.unique(cells[0].history.evaluations[0], return_index=True)
        rows += [[case.label, count, *medians[:, record]] for count, record in zip(counts, records, strict=True)]
    title = f"The median run's {'error' if errors else 'f'} against evaluations"
    note = "Feasible runs come first. A value is missing while the median run is infeasible."
    return Table(title, ["Problem", "Evaluations", *study.variants], rows, dict.fromkeys(study.variants, ".6e"), [note])


def _median_curve(result: Result) -> np.ndarray:
    values = np.where(result.history.feasible, result.history.fun, np.inf)
    median = np.quantile(values, 0.5, axis=0, method="inverted_cdf")
    return np.where(np.isfinite(median), median, np.nan)
