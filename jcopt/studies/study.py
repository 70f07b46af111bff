"""A table described as data: which algorithms run on which problems, and what is measured."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from jcopt import Algorithm, Result
from jcopt.studies.case import Case
from jcopt.studies.cells import Cell
from jcopt.studies.grids import as_grids
from jcopt.studies.measures import Measure

Results = Mapping[tuple[str, str], Result]  # by case label and variant label
QUICK_BUDGET, QUICK_RUNS = 2_000, 3


class ByCase(NamedTuple):
    """An algorithm whose settings follow the problem."""

    algorithm: Callable[[Case], Algorithm]


@dataclasses.dataclass(frozen=True)
class Study:
    """One table.

    Attributes:
        name: of its files, and of its published figures if it has any.
        quotes: other tables, whose published figures it shows in place of its own.
        variants: the algorithms by label.
        varied: where the variants are settings of one algorithm, the paths of the options that tell them apart.
        checkpoints: shares of the budget, each of which gets a row. Without them a row describes the runs' end.
        quick: the case of quick mode.
        quick_variants: the labels that quick mode keeps, if not all.
        reference: the label against which the other variants are tested.
        compared: the measure whose ratio to the published figure is summarised.
        left_out: the cases that the summary leaves out.
        is_timed: whether T1 and T2 are measured too.
    """

    name: str
    title: str
    cases: Sequence[Case]
    variants: Mapping[str, Algorithm | ByCase]
    measures: Sequence[Measure]
    quick: Case
    runs: int = 25
    varied: Sequence[str] = ()
    checkpoints: Sequence[float] = ()
    quick_variants: Sequence[str] = ()
    reference: str | None = None
    compared: str | None = None
    left_out: Sequence[str] = ()
    quotes: Sequence[str] = ()
    notes: Sequence[str] = ()
    is_timed: bool = False
    is_quick: bool = False

    @property
    def file_name(self) -> str:
        return self.name + ("-quick" if self.is_quick else "")

    def algorithm(self, case: Case, label: str) -> Algorithm:
        variant = self.variants[label]
        return variant.algorithm(case) if isinstance(variant, ByCase) else variant

    @functools.cached_property
    def cells(self) -> dict[tuple[Case, tuple[str, ...]], Cell]:
        """By the case and the labels of its rows. Neighbours differ in their problem, and so compile side by side."""
        by_case = []
        for case in self.cases:
            grids = as_grids({label: self.algorithm(case, label) for label in self.variants}, self.varied)
            by_case.append([((case, labels), case.cell(grid, self.runs)) for labels, grid in grids.items()])
        return dict(filter(None, itertools.chain(*itertools.zip_longest(*by_case))))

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
