"""What `pareto` returns."""

import dataclasses
import os

import numpy as np
from numpy.typing import ArrayLike

from jcopt.records.log import Log, Logged, as_columns, layout_in
from jcopt.result import named_constraints, ran_on
from jcopt.status import Status
from jcopt.storage.archive import Header, damaged, read_archive, write_archive
from jcopt.xla.arrays import PyTree

FRONT_VERSION = 2
ARRAYS = "x", "fun", "ineq", "eq", "converged"
ESTIMATES = "standard_error", "reliability", "reliability_error"  # arrays that only some noisy problems have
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
        standard_error: under noise, that of each entry of `fun`. The values are then means of fresh draws, by whose
            error one point may seem to dominate another.
        reliability, reliability_error: if the problem asks for one, the share of those draws on which each inequality
            held, and its standard error. `ineq` then estimates each one's quantile, and not its mean.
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
    metadata: Header
    _log: Log | None = None
    standard_error: np.ndarray | None = None
    reliability: np.ndarray | None = None
    reliability_error: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.x)

    @property
    def feasible(self) -> bool:
        return self.violation == 0

    @property
    def variables(self) -> PyTree:
        """`x` as the functions saw it, with one entry for each point."""
        if (layout := layout_in(self.metadata)) is None:
            raise AttributeError("this problem has no named variables: read x, or give Problem variables=")
        return layout.decode(np.array(self.x))

    @property
    def objectives(self) -> dict[str, np.ndarray]:
        """The columns of `fun` by name. Unless the objective returned a dict, they are "f[0]", "f[1]" and so on."""
        names = self.metadata.get("objectives") or [f"f[{place}]" for place in range(self.fun.shape[1])]
        return dict(zip(names, self.fun.T, strict=True))

    @property
    def constraints(self) -> dict[str, np.ndarray]:
        """The values of `ineq` and `eq` by name."""
        return named_constraints(self.metadata, self.ineq, self.eq)

    @property
    def table(self) -> dict[str, np.ndarray]:
        """The variables, objectives, constraints and any errors as flat columns, for `pandas.DataFrame`."""
        columns = as_columns(self.metadata, self.x, self.fun, self.ineq, self.eq)
        labels = list(columns)[-(self.fun.shape[1] + self.ineq.shape[1] + self.eq.shape[1]) :]
        for name in ESTIMATES:
            if (values := getattr(self, name)) is not None:
                own = labels if name == "standard_error" else labels[self.fun.shape[1] :]
                columns |= {f"{name}({label})": np.array(each) for label, each in zip(own, values.T, strict=False)}
        return columns

    @property
    def message(self) -> str:
        """Why the search ended."""
        return "every point was evaluated" if self.status == Status.CONVERGED else self.status.message

    def hypervolume(self, reference: ArrayLike) -> float:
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
        arrays = {name: array for name in ARRAYS + ESTIMATES if (array := getattr(self, name)) is not None}
        if self._log is not None:
            described, logged = self._log.dump()
            header, arrays = header | described, arrays | logged
        write_archive(path, "front", FRONT_VERSION, header, arrays)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Front":
        """Reads a file written by `save`."""
        header, arrays = read_archive(path, "front", FRONT_VERSION)
        try:
            log = Log.load(header, arrays)
            fields: Header = {name: arrays[name] for name in ARRAYS} | {name: header[name] for name in SCALARS}
            fields |= {name: arrays.get(name) for name in ESTIMATES}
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
        refined = f", of which refinement converged at {front.converged.sum()}" if front.converged.any() else ""
        rows = [("front", f"{len(front)} {'points' if len(front) > 1 else 'point'}{refined}")]
        for (name, column), maximized in zip(front.objectives.items(), front.metadata["maximized"], strict=True):
            best = column.argmax() if maximized else column.argmin()
            rows.append((f"best {name}", f"{column[best]:.8g}, where f = {numbers(front.fun[best])}"))
        if front.standard_error is not None:
            typical = ", ".join(f"{error:.2g}" for error in np.median(front.standard_error, axis=0))
            rows.append(("estimates", f"means of draws, with the median standard errors ({typical})"))
        if front.reliability is not None:
            rows.append(("reliability", f"each inequality held on at least {front.reliability.min():.1%} of the draws"))
    else:
        rows = [("front", "none: no feasible point was found")]
        rows += [("closest", f"violation {front.violation:.3g}, where f = {numbers(fun)}") for fun in front.fun]
    rows.append(("evaluations", f"{front.evaluations:,}"))
    if front.failures:
        rows.append(("failures", f"{front.failures:,}; the first: {front.first_failure}"))
    if "back_end" in front.metadata:
        rows.append(("ran on", ran_on(front.metadata)))
    return [*rows, ("status", front.message)]
