"""The files that compare several algorithms on one suite: tables, plots, and a page that holds them."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jcopt.report.comparison import Comparison, compare
from jcopt.report.rank_plot import diagram_inches, plot_critical_difference
from jcopt.report.table import Table
from jcopt.result import Result
from jcopt.studies.case import Case
from jcopt.studies.cells import say
from jcopt.studies.figures import MOST_CURVES, save_figure, save_figures
from jcopt.studies.output import save_table
from jcopt.studies.pages import write_results
from jcopt.studies.study import Results, Study
from jcopt.studies.tabulate import conditions

UNRANKED = {"cec2006/g20": "As in the competition, g20 is left out of the comparison: it has no known feasible point."}


def write_comparison(study: Study, results: Results, folder: Path, command: Sequence[str]) -> None:
    """The tables come first, so that no trouble with a plot can lose them."""
    name, comparison = study.file_name, _compare(study, results)
    tables = _tables(study, results, comparison)
    for kind, table in tables.items():
        save_table(table, folder, f"{name}-{kind}")
    shown = [tables["side-by-side"], tables["ranks"]]
    diagram = _save_diagram(comparison, folder / f"{name}-critical-difference") if len(study.variants) > 1 else None
    plots = save_figures(_leaders(study, comparison), results, folder, for_print=True)
    write_results(folder / f"{name}.md", study.title, command, shown, diagram, plots["convergence"])
    print(*shown, sep="\n", flush=True)
    say(f"{name}: wrote the comparison in {folder}; start with {name}.md")


def _ranked(study: Study) -> Sequence[Case]:
    return [case for case in study.cases if case.full_name not in UNRANKED] or study.cases


def _shows_errors(study: Study) -> bool:
    """The other protocols report f."""
    return all(case.target is not None for case in study.cases)


def _compare(study: Study, results: Results) -> Comparison:
    cases = _ranked(study)
    return compare(
        {case.label: case.problem for case in cases},
        {label: {case.label: results[case.label, label] for case in cases} for label in study.variants},
        errors=_shows_errors(study),
    )


def _save_diagram(comparison: Comparison, stem: Path) -> Path:
    figure = Figure(diagram_inches(comparison), layout="constrained")
    plot_critical_difference(comparison, ax=figure.add_subplot())
    return save_figure(figure, stem, for_print=True)


def _leaders(study: Study, comparison: Comparison) -> Study:
    """As many as a plot can tell apart."""
    if len(study.variants) <= MOST_CURVES:
        return study
    best = sorted(study.variants, key=comparison.mean_ranks.__getitem__)[:MOST_CURVES]
    title = f"{study.title}: the {MOST_CURVES} with the best mean ranks"
    return dataclasses.replace(study, title=title, variants={label: study.variants[label] for label in best})


def _tables(study: Study, results: Results, comparison: Comparison) -> dict[str, Table]:
    tables = {
        "side-by-side": comparison.side_by_side,
        "ranks": comparison.ranks,
        "details": comparison.details,
        "convergence": _convergence(study, results, _shows_errors(study)),
    }
    notes = [*conditions(study), *study.notes]
    notes += [UNRANKED[case.full_name] for case in study.cases if case not in _ranked(study)]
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
    columns = ["Problem", "Evaluations", *study.variants]
    return Table(title, columns, rows, dict.fromkeys(study.variants, ".6e"), [note], keys=2)


def _median_curve(result: Result) -> np.ndarray:
    values = np.where(result.history.feasible, result.history.fun, np.inf)
    median = np.quantile(values, 0.5, axis=0, method="inverted_cdf")
    return np.where(np.isfinite(median), median, np.nan)
