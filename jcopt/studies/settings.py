"""A study whose variants are the settings of one algorithm, seen as a grid: its results and its table."""

import collections
import dataclasses
import numbers
from operator import attrgetter

import jax
import numpy as np

from jcopt.report.grid import grid_table
from jcopt.report.table import Table
from jcopt.result import Result
from jcopt.studies.case import Case
from jcopt.studies.study import Results, Study
from jcopt.studies.tabulate import conditions


def grid_result(study: Study, results: Results, case: Case) -> Result:
    """With a row for each variant, whether or not they ran in one call."""
    rows = [dataclasses.replace(results[case.label, label], info={}, settings={}) for label in study.variants]
    stacked = jax.tree.map(lambda *fields: np.stack(fields), *rows)
    settings = {path: np.array([values] * study.runs).T for path, values in _values(study, case).items()}
    return dataclasses.replace(stacked, settings=collections.OrderedDict(settings))


def can_be_plotted(study: Study) -> bool:
    """A plot has room for one or two numbers."""
    varying = [values for values in _values(study, study.cases[0]).values() if len(set(values)) > 1]
    are_numbers = all(type(v) is not bool and isinstance(v, numbers.Real) for values in varying for v in values)
    return len(varying) in (1, 2) and are_numbers


def settings_table(study: Study, results: Results) -> Table:
    """The problems' tables of the grid, one under another."""
    tables = {
        case.label: grid_table(
            grid_result(study, results, case), optimum=None if case.target is None else case.best_known
        )
        for case in study.cases
    }
    first, length = tables[study.cases[0].label], len(study.variants)
    return Table(
        title=f"{study.title}: {first.title}",
        columns=["Problem", *first.columns],
        rows=[[problem, *row] for problem, table in tables.items() for row in table.rows],
        formats=first.formats,
        notes=[*max((table.notes for table in tables.values()), key=len), *conditions(study), *study.notes],
        bold=[
            (at * length + row, 1 + column) for at, table in enumerate(tables.values()) for row, column in table.bold
        ],
        keys=1 + first.keys,
    )


def _values(study: Study, case: Case) -> dict[str, list[object]]:
    algorithms = [study.algorithm(case, label) for label in study.variants]
    return {path: list(map(attrgetter(path), algorithms)) for path in study.varied}
