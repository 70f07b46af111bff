"""The official tables of CEC 2006 and CEC 2010, for any algorithm."""

from typing import Any

from jcopt.studies import measures
from jcopt.studies.case import Case
from jcopt.studies.names import slug
from jcopt.studies.study import Study, numbered

CEC2006_BUDGET, CEC2006_CHECKPOINTS = 500_000, (0.01, 0.1, 1.0)
CEC2010_BUDGETS, CEC2010_CHECKPOINTS = {10: 200_000, 30: 600_000}, (0.1, 0.5, 1.0)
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
