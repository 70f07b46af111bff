"""One benchmark problem of a study."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

from jcopt.problem import Problem
from jcopt.problems import registry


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
        changes: dict[str, Any] = {"eq_tol": self.eq_tol, "optimum": self.optimum}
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
