"""The columns that tables can have. A name is also the heading of that column in the published figures."""

import dataclasses
import functools
from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from jcopt.report import protocol
from jcopt.report.significance import mann_whitney
from jcopt.result import Result
from jcopt.studies.case import Case

SIGNIFICANCE_LEVEL = 0.05


@dataclasses.dataclass(frozen=True, eq=False)
class Runs:
    """What one row describes: a cell, perhaps at a checkpoint, and the cell against which it is tested."""

    case: Case
    result: Result
    evaluations: int | None = None
    reference: Result | None = None

    @functools.cached_property
    def errors(self) -> protocol.CheckpointStatistics:
        problem, optimum = self.case.problem, self.case.best_known
        return protocol.checkpoint_statistics(problem, self.result, self.evaluations, optimum=optimum)

    @functools.cached_property
    def values(self) -> protocol.CheckpointStatistics:
        return protocol.checkpoint_statistics(self.case.problem, self.result, self.evaluations)

    @functools.cached_property
    def violations(self) -> protocol.Spread:
        points = protocol.points_at(self.result, self.evaluations)
        return protocol.spread(protocol.mean_violations(self.case.problem, points))

    @functools.cached_property
    def feasible_values(self) -> protocol.Spread:
        return protocol.spread(self.result.fun[self.result.feasible])

    @functools.cached_property
    def success(self) -> protocol.SuccessStatistics:
        return protocol.success_statistics(self.result)

    @functools.cached_property
    def spent(self) -> protocol.Spread:
        return protocol.spread(protocol.evaluations_spent(self.result))

    @functools.cached_property
    def against_reference(self) -> tuple[float | None, str | None]:
        """The p-value of a Mann-Whitney test on the runs' places, and whether these runs are significantly worse."""
        if self.reference is None:
            return None, None
        test = mann_whitney(*protocol.places(self.case.problem, self.result, self.reference))
        worse = test.p_value < SIGNIFICANCE_LEVEL and test.mean_ranks[0] > test.mean_ranks[1]
        return test.p_value, "yes" if worse else "no"


class Measure(NamedTuple):
    name: str
    read: Callable[[Runs], object]
    format: str | None = None


def _fields(source: str, specification: str, **columns: str) -> tuple[Measure, ...]:
    return tuple(Measure(name, attrgetter(f"{source}.{field}"), specification) for name, field in columns.items())


def _of_feasible(specification: str, **columns: str) -> tuple[Measure, ...]:
    """With no feasible run, they give the violation."""

    def read(field: str, runs: Runs) -> object:
        if runs.result.feasible.any():
            return getattr(runs.feasible_values, field)
        return protocol.infeasible(getattr(runs.violations, field))

    return tuple(Measure(name, functools.partial(read, field), specification) for name, field in columns.items())


def _checkpoint_block(source: str, specification: str) -> tuple[Measure, ...]:
    return (
        *_fields(source, specification, Best="best", Median="median", Worst="worst"),
        Measure("Violated", lambda runs: ", ".join(map(str, getattr(runs, source).violated))),
        Measure("c", lambda runs: ", ".join(map(str, getattr(runs, source).violation_counts))),
        *_fields(source, specification, v="mean_violation", Mean="mean", Std="std"),
    )


def _cec2020_counts(runs: Runs) -> str:
    """Unlike the earlier protocols, this one counts a violation however small."""
    sizes = protocol.median_violations(runs.case.problem, runs.result)
    return ", ".join(str(np.sum((low < sizes) & (sizes <= high))) for low, high in ((1, np.inf), (0.01, 1), (0, 0.01)))


FEASIBLE_NOTE = "The statistics are of f, over the feasible runs."
FIVE_FIGURES = {"Best": "best", "Median": "median", "Mean": "mean", "Worst": "worst", "Std": "std"}
FEASIBLE_RATE = Measure("Feasible %", lambda runs: 100 * runs.values.feasible_rate, ".3g")
INFEASIBLE_RUNS = Measure("Infeasible runs", lambda runs: int(np.sum(~runs.result.feasible)))
SUCCESS_RATE = Measure("Success %", lambda runs: 100 * runs.success.success_rate, ".3g")
SUCCESS_PERFORMANCE = Measure("Success performance", lambda runs: runs.success.success_performance, ".0f")
BUDGET = Measure("Budget", lambda runs: runs.case.budget)
NFE = Measure("NFE", lambda runs: runs.success.average_evaluations, ".0f")
CYCLES = Measure("Cycles", lambda runs: float(np.mean(runs.result.info["cycles"])), ".2f")

CEC2006_ERRORS = _checkpoint_block("errors", ".4e")
CEC2006_SUCCESS = (
    *_fields("success", ".0f", Best="best", Median="median", Worst="worst", Mean="mean", Std="std"),
    FEASIBLE_RATE,
    SUCCESS_RATE,
    SUCCESS_PERFORMANCE,
)
CEC2010_VALUES = (*_checkpoint_block("values", ".6e"), FEASIBLE_RATE)
CEC2017_VALUES = (*CEC2010_VALUES, *_fields("violations", ".6e", **{"Mean v": "mean"}))
CEC2020_VALUES = (
    *_fields("values", ".7e", **{f"{name} f": field for name, field in FIVE_FIGURES.items()}),
    *_fields("violations", ".3g", **{f"{name} v": field for name, field in FIVE_FIGURES.items()}),
    FEASIBLE_RATE,
    Measure("c", _cec2020_counts),
)
FEASIBLE_SPREAD = (
    *_of_feasible(".10f", Best="best", Median="median", Mean="mean", Worst="worst"),
    *_fields("feasible_values", ".1e", Std="std"),
)
FEASIBLE_EXTREMES = _of_feasible(".7f", Best="best", Mean="mean", Worst="worst")
FEASIBLE_RANGE = _of_feasible(".6f", Min="best", Median="median", Max="worst")
MEAN_ERROR = _fields("errors", ".2e", Mean="mean", Std="std")
NFE_RANGE = (*_fields("spent", ".0f", Min="best"), NFE, *_fields("spent", ".0f", Max="worst"))
MANN_WHITNEY = (
    Measure("p", lambda runs: runs.against_reference[0], ".2g"),
    Measure("Significantly worse", lambda runs: runs.against_reference[1]),
)
MEABC = (SUCCESS_RATE, NFE._replace(name="AFE"), *_fields("errors", ".2e", ME="mean", SD="std"))
