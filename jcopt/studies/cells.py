"""A cell is one call of `minimize`. Each is stored in a file named after everything that determines it."""

import dataclasses
import functools
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np

from jcopt import Algorithm, Problem, Result, minimize
from jcopt.modelling.identity.description import describe
from jcopt.modelling.identity.sources import algorithm_digest
from jcopt.problem import definition_of
from jcopt.report.interrupts import uninterrupted
from jcopt.report.timing import Complexity, complexity
from jcopt.storage.archive import read_archive, write_archive

COMPLEXITY_VERSION = 1
LONGEST_NAME = 60
Stored = TypeVar("Stored")


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    label: str
    problem: Problem
    algorithm: Algorithm
    runs: int
    budget: int
    target: float | None
    stop_at_target: bool
    history: list[int] | None = None

    @functools.cached_property
    def name(self) -> str:
        """It changes with the problem, the settings, and all the code that a run may execute."""
        definition = definition_of(self.problem)
        with jax.enable_x64(True):
            model = definition.model(np.dtype(np.float64))
        digest = describe(
            arrays=jax.tree.leaves(model),  # the data, bounds and tolerances
            settings=[self.runs, self.budget, self.target, self.stop_at_target, self.history],
            differentiable=definition.functions.differentiable,
            formula=[getattr(model.function, name, None) for name in ("digest", "rules")],
            algorithm=self.algorithm,
            source=algorithm_digest(self.algorithm),
        ).digest
        return f"{slug(self.label)}-{slug(type(self.algorithm).__name__)}-{digest[:16]}"


@dataclasses.dataclass(frozen=True)
class Store:
    """The finished cells in one folder, and where the missing ones run."""

    folder: Path
    cores: int | None = None
    device: str = "auto"

    def result(self, cell: Cell) -> tuple[Result, bool]:
        """The cell's result, with its wall time as `metadata["seconds"]`, and whether it was already stored."""

        def run(path: Path) -> None:
            began = time.perf_counter()
            call = functools.partial(
                minimize,
                cell.problem,
                cell.algorithm,
                seeds=cell.runs,
                budget=cell.budget,
                target=cell.target,
                stop_at_target=cell.stop_at_target,
                history=cell.history,
                device=self.device,
                cores=self.cores,
            )
            result = uninterrupted(call)
            metadata = result.metadata | {"problem": cell.label, "seconds": time.perf_counter() - began}
            dataclasses.replace(result, metadata=metadata).save(path)

        return self._fetch(cell.name, run, Result.load)

    def complexity(self, cell: Cell) -> Complexity:
        """T1 and T2 of the cell's problem and algorithm."""

        def measure(path: Path) -> None:
            times = complexity(cell.problem, cell.algorithm, history=cell.history and len(cell.history))
            write_archive(path, "complexity", COMPLEXITY_VERSION, times._asdict(), {})

        read = functools.partial(read_archive, kind="complexity", version=COMPLEXITY_VERSION)
        (times, _), _ = self._fetch(f"{cell.name}-complexity", measure, read)
        return Complexity(times["t1"], times["t2"])

    def _fetch(self, name: str, make: Callable[[Path], None], read: Callable[[Path], Stored]) -> tuple[Stored, bool]:
        path = self.folder / f"{name}.npz"
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            if path.exists():
                return read(path), True
        except ValueError as error:
            say(f"{error}; running it again")
        make(path)
        return read(path), False  # a table sees the same thing whether or not its run was resumed


def slug(text: str) -> str:
    """`text` as part of a file name."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", text).strip("-")[:LONGEST_NAME] or "unnamed"


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
