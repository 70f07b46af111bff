"""The tables that compare algorithms over a set of problems. In every order, feasible runs come first."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from jcopt.problem import Problem
from jcopt.report.protocol import check_runs, infeasible, mean_violations, spread
from jcopt.report.ranks import against_control, critical_difference, holm, tied_places
from jcopt.report.significance import friedman, mann_whitney
from jcopt.report.table import Table
from jcopt.result import Result, cost_of

LEVEL = 0.05
BOLD_NOTE = (
    "Bold: the best by the share of feasible runs, then the violation, then the mean; and any that ties with it."
)
BETTER, SAME, WORSE = MARKS = "+", "=", "-"
VERDICTS = {BETTER: "better", SAME: "neither", WORSE: "worse", None: None}  # alone, "-" would read as a missing value


@dataclasses.dataclass(frozen=True)
class Comparison:
    """What `compare` returns. Printing it shows `side_by_side` and `ranks`.

    Attributes:
        side_by_side: a row for each problem and a column for each algorithm, with +, = or - by Wilcoxon's test.
        ranks: Friedman's mean ranks, with Holm's correction of the tests against the first algorithm.
        details: the numbers behind both, with a row for each problem and algorithm.
        mean_ranks: by algorithm.
        critical_difference: the least gap between mean ranks that Nemenyi's test finds significant at 0.05.
            None for a single algorithm.
    """

    side_by_side: Table
    ranks: Table
    details: Table
    mean_ranks: Mapping[str, float]
    critical_difference: float | None

    def __str__(self) -> str:
        return f"{self.side_by_side}\n{self.ranks}"


class _Outcome(NamedTuple):
    """One algorithm on one problem. `mean` and `std` are of the feasible runs. The control has no test."""

    runs: int
    feasible_rate: float
    mean_violation: float
    mean: float
    std: float
    rank: float
    p_value: float | None
    mark: str | None


def compare(
    problems: Mapping[str, Problem],
    results: Mapping[str, Mapping[str, Result]],
    *,
    errors: bool = False,
    tolerance: float = 1e-8,
) -> Comparison:
    """Compares algorithms by their final points, and tests each of the others against the first.

    Args:
        problems: by name.
        results: `results[algorithm][problem]` is what `minimize` returned for several seeds. Its keys are
            the algorithms' labels in every table and plot, and may be any text.
        errors: show how far f falls short of each problem's `optimum`, in place of f.
        tolerance: values of f, or mean violations, that are this close count as a tie.
    """
    _check(problems, results, errors, tolerance)
    labels, quantity = list(map(str, results)), "error" if errors else "f"
    grid = {
        name: _outcomes(problem, [runs[name] for runs in results.values()], errors, tolerance)
        for name, problem in problems.items()
    }
    notes = [_test_note(labels[0], tolerance)] if len(labels) > 1 else []
    if not all(_can_differ(row[0].runs, rival.runs) for row in grid.values() for rival in row[1:]):
        notes.append("With so few runs no difference can be significant: make at least 4 of each algorithm.")
    ranks = np.array([[outcome.rank for outcome in row] for row in grid.values()])
    return Comparison(
        side_by_side=_side_by_side(labels, grid, quantity, notes),
        ranks=_ranks(labels, ranks, tolerance),
        details=_details(labels, grid, quantity, notes),
        mean_ranks=dict(zip(labels, ranks.mean(axis=0).tolist(), strict=True)),
        critical_difference=critical_difference(len(labels), len(grid), LEVEL) if len(labels) > 1 else None,
    )


def _check(problems: object, results: object, errors: bool, tolerance: object) -> None:
    if not isinstance(problems, Mapping) or not problems or not all(isinstance(p, Problem) for p in problems.values()):
        raise TypeError('problems must be a dict of one or more jcopt.Problem by name, such as {"g06": problem}')
    if not isinstance(results, Mapping) or not results or not all(isinstance(r, Mapping) for r in results.values()):
        raise TypeError('results must be a dict by algorithm of dicts by problem, such as {"DE": {"g06": result}}')
    if not (isinstance(tolerance, numbers.Real) and 0 <= float(tolerance) < math.inf):
        raise ValueError(f"tolerance must be a finite number of 0 or more, not {tolerance!r}")
    for name, problem in problems.items():
        if errors and problem.optimum is None:
            raise ValueError(f"errors=True needs each problem's optimum, and {name!r} has none")
        for label, runs in results.items():
            if name not in runs:
                raise ValueError(f"{label!r} has no result for the problem {name!r}")
            check_runs(runs[name])


def _outcomes(problem: Problem, results: Sequence[Result], errors: bool, tolerance: float) -> list[_Outcome]:
    keys = [_run_keys(problem, result) for result in results]
    ranks = stats.rankdata(tied_places([_mean_keys(runs) for runs in keys], (0, tolerance, tolerance)))
    outcomes = []
    for index, (result, runs) in enumerate(zip(results, keys, strict=True)):
        shown = spread(_shown(problem, result, errors)[np.asarray(result.feasible)])
        p_value, mark = _rank_sum(runs, keys[0], tolerance) if index else (None, None)
        outcome = _Outcome(
            runs=len(runs),
            feasible_rate=float(np.mean(result.feasible)),
            mean_violation=float(runs[:, 1].mean()),
            mean=shown.mean,
            std=shown.std,
            rank=float(ranks[index]),
            p_value=p_value,
            mark=mark,
        )
        outcomes.append(outcome)
    return outcomes


def _shown(problem: Problem, result: Result, errors: bool) -> np.ndarray:
    f = np.asarray(result.fun, float)
    if not errors or problem.optimum is None:
        return f
    return problem.optimum - f if problem.maximize else f - problem.optimum


def _run_keys(problem: Problem, result: Result) -> np.ndarray:
    """A row for each run: whether it is infeasible, its mean violation, and its cost if it is feasible."""
    feasible = np.asarray(result.feasible)
    return np.column_stack([~feasible, mean_violations(problem, result), np.where(feasible, cost_of(result), 0)])


def _mean_keys(runs: np.ndarray) -> tuple[float, float, float]:
    is_infeasible, violation, cost = runs.T
    feasible_costs = cost[is_infeasible == 0]
    return is_infeasible.mean(), violation.mean(), feasible_costs.mean() if feasible_costs.size else 0.0


def _rank_sum(runs: np.ndarray, control: np.ndarray, tolerance: float) -> tuple[float, str]:
    places = tied_places([*runs, *control], (0, tolerance, tolerance))
    test = mann_whitney(places[: len(runs)], places[len(runs) :])
    if test.p_value >= LEVEL:
        return test.p_value, SAME
    return test.p_value, BETTER if test.mean_ranks[0] < test.mean_ranks[1] else WORSE


def _can_differ(runs: int, other_runs: int) -> bool:
    """Whether the test can reach the level."""
    return math.comb(runs + other_runs, runs) > 2 / LEVEL


def _test_note(control: str, tolerance: float) -> str:
    return (
        f"Marks: significantly better than {control} (+), significantly worse (-), or neither (=), by Wilcoxon's "
        f"two-sided rank-sum test at {LEVEL}. Feasible runs come first, by f, then the rest by mean violation. "
        f"Values within {tolerance:g} tie."
    )


def _side_by_side(labels: list[str], grid: Mapping[str, list[_Outcome]], quantity: str, notes: list[str]) -> Table:
    digits = 2 if quantity == "error" else 6
    bold = [(row, 1 + column) for row, outcomes in enumerate(grid.values()) for column in _best(outcomes, digits)]
    rows = [[name, *(_summary(outcome, digits) for outcome in row)] for name, row in grid.items()]
    if len(labels) > 1:
        columns = [[row[index].mark for row in grid.values()] for index in range(1, len(labels))]
        totals = ["/".join(str(column.count(mark)) for mark in MARKS) for column in columns]
        rows.append([f"Total {'/'.join(MARKS)}", "", *totals])
    legend = (
        f"Each entry is the mean {quantity} of the feasible runs, with its standard deviation in parentheses. "
        "A percentage is the share of feasible runs, where some are not. An infeasible entry gives the mean violation."
    )
    legend += f" {BOLD_NOTE}" if bold else ""
    return Table("Side by side", ["Problem", *labels], rows, notes=[legend, *notes], bold=bold)


def _best(outcomes: Sequence[_Outcome], digits: int) -> list[int]:
    """Those with the first rank, and any that prints as one of them does. A lone algorithm is not the best."""
    first = min(outcome.rank for outcome in outcomes)
    printed = [(outcome.feasible_rate, _figure(outcome, digits)) for outcome in outcomes]
    best = {text for text, outcome in zip(printed, outcomes, strict=True) if outcome.rank == first}
    return [index for index, text in enumerate(printed) if text in best and len(outcomes) > 1]


def _figure(outcome: _Outcome, digits: int) -> str:
    return f"{outcome.mean:.{digits}e}" if outcome.feasible_rate else infeasible(outcome.mean_violation)


def _summary(outcome: _Outcome, digits: int) -> str:
    words = [_figure(outcome, digits)]
    if not math.isnan(outcome.std):
        words.append(f"({outcome.std:.1e})")
    if 0 < outcome.feasible_rate < 1:
        words.append(f"{100 * outcome.feasible_rate:.4g}%")
    if outcome.mark:
        words.append(outcome.mark)
    return " ".join(words)


def _ranks(labels: list[str], ranks: np.ndarray, tolerance: float) -> Table:
    mean_ranks = ranks.mean(axis=0)
    tests: list[Sequence[object]] = [[None] * 4] * len(labels)
    notes = [
        "On each problem the algorithms are ranked by their share of feasible runs, then by mean violation, then by "
        f"the mean f of the feasible runs. The best has rank 1. Values within {tolerance:g} share their ranks."
    ]
    if len(labels) > 2 and len(ranks) > 1:
        test = friedman(ranks)
        notes.append(f"Friedman's test, corrected for ties: chi-square = {test.statistic:.4g}, p = {test.p_value:.3g}.")
    else:
        notes.append("Friedman's test needs at least 3 algorithms and 2 problems.")
    if len(labels) > 1 and len(ranks) > 1:
        z, p_values = against_control(mean_ranks.tolist(), len(ranks))
        adjusted = holm(p_values)
        marks = np.where(adjusted >= LEVEL, SAME, np.where(z < 0, BETTER, WORSE))
        tests[1:] = zip(z, p_values, adjusted, map(VERDICTS.get, marks), strict=True)
        notes.append(f"z and p test each mean rank against that of {labels[0]}. The verdict is by Holm's p at {LEVEL}.")
    rows = [[labels[i], float(mean_ranks[i]), *tests[i]] for i in np.argsort(mean_ranks, kind="stable")]
    formats = {"Mean rank": ".3f", "z": ".3f", "p": ".3g", "Holm's p": ".3g"}
    table = Table("Friedman ranks", ["Algorithm", *formats, "Verdict"], rows, formats, notes)
    return table.with_best("Mean rank") if len(labels) > 1 else table


def _details(labels: list[str], grid: Mapping[str, list[_Outcome]], quantity: str, notes: list[str]) -> Table:
    rows = [
        [name, label, 100 * o.feasible_rate, o.mean_violation, o.mean, o.std, o.rank, o.p_value, VERDICTS[o.mark]]
        for name, row in grid.items()
        for label, o in zip(labels, row, strict=True)
    ]
    formats = {"Feasible %": ".4g", "Mean v": ".3g", f"Mean {quantity}": ".6e", "Std": ".2e", "Rank": "g", "p": ".3g"}
    legend = f"Mean v is the mean violation of all runs. Mean {quantity} and Std are of the feasible runs."
    columns = ["Problem", "Algorithm", *formats, "Verdict"]
    table = Table("Ranks and tests by problem", columns, rows, formats, [legend, *notes], keys=2)
    return table.with_best("Rank", within="Problem") if len(labels) > 1 else table
