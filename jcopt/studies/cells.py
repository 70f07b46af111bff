"""A cell is one call of `minimize`. Each is stored in a file named after everything that determines it."""

import dataclasses
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jcopt.modelling.identity.description import describe
from jcopt.modelling.identity.sources import algorithm_digest
from jcopt.problem import Problem, definition_of
from jcopt.report.interrupts import minimize_whole
from jcopt.report.timing import Complexity, complexity
from jcopt.result import Result
from jcopt.storage.archive import read_archive, write_archive
from jcopt.studies.case import Case
from jcopt.studies.names import slug

# Every cell records at the same shares of its budget, so that tables share cells and cells share compiled code.
PROTOCOL_SHARES = (0.01, 0.1, 0.5, 1.0)
PLOT_SHARES = np.geomspace(2e-4, 1, 61)[:-1]
DISTANCE_RECORDS = 200
COMPLEXITY_VERSION = 1


def count_at(share: float, budget: int) -> int:
    return max(1, round(share * budget))


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    case: Case
    algorithm: Any
    runs: int

    @property
    def options(self) -> dict[str, Any]:
        case = self.case
        shares = [*PROTOCOL_SHARES, *PLOT_SHARES, *(share for share in case.records if share not in PROTOCOL_SHARES)]
        if case.by_distance:  # no target can express that rule, so it is read from the history
            shares.extend(np.arange(1, DISTANCE_RECORDS) / DISTANCE_RECORDS)
        return {
            "seeds": self.runs,
            "budget": case.budget,
            "target": case.target,
            "stop_at_target": case.stop_at_target,
            "history": sorted(count_at(share, case.budget) for share in shares),
        }

    @functools.cached_property
    def name(self) -> str:
        case = self.case
        return cell_name(case.label, case.problem, self.algorithm, [self.options, case.finite_differences])


def cell_name(label: str, problem: Problem, algorithm: Any, settings: Any) -> str:
    """It changes with the problem, the `settings`, and all the code that a run may execute."""
    with jax.enable_x64(True):
        model = definition_of(problem).model(np.dtype(np.float64))
    digest = describe(
        arrays=jax.tree.leaves(model),  # the data, bounds and tolerances
        settings=settings,
        formula=[getattr(model.function, name, None) for name in ("digest", "rules")],
        algorithm=algorithm,
        source=algorithm_digest(algorithm),
    ).digest
    return f"{slug(label)}-{slug(type(algorithm).__name__)}-{digest[:16]}"


class Store:
    """The finished cells under one folder. `say` receives a message about each damaged file."""

    def __init__(self, folder: Path, cores: int | None, say: Callable[[str], None], device: str = "auto") -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.cores, self.say, self.device = folder, cores, say, device

    def result(self, cell: Cell) -> tuple[Result, bool]:
        """The cell's result, with its wall time as `metadata["seconds"]`, and whether it was already stored."""
        path = self.folder / f"{cell.name}.npz"
        if (stored := self._read(path, Result.load)) is not None:
            return stored, True
        began = time.perf_counter()
        result = minimize_whole(cell.case.problem, cell.algorithm, **cell.options, device=self.device, cores=self.cores)
        metadata = result.metadata | {"problem": cell.case.label, "seconds": time.perf_counter() - began}
        dataclasses.replace(result, metadata=metadata).save(path)
        return Result.load(path), False  # a table sees the same thing whether or not its run was resumed

    def complexity(self, cell: Cell) -> Complexity:
        """T1 and T2 of the cell's problem and algorithm."""
        path = self.folder / f"{cell.name}-complexity.npz"
        if (stored := self._read(path, lambda p: read_archive(p, "complexity", COMPLEXITY_VERSION)[0])) is not None:
            return Complexity(stored["t1"], stored["t2"])
        times = complexity(cell.case.problem, cell.algorithm, history=len(cell.options["history"]))
        write_archive(path, "complexity", COMPLEXITY_VERSION, times._asdict(), {})
        return times

    def _read(self, path: Path, read: Callable[[Path], Any]) -> Any:
        try:
            return read(path)
        except FileNotFoundError:
            return None
        except ValueError as error:
            self.say(f"{error}; running it again")
            return None
