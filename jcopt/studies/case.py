"""One benchmark problem of a study."""

import dataclasses
import functools
from pathlib import Path

import numpy as np

from jcopt import Algorithm, Problem, Result
from jcopt.problems import registry
from jcopt.studies.cells import Cell

# Every cell records at the same shares of its budget, so that tables share cells and cells share compiled code.
PROTOCOL_SHARES = (0.01, 0.1, 0.5, 1.0)
PLOT_SHARES = np.geomspace(2e-4, 1, 61)[:-1]
DISTANCE_RECORDS = 200


@dataclasses.dataclass(frozen=True)
class Case:
    """A benchmark problem and the conditions under which it is run.

    Attributes:
        eq_tol, optimum: in place of the suite's.
        stop_at_target: saves time where nothing after a run's success is reported.
        finite_differences: hides the problem's automatic derivatives.
        by_distance: a run succeeds when |f - f*| is within the tolerance, feasible or not.
        suite: in which short names are sought first.
        data: where the user keeps the suite's constants.
        records: the shares of the budget at which a submission records the runs.
    """

    name: str
    budget: int
    dim: int | None = None
    eq_tol: float | None = None
    optimum: float | None = None
    stop_at_target: bool = False
    finite_differences: bool = False
    by_distance: bool = False
    suite: str = ""
    data: Path | None = None
    records: tuple[float, ...] = ()

    @property
    def full_name(self) -> str:
        return registry.resolve(self.name, self.suite)

    @property
    def label(self) -> str:
        return self.name if self.dim is None else f"{self.name} {self.dim}D"

    @functools.cached_property
    def problem(self) -> Problem:
        changes = {"eq_tol": self.eq_tol, "optimum": self.optimum}
        changes["differentiable"] = False if self.finite_differences else None
        changes = {name: value for name, value in changes.items() if value is not None}
        problem = registry.get(self.full_name, self.dim, data=self.data)
        return problem.replace(**changes) if changes else problem

    @property
    def best_known(self) -> float:
        optimum = self.problem.optimum
        assert optimum is not None  # a table of errors is only for a suite that has one
        return optimum

    @property
    def target(self) -> float | None:
        tolerance = registry.tolerance(self.full_name)
        return None if tolerance is None else self.best_known + tolerance

    def is_named(self, name: str) -> bool:
        return registry.resolve(name, self.suite) == self.full_name

    def count_at(self, share: float) -> int:
        return max(1, round(share * self.budget))

    def cell(self, algorithm: Algorithm, runs: int) -> Cell:
        shares = [*PROTOCOL_SHARES, *PLOT_SHARES, *(share for share in self.records if share not in PROTOCOL_SHARES)]
        if self.by_distance:  # no target can express that rule, so it is read from the history
            shares.extend(np.arange(1, DISTANCE_RECORDS) / DISTANCE_RECORDS)
        history = sorted(map(self.count_at, shares))
        return Cell(self.label, self.problem, algorithm, runs, self.budget, self.target, self.stop_at_target, history)

    def judged(self, result: Result) -> Result:
        """`result` with its successes counted by this case's rule."""
        if not self.by_distance or self.target is None:
            return result
        close = np.abs(result.history.fun - self.best_known) <= self.target - self.best_known
        first = np.take_along_axis(result.history.evaluations, close.argmax(axis=1)[:, None], axis=1)[:, 0]
        return dataclasses.replace(result, evaluations_to_target=np.where(close.any(axis=1), first, -1))
