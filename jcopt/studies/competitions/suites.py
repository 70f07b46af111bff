"""The official tables of CEC 2006, 2010, 2017 and 2020, for any algorithm."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jcopt import Algorithm
from jcopt.problems import cec2017, cec2020, get
from jcopt.studies import measures
from jcopt.studies.case import Case
from jcopt.studies.cells import slug
from jcopt.studies.study import Study, numbered

CEC2006_BUDGET, CEC2006_CHECKPOINTS = 500_000, (0.01, 0.1, 1.0)
BUDGET_A_VARIABLE, LATER_CHECKPOINTS = 20_000, (0.1, 0.5, 1.0)  # of CEC 2010 and 2017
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
CEC2017_NOTE = f"{CHECKPOINT_NOTE} Mean v: that of all runs."
ERROR_NOTES = (
    CHECKPOINT_NOTE,
    "f* of g17 is 8853.53387480648, for the objective in the report; the organisers' code gives 8853.53967480648.",
)
G20_NOTE = "No feasible point of g20 is known."
SUCCESS_NOTE = (
    "A run succeeds at a feasible point with f - f* <= 0.0001. Best to Std are the evaluations of the successful "
    "runs, and success performance is their mean over the success rate."
)


class Layout(NamedTuple):
    """One of a suite's official tables. `ending` tells its files from those of the suite's other tables."""

    subject: str
    measures: Sequence[measures.Measure]
    notes: Sequence[str]
    checkpoints: Sequence[float] = ()
    ending: str = ""


class Suite(NamedTuple):
    problems: Sequence[str]
    quick: str
    layouts: Sequence[Layout]
    dims: Sequence[int | None] = (None,)
    records: tuple[float, ...] = ()  # those of a submission


class Entry(NamedTuple):
    """An algorithm, or its settings, which differ in the `varied` options. `name` is that of its files."""

    label: str
    name: str
    variants: Mapping[str, Algorithm]
    varied: Sequence[str] = ()

    @staticmethod
    def of(label: str, algorithm: Algorithm) -> "Entry":
        return Entry(label, label, {label: algorithm})


CEC2006_TABLES = [
    Layout("f - f* at the checkpoints", measures.CEC2006_ERRORS, ERROR_NOTES, CEC2006_CHECKPOINTS, "-errors"),
    Layout("evaluations to success", measures.CEC2006_SUCCESS, [SUCCESS_NOTE, G20_NOTE], ending="-success"),
]
CEC2010_TABLE = Layout("f at the checkpoints", measures.CEC2010_VALUES, [CHECKPOINT_NOTE], LATER_CHECKPOINTS)
CEC2017_TABLE = CEC2010_TABLE._replace(measures=measures.CEC2017_VALUES, notes=[CEC2017_NOTE])
CEC2020_TABLE = Layout("f and the violation", measures.CEC2020_VALUES, [CEC2020_NOTE])
SUITES = {
    "cec2006": Suite(numbered("g", 1, 24), "g11", CEC2006_TABLES),
    "cec2010": Suite(numbered("C", 1, 18), "C18", [CEC2010_TABLE], (10, 30)),
    "cec2017": Suite(numbered("C", 1, 28), "C01", [CEC2017_TABLE], cec2017.DIMS, TENTHS),
    "cec2020": Suite(numbered("RC", 1, 57), "RC20", [CEC2020_TABLE], records=TENTHS),
}


@dataclasses.dataclass(frozen=True)
class Competition:
    """A suite at one size. Of the suites, only CEC 2006 allows `automatic` derivatives."""

    suite: str
    dim: int | None = None
    automatic: bool = False
    data: Path | None = None

    @functools.cached_property
    def cases(self) -> dict[str, Case]:
        suite = SUITES[self.suite]
        case = functools.partial(Case, dim=self.dim, suite=self.suite, data=self.data, records=suite.records)
        return {name: case(name, self._budget(name), finite_differences=not self.automatic) for name in suite.problems}

    def tables(self, entry: Entry) -> list[Study]:
        study = self.study(entry.variants, entry)
        return [
            dataclasses.replace(
                study,
                name=study.name + layout.ending,
                title=f"{study.title}: {layout.subject}",
                measures=layout.measures,
                checkpoints=layout.checkpoints,
                notes=[*layout.notes, *study.notes],
            )
            for layout in SUITES[self.suite].layouts
        ]

    def study(self, variants: Mapping[str, Algorithm], entry: Entry | None = None) -> Study:
        """One that measures nothing yet. Its name and title tell of runs with other derivatives than the usual."""
        name, title, notes = self.suite, f"CEC {self.suite.removeprefix('cec')}", []
        if self.dim:
            name, title = f"{name}-{self.dim}D", f"{title}, {self.dim} variables"
        if entry:
            name, title = f"{name}-{slug(entry.name)}", f"{title}, {entry.label}"
        if self.suite == "cec2006" and not self.automatic:
            name += "-finite"
        if self.suite != "cec2006" and self.automatic:
            name, title, notes = f"{name}-automatic", f"{title} with automatic derivatives", [AUTOMATIC_NOTE]
        quick = self.cases[SUITES[self.suite].quick]
        return Study(
            name,
            title,
            list(self.cases.values()),
            variants,
            [],
            quick,
            varied=entry.varied if entry else (),
            notes=notes,
        )

    def _budget(self, name: str) -> int:
        if self.dim:
            return BUDGET_A_VARIABLE * self.dim
        return CEC2006_BUDGET if self.suite == "cec2006" else cec2020.budget(len(get(name).lower))
