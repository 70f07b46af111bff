"""A cell is one call of `minimize`. Each is stored in a file named after everything that determines it."""

import contextlib
import dataclasses
import functools
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from tqdm import tqdm

from jcopt import Algorithm, Problem, Result, minimize
from jcopt.modelling.identity.description import describe
from jcopt.modelling.identity.sources import algorithm_digest
from jcopt.problem import definition_of
from jcopt.report.timing import Complexity, compile_timer
from jcopt.run.overlap import Overlap, outcome_of
from jcopt.storage.archive import read_archive, write_archive

COMPLEXITY_VERSION = 1
TIMES = "-complexity"  # ends the name of the file with a cell's T1 and T2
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


@dataclasses.dataclass
class Store:
    """The finished cells in one folder. Missing ones run side by side, in the order in which they are queued."""

    folder: Path
    overlap: Overlap
    cores: int | None = None
    device: str = "auto"

    def __post_init__(self) -> None:
        self._running: dict[str, Future[None]] = {}
        self._timers: dict[str, Future[Callable[[], Complexity]]] = {}

    def queue(self, cell: Cell) -> None:
        if cell.name not in self._running and not self._path(cell).exists():
            self._running[cell.name] = self.overlap.submit(functools.partial(self._run, cell))

    def result(self, cell: Cell) -> tuple[Result, bool]:
        """The cell's result, with its wall time as `metadata["seconds"]`, and whether it was already stored."""
        path = self._path(cell)
        if cell.name not in self._running and (stored := _read_if_whole(path, Result.load)) is not None:
            return stored, True
        self.queue(cell)
        outcome_of(self._running.pop(cell.name))
        return Result.load(path), False  # a table sees the same thing whether or not its run was resumed

    def queue_timer(self, cell: Cell) -> None:
        """Compiles ahead for `complexities`."""
        if cell.name not in self._timers and _read_if_whole(self._path(cell, TIMES), _read_times) is None:
            history = cell.history and len(cell.history)
            self._timers[cell.name] = self.overlap.submit(lambda: compile_timer(cell.problem, cell.algorithm, history))

    def complexities(self, cells: Sequence[Cell]) -> list[Complexity]:
        """T1 and T2 of each cell's problem and algorithm, measured while nothing else runs."""
        for cell in cells:
            self.queue_timer(cell)
        if timers := {cell: outcome_of(self._timers.pop(cell.name)) for cell in cells if cell.name in self._timers}:
            self.folder.mkdir(parents=True, exist_ok=True)
            with self.overlap.alone():
                for cell, measure in timers.items():
                    write_archive(self._path(cell, TIMES), "complexity", COMPLEXITY_VERSION, measure()._asdict(), {})
        return [_read_times(self._path(cell, TIMES)) for cell in cells]

    def _path(self, cell: Cell, ending: str = "") -> Path:
        return self.folder / f"{cell.name}{ending}.npz"

    def _run(self, cell: Cell) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        began = time.perf_counter()
        result = minimize(
            cell.problem,
            cell.algorithm,
            seeds=cell.runs,
            budget=cell.budget,
            target=cell.target,
            stop_at_target=cell.stop_at_target,
            history=cell.history,
            device=self.device,
            cores=self.cores,
            progress=False,
        )
        metadata = result.metadata | {"problem": cell.label, "seconds": time.perf_counter() - began}
        dataclasses.replace(result, metadata=metadata).save(self._path(cell))


@contextlib.contextmanager
def open_store(folder: Path, cores: int | None = None, device: str = "auto") -> Iterator[Store]:
    """Cells that have not ended with the block are given up."""
    with Overlap(cores) as overlap:
        yield Store(folder, overlap, cores, device)


def _read_if_whole(path: Path, read: Callable[[Path], Stored]) -> Stored | None:
    """A damaged file is removed."""
    try:
        return read(path) if path.exists() else None
    except ValueError as error:
        say(f"{error}; running it again")
        path.unlink()
        return None


def _read_times(path: Path) -> Complexity:
    times, _ = read_archive(path, kind="complexity", version=COMPLEXITY_VERSION)
    return Complexity(times["t1"], times["t2"])


def slug(text: str) -> str:
    """`text` as part of a file name."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", text).strip("-")[:LONGEST_NAME] or "unnamed"


def say(message: str) -> None:
    tqdm.write(message, sys.stderr)  # above the progress bar, if there is one
    sys.stderr.flush()
