"""A table described as data: which algorithms run on which problems, and what is measured."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jcopt.problem import Problem
from jcopt.problems import registry

if TYPE_CHECKING:
    from jcopt.report.measures import Measure

QUICK_BUDGET, QUICK_RUNS = 2_000, 3


@dataclasses.dataclass(frozen=True)
class Case:
    """A benchmark problem and the conditions under which it is run.

    Attributes:
        eq_tol, optimum: in place of the suite's.
        stop_at_target: saves time where nothing after a run's success is reported.
        finite_differences: hides the problem's automatic derivatives.
        by_distance: a run succeeds when |f - f*| is within the tolerance, feasible or not.
    """

    name: str
    budget: int
    dim: int | None = None
    eq_tol: float | None = None
    optimum: float | None = None
    stop_at_target: bool = False
    finite_differences: bool = False
    by_distance: bool = False

    @property
    def label(self) -> str:
        return self.name if self.dim is None else f"{self.name} {self.dim}D"

    @functools.cached_property
    def problem(self) -> Problem:
        changes: dict[str, Any] = {"eq_tol": self.eq_tol, "optimum": self.optimum}
        changes["differentiable"] = False if self.finite_differences else None
        changes = {name: value for name, value in changes.items() if value is not None}
        problem = registry.get(self.name, self.dim)
        return problem.replace(**changes) if changes else problem

    @property
    def best_known(self) -> float:
        optimum = self.problem.optimum
        assert optimum is not None  # every suite has one
        return optimum

    @property
    def target(self) -> float | None:
        tolerance = registry.tolerance(self.name)
        return None if tolerance is None else self.best_known + tolerance

    def is_named(self, name: str) -> bool:
        return registry.get(name) is registry.get(self.name)


@dataclasses.dataclass(frozen=True)
class Study:
    """One table.

    Attributes:
        name: of its files, and of its published figures if it has any.
        variants: the algorithms by label.
        special: the algorithm for a (case label, variant label) that departs from `variants`.
        checkpoints: shares of the budget, each of which gets a row. Without them a row describes the runs' end.
        quick: the case of quick mode.
        quick_variants: the labels that quick mode keeps, if not all.
        reference: the label against which the other variants are tested.
        compared: the measure whose ratio to the published figure is summarised.
        left_out: the cases that the summary leaves out.
    """

    name: str
    title: str
    cases: Sequence[Case]
    variants: Mapping[str, Any]
    measures: Sequence["Measure"]
    quick: Case
    runs: int = 25
    special: Mapping[tuple[str, str], Any] = dataclasses.field(default_factory=dict)
    checkpoints: Sequence[float] = ()
    quick_variants: Sequence[str] = ()
    reference: str | None = None
    compared: str | None = None
    left_out: Sequence[str] = ()
    notes: Sequence[str] = ()
    is_quick: bool = False

    def algorithm(self, case: Case, label: str) -> Any:
        return self.special.get((case.label, label), self.variants[label])

    def narrowed(
        self, names: Iterable[str] = (), labels: Iterable[str] = (), runs: int | None = None, quick: bool = False
    ) -> "Study":
        """The part of the table for these problems and variants. It may have none."""
        names, labels = list(names), [label.lower() for label in labels]
        cases = [case for case in self.cases if not names or any(map(case.is_named, names))]
        if quick:
            cases = [dataclasses.replace(case, budget=QUICK_BUDGET) for case in (cases if names else [self.quick])]
            labels = labels or [label.lower() for label in self.quick_variants]
        variants = {label: value for label, value in self.variants.items() if not labels or label.lower() in labels}
        runs = runs or (QUICK_RUNS if quick else self.runs)
        return dataclasses.replace(self, cases=cases, variants=variants, runs=runs, is_quick=quick)


def numbered(prefix: str, first: int, last: int) -> list[str]:
    """Names such as g01 to g13."""
    return [f"{prefix}{number:02}" for number in range(first, last + 1)]
