"""What `pareto` returns."""

import dataclasses
import os
from typing import Any

import numpy as np

from jcopt.records.log import Log, Logged, as_columns, layout_in
from jcopt.result import named_constraints, ran_on
from jcopt.status import Status
from jcopt.storage.archive import damaged, read_archive, write_archive

FRONT_VERSION = 2
ARRAYS = "x", "fun", "ineq", "eq", "converged"
SCALARS = "violation", "evaluations", "seed", "status"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Front(Logged):
    """Feasible points of which none dominates another, one a row, from the best first objective to the worst.

    If no point was feasible, `feasible` is False and the only row is the least violating point. If no evaluation gave
    finite values there is no row.

    Attributes:
        x, fun, ineq, eq: the points, and the values of the functions there. `fun` has a column for each objective.
        converged: which points a refinement has shown to be locally Pareto optimal.
        violation: 0, or the sum of the amounts by which the least violating point passes the tolerances.
        evaluations: how many the whole front took.
        status: a `Status` code.
        metadata: the form of the problem, the configuration and versions.
    """

    x: np.ndarray
    fun: np.ndarray
    ineq: np.ndarray
    eq: np.ndarray
    converged: np.ndarray
    violation: float
    evaluations: int
    seed: int
    status: Status
    metadata: dict[str, Any]
    _log: Log | None = None

    def __len__(self) -> int:
        return len(self.x)

    @property
    def feasible(self) -> bool:
        return self.violation == 0

    @property
    def variables(self) -> dict[str, Any]:
        """`x` by name, as the functions saw it, with one entry for each point."""
        if (layout := layout_in(self.metadata)) is None:
            raise AttributeError("this problem has no named variables: read x, or give Problem variables=")
        return layout.decode(np.array(self.x))

    @property
    def constraints(self) -> dict[str, Any]:
        """The values of `ineq` and `eq` by name."""
        return named_constraints(self.metadata, self.ineq, self.eq)

    @property
    def table(self) -> dict[str, np.ndarray]:
        """The variables, objectives and constraints as flat columns, for `pandas.DataFrame`."""
        return as_columns(self.metadata, self.x, self.fun, self.ineq, self.eq)

    @property
    def message(self) -> str:
        """Why the search ended."""
        return "every point was evaluated" if self.status == Status.CONVERGED else self.status.message

    def hypervolume(self, reference: Any) -> float:
        """The volume that the front dominates, up to a `reference` that gives the worst value of interest in each."""
        import moocore

        count = self.fun.shape[1]
        try:
            corner = np.array(reference, float)
        except (TypeError, ValueError):
            corner = np.zeros(0)
        if corner.shape != (count,) or not np.isfinite(corner).all():
            raise ValueError(f"reference must be {count} finite numbers, one for each objective, not {reference!r:.60}")
        if not self.feasible:
            return 0.0
        signs = np.where(self.metadata["maximized"], -1, 1)
        return float(moocore.hypervolume(self.fun * signs, ref=corner * signs))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a versioned file with no pickle, atomically."""
        header = {"metadata": self.metadata} | {name: getattr(self, name) for name in SCALARS}
        arrays = {name: getattr(self, name) for name in ARRAYS}
        if self._log is not None:
            header["log"], logged = self._log.dump()
            arrays |= logged
        write_archive(path, "front", FRONT_VERSION, header, arrays)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Front":
        """Reads a file written by `save`."""
        header, arrays = read_archive(path, "front", FRONT_VERSION)
        try:
            log = Log.load(header["log"], arrays, header["metadata"]) if "log" in header else None
            fields: dict[str, Any] = {name: arrays[name] for name in ARRAYS} | {name: header[name] for name in SCALARS}
            fields["status"] = Status(header["status"])
            return Front(**fields, metadata=header["metadata"], _log=log)
        except (KeyError, TypeError, ValueError) as error:
            raise damaged(path, "front", error) from error

    def __repr__(self) -> str:
        return "\n".join(f"{label:<12} {text}" for label, text in _summary(self))


def _summary(front: Front) -> list[tuple[str, str]]:
    def numbers(values: np.ndarray) -> str:
        return "(" + ", ".join(f"{value:.8g}" for value in values) + ")"

    if front.feasible:
        refined = f", of which refinement converged at {front.converged.sum()}" * bool(front.converged.any())
        rows = [("front", f"{len(front)} point{'s' * (len(front) > 1)}{refined}")]
        for i, maximized in enumerate(front.metadata["maximized"]):
            best = front.fun[(np.argmax if maximized else np.argmin)(front.fun[:, i])]
            rows.append((f"best f[{i}]", f"{best[i]:.8g}, where f = {numbers(best)}"))
    else:
        rows = [("front", "none: no feasible point was found")]
        rows += [("closest", f"violation {front.violation:.3g}, where f = {numbers(fun)}") for fun in front.fun]
    rows.append(("evaluations", f"{front.evaluations:,}"))
    if front.failures:
        rows.append(("failures", f"{front.failures:,}; the first: {front.first_failure}"))
    if "back_end" in front.metadata:
        rows.append(("ran on", ran_on(front.metadata)))
    return [*rows, ("status", front.message)]
