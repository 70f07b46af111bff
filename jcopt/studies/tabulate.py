"""Turns a study's results into a table, with the published figures beside ours."""

import dataclasses
import math
import statistics
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from jcopt import ABC, CMAES, DE, ICDE, IWO, LSHADE, Algorithm, IWODERing, MeABC
from jcopt.report.table import Table
from jcopt.studies.measures import SUCCESS_RATE, Runs
from jcopt.studies.published import KEY_COLUMNS, Key, published
from jcopt.studies.study import Results, Study

Grid = tuple[list[str], list[list[object]]]  # the columns' names, and the rows
MOST_PAIRED_COLUMNS = 4  # with more, published figures get rows of their own
CLOSE_RATE = 10  # percentage points
DERIVATIVE_FREE = (ABC, CMAES, DE, ICDE, IWO, LSHADE, IWODERing, MeABC)
DERIVATIVES = {
    "finite": "finite differences, each point counted as an evaluation",
    "auto": "automatic differentiation, a Jacobian counted as n evaluations",
}


class Row(NamedTuple):
    key: Key
    ours: Mapping[str, object]
    theirs: Mapping[str, object]


def tabulate(study: Study, results: Results) -> Table:
    figures = {key: row for name in study.quotes or [study.name] for key, row in published(name).items()}
    rows = list(_rows(study, results, figures))
    ours = [measure.name for measure in study.measures]
    theirs = list(next(iter(figures.values()), {}))
    lay_out = _in_rows if len(set(ours) & set(theirs)) > MOST_PAIRED_COLUMNS else _in_columns
    columns, body = lay_out(rows, ours, theirs, 3 if study.checkpoints else 2)
    formats = {measure.name: measure.format for measure in study.measures if measure.format}
    notes = [*_summary(study, rows), *conditions(study), *study.notes]
    keys = sum(column in (*KEY_COLUMNS, "Source") for column in columns)
    table = Table(study.title, columns, body, formats, notes, keys=keys)
    return table.with_best(study.compared, within="Problem") if study.compared and len(study.variants) > 1 else table


def _rows(study: Study, results: Results, figures: Mapping[Key, Mapping[str, object]]) -> Iterator[Row]:
    for case in study.cases:
        reference = results.get((case.label, study.reference or ""))
        counts: list[int | None] = [case.count_at(share) for share in study.checkpoints]
        for label in study.variants:
            for count in counts or [None]:
                runs = Runs(case, results[case.label, label], count, None if label == study.reference else reference)
                key = case.label, label, count
                yield Row(key, {measure.name: measure.read(runs) for measure in study.measures}, figures.get(key, {}))
        for key, quoted in figures.items():
            if key[0] == case.label and key[1] not in study.variants:
                yield Row(key, {}, quoted)


def _in_columns(rows: list[Row], ours: list[str], theirs: list[str], keys: int) -> Grid:
    pairs = [(name, quoted) for name in dict.fromkeys(ours + theirs) for quoted in (False, True)]
    pairs = [(name, quoted) for name, quoted in pairs if name in (theirs if quoted else ours)]
    columns = [*KEY_COLUMNS[:keys], *(f"{name} (published)" if quoted else name for name, quoted in pairs)]
    return columns, [
        [*row.key[:keys], *((row.theirs if quoted else row.ours).get(name) for name, quoted in pairs)] for row in rows
    ]


def _in_rows(rows: list[Row], ours: list[str], theirs: list[str], keys: int) -> Grid:
    names = list(dict.fromkeys(ours + theirs))
    return [*KEY_COLUMNS[:keys], "Source", *names], [
        [*row.key[:keys], source, *map(values.get, names)]
        for row in rows
        for source, values in (("jcopt", row.ours), ("published", row.theirs))
        if values
    ]


def _summary(study: Study, rows: list[Row]) -> Iterator[str]:
    if study.compared is None:
        return
    for label in study.variants:
        kept = [row for row in rows if row.key[1] == label and row.key[0] not in study.left_out]
        if not (pairs := _pairs(kept, study.compared)):
            continue
        ratios = [ours / theirs for _, ours, theirs in pairs if math.isfinite(ours)]
        mean = f"{statistics.geometric_mean(ratios):.2f}" if ratios else "undefined"
        line = f"{label}: {study.compared} over the published figure is {mean} (geometric mean, {_count(len(ratios))})"
        if failed := [name for name, ours, _ in pairs if not math.isfinite(ours)]:
            line += f", leaving out {', '.join(failed)}, where no run succeeded"
        if rates := _pairs(kept, SUCCESS_RATE.name):
            far = [name for name, ours, theirs in rates if round(abs(ours - theirs), 9) > CLOSE_RATE]
            line += f"; the success rate is within {CLOSE_RATE} points on {len(rates) - len(far)} of {len(rates)}"
            line += f" (not on {', '.join(far)})" if far else ""
        yield line + "."


def _pairs(rows: list[Row], column: str) -> list[tuple[str, float, float]]:
    cells = [(row.key[0], row.ours.get(column), row.theirs.get(column)) for row in rows]
    return [
        (name, ours, theirs) for name, ours, theirs in cells if isinstance(ours, float) and isinstance(theirs, float)
    ]


def _count(problems: int) -> str:
    return "1 problem" if problems == 1 else f"{problems} problems"


def conditions(study: Study) -> Iterator[str]:
    if study.is_quick:
        yield "Quick mode: a tiny budget, and perhaps a stand-in problem. These figures reproduce nothing."
    budgets = " or ".join(f"{budget:,}" for budget in sorted({case.budget for case in study.cases}))
    yield f"Runs: {study.runs} (seeds 0 to {study.runs - 1}), each of at most {budgets} evaluations."
    sources = {
        _derivatives(study.algorithm(case, label), case.finite_differences)
        for case in study.cases
        for label in study.variants
    }
    yield f"Derivatives: {'; '.join(sorted(sources))}."


def _derivatives(algorithm: Algorithm, forced: bool) -> str:
    if type(algorithm) in DERIVATIVE_FREE:
        return "none are used"
    choice = _choice(algorithm)
    source = DERIVATIVES["finite" if forced else choice or "auto"]
    return source if choice else f"if the algorithm asks for any, {source}"


def _choice(algorithm: object) -> str | None:
    """The `derivatives` option of an algorithm, or of a part of it such as its refiner."""
    choice = getattr(algorithm, "derivatives", None)
    if isinstance(choice, str) and choice in DERIVATIVES:
        return choice
    if not dataclasses.is_dataclass(algorithm):
        return None
    parts = (getattr(algorithm, field.name, None) for field in dataclasses.fields(algorithm))
    return next(filter(None, map(_choice, parts)), None)
