"""What `explain` returns, and its table."""

import dataclasses
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np

Figure = float | np.ndarray  # of one limit, or of a vector of them
MOST_ROWS, MOST_LISTED, WIDTH = 30, 12, 100


class ByName(dict[str, Figure]):
    """A dict that also answers to names that it does not list: one value of a vector, or a bound that is not active."""

    def __init__(self, listed: Mapping[str, Figure], others: Mapping[str, Figure]) -> None:
        super().__init__(listed)
        self._others = others

    def __missing__(self, name: str) -> Figure:
        return self._others[name]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """What the best point of a result means. Printing it gives a table.

    Attributes:
        fun, feasible: of that point.
        active, violated: names of constraints, such as "mass" or "stress[2]", and of bounds, such as "x[0] lower".
        slacks: by name, how far inside its tolerance each is. A violated one has a negative slack.
        multipliers: by name, how much f improves for each unit by which a limit is raised, or a bound widened.
        not_unique: the names whose multipliers could have other values, since active limits are dependent.
        conflict: constraints that no search could meet together, though it could without any one of them.
        parameters: of a fit by squares or by likelihood, the values by name, in the order of x.
        covariance, standard_errors: of those; for squares, scaled by the residuals' variance. Otherwise None.
        undetermined, on_bounds: the parameters that the data cannot determine, and those that lie on a bound.
        evaluations: how many the explanation took.
        notes: the sentences under the table.
    """

    fun: float
    feasible: bool
    active: list[str]
    violated: list[str]
    slacks: dict[str, Figure]
    multipliers: dict[str, Figure]
    not_unique: list[str]
    conflict: list[str]
    evaluations: int
    notes: list[str]
    parameters: dict[str, float] = dataclasses.field(default_factory=dict)
    covariance: np.ndarray | None = None
    standard_errors: np.ndarray | None = None
    undetermined: list[str] = dataclasses.field(default_factory=list)
    on_bounds: list[str] = dataclasses.field(default_factory=list)

    def __repr__(self) -> str:
        heading = f"f = {self.fun:.10g} at {'a feasible' if self.feasible else 'an infeasible'} point"
        limits = [
            (name, state, number(self.slacks[name], 3), number(self.multipliers[name], 6))
            for state, names in (("violated", self.violated), ("active", self.active))
            for name in names
        ]
        errors = () if self.standard_errors is None else self.standard_errors
        parameters = [
            (name, number(value, 8), number(error, 4))
            for (name, value), error in zip(self.parameters.items(), errors, strict=True)
        ]
        parts = [
            heading,
            table(("limit", "state", "slack", "multiplier"), limits, 2),
            table(("parameter", "value", "standard error"), parameters, 1),
            "\n".join(textwrap.fill(note, WIDTH) for note in self.notes),
        ]
        return "\n\n".join(part for part in parts if part)


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - MOST_LISTED:,} more" if len(names) > MOST_LISTED else ""
    return ", ".join(names[:MOST_LISTED]) + more


def number(value: Figure, digits: int) -> str:
    return "-" if np.isnan(value) else f"{value:.{digits}g}"


def table(headings: Sequence[str], rows: Sequence[Sequence[str]], words: int) -> str:
    """The first so many columns hold `words`, and the others numbers."""
    if not rows:
        return ""
    shown = [headings, *rows[:MOST_ROWS]]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = [
        "  ".join(cell.ljust(widths[i]) if i < words else cell.rjust(widths[i]) for i, cell in enumerate(row))
        for row in shown
    ]
    return "\n".join(lines + [f"and {len(rows) - MOST_ROWS:,} more"] * (len(rows) > MOST_ROWS))
