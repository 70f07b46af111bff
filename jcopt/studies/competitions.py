"""The official tables of CEC 2006, 2010, 2017 and 2020, for any algorithm."""

from pathlib import Path
from typing import Any

from jcopt.problems import get
from jcopt.problems.cec2020 import budget as cec2020_budget
from jcopt.studies import measures
from jcopt.studies.case import Case
from jcopt.studies.names import slug
from jcopt.studies.study import Study, numbered

CEC2006_BUDGET, CEC2006_CHECKPOINTS = 500_000, (0.01, 0.1, 1.0)
CEC2010_BUDGETS, CEC2010_CHECKPOINTS = {10: 200_000, 30: 600_000}, (0.1, 0.5, 1.0)
CEC2017_BUDGET_A_VARIABLE = 20_000
TENTHS = tuple(tenth / 10 for tenth in range(1, 11))
CEC2020_NOTE = (
    "v is the final mean violation of the constraints. Runs are ordered with the feasible ones first, by f, then the "
    "rest by v. c: the median run's violations above 1, from 0.01 to 1, and below."
)
AUTOMATIC_NOTE = "The problems' automatic derivatives were on offer, so these runs are outside the competition's rules."
CHECKPOINT_NOTE = (
    "Runs are ordered with the feasible ones first, by f, then the rest by mean violation. Violated: how many "
    "constraints the best, median and worst runs break. c: the median run's violations above 1, from 0.01 to 1, and "
    "from 0.0001 to 0.01. v: its mean violation."
)
SUCCESS_NOTE = (
    "A run succeeds at a feasible point with f - f* <= 0.0001. Best to Std are the evaluations of the successful "
    "runs, and success performance is their mean over the success rate."
)


def cec2010_case(name: str, dim: int) -> Case:
    return Case(name, CEC2010_BUDGETS[dim], dim, finite_differences=True)


def cec2006(label: str, algorithm: Any, finite_differences: bool) -> list[Study]:
    cases = [Case(name, CEC2006_BUDGET, finite_differences=finite_differences) for name in numbered("g", 1, 24)]
    name = f"cec2006-{slug(label)}" + ("-finite" if finite_differences else "")
    shared: dict[str, Any] = {"cases": cases, "variants": {label: algorithm}, "quick": cases[10]}
    g17 = "f* of g17 is 8853.53387480648, for the objective in the report; the organisers' code gives 8853.53967480648."
    return [
        Study(
            f"{name}-errors",
            f"CEC 2006, {label}: f - f* at the checkpoints",
            measures=measures.CEC2006_ERRORS,
            checkpoints=CEC2006_CHECKPOINTS,
            notes=[CHECKPOINT_NOTE, g17],
            **shared,
        ),
        Study(
            f"{name}-success",
            f"CEC 2006, {label}: evaluations to success",
            measures=measures.CEC2006_SUCCESS,
            notes=[SUCCESS_NOTE, "No feasible point of g20 is known."],
            **shared,
        ),
    ]


def cec2010(label: str, algorithm: Any, dim: int) -> Study:
    return Study(
        f"cec2010-{dim}D-{slug(label)}",
        f"CEC 2010, {dim} variables, {label}: f at the checkpoints",
        [cec2010_case(name, dim) for name in numbered("C", 1, 18)],
        {label: algorithm},
        measures.CEC2010_VALUES,
        quick=cec2010_case("C18", dim),
        checkpoints=CEC2010_CHECKPOINTS,
        notes=[CHECKPOINT_NOTE],
    )


def cec2017(label: str, algorithm: Any, dim: int, data: Path | None, automatic: bool) -> Study:
    shared: dict[str, Any] = {"suite": "cec2017", "data": data, "finite_differences": not automatic, "records": TENTHS}
    cases = [Case(name, CEC2017_BUDGET_A_VARIABLE * dim, dim, **shared) for name in numbered("C", 1, 28)]
    suffix, remark, notes = derivative_marks(automatic)
    return Study(
        f"cec2017-{dim}D-{slug(label)}{suffix}",
        f"CEC 2017, {dim} variables, {label}{remark}: f at the checkpoints",
        cases,
        {label: algorithm},
        measures.CEC2017_VALUES,
        quick=cases[0],
        checkpoints=CEC2010_CHECKPOINTS,
        notes=[f"{CHECKPOINT_NOTE} Mean v: that of all runs.", *notes],
    )


def cec2020(label: str, algorithm: Any, automatic: bool) -> Study:
    shared: dict[str, Any] = {"suite": "cec2020", "finite_differences": not automatic, "records": TENTHS}
    cases = [Case(name, cec2020_budget(len(get(name).lower)), **shared) for name in numbered("RC", 1, 57)]
    suffix, remark, notes = derivative_marks(automatic)
    return Study(
        f"cec2020-{slug(label)}{suffix}",
        f"CEC 2020, {label}{remark}: f and the violation",
        cases,
        {label: algorithm},
        measures.CEC2020_VALUES,
        quick=cases[19],
        notes=[CEC2020_NOTE, *notes],
    )


def derivative_marks(automatic: bool) -> tuple[str, str, list[str]]:
    """What sets runs with automatic derivatives apart: in file names, in titles and in notes."""
    return ("-automatic", " with automatic derivatives", [AUTOMATIC_NOTE]) if automatic else ("", "", [])
