"""Saves the run table now and then, and restores it, so that a killed call resumes to the same bits."""

import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

from jcopt.engine.ending import history_of
from jcopt.engine.lanes import Packed
from jcopt.modelling.identity.sources import source_digest
from jcopt.modelling.model import Model
from jcopt.records.evaluation_cache import EvaluationCache
from jcopt.result import RANKING_COST
from jcopt.run.call import VERSIONS, Call
from jcopt.run.checkpoint.validation import AnotherCallError, Evaluate, Validation, still_holds
from jcopt.run.run_table import RunTable
from jcopt.storage.archive import Arrays, Header, damaged, named_arrays, read_archive, write_archive

CHECKPOINT_VERSION = 3
LATER_COLUMNS = "ledger.error", f"info.{RANKING_COST}"  # which the files of earlier releases lack
LEAST_INTERVAL_SECONDS = 1.0
MOST_TIME_SHARE = 0.02  # of the call's time spent on saving


class Checkpoint:
    """Of a traced `model` it keeps the runs' states. Of a black box it keeps the `cache`, from which runs replay."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        call: Call,
        model: Model | None,
        cache: EvaluationCache | None = None,
        known: str | None = None,
    ) -> None:
        self.path = own_file(path)
        self._call = call
        self._model = model
        self._cache = cache
        self._due = 0.0
        self.after_saving: Callable[[], None] = lambda: None
        self._validation = Validation(call, model, known)
        self._header, self._arrays = Header(), Arrays()
        self._checks, self._doubts = 0, list[str]()
        if self.path.exists() and self.path.stat().st_size:
            self._header, self._arrays = read_archive(self.path, "checkpoint", CHECKPOINT_VERSION)
            with self._reading():
                self._checks, self._doubts = self._validation.compare(self._header)
                if cache and "memory" in self._header:
                    cache.load(self._header["memory"], self._arrays)

    @property
    def resumes(self) -> bool:
        return bool(self._header)

    def confirm(self, evaluate: Evaluate | None) -> None:
        """Evaluates stored points again, if it may, where the code alone cannot show that the problem is the same."""
        if not self._header:
            return
        repeatable = True
        if evaluate is not None:
            with self._reading():
                points, sizes = self._stored_points()
            with self._refusing():
                repeatable = still_holds(evaluate, points, sizes)
        if self._model:
            self.confirm_model(self._model)
        if doubts := self._doubts + ["the functions, which are random or have failed"] * (not repeatable):
            warnings.warn(
                f"resuming from {self.path}, but cannot tell whether the problem is the same, because of "
                f"{', '.join(doubts[:3])}. Delete the file if it is not",
                RuntimeWarning,
                stacklevel=4,
            )

    def confirm_model(self, model: Model) -> None:
        if self._header.get("version") == 1:
            with self._reading():
                self._validation.compare_first_format(self._header, model)

    def restore(self, table: RunTable, lanes: Packed | None = None) -> np.ndarray | None:
        """Puts what was saved onto the run table, and gives each run's evaluations. `lanes` has the states' shapes."""
        arrays = self._arrays
        with self._reading():
            if not arrays:
                return None
            spent = arrays.get("ledger.evaluations", np.zeros(len(table.done), int))
            if self._cache and not np.any(arrays.get("done")):
                return spent
            for name, column in _columns(table).items():
                column[:] = arrays.get(name, np.nan) if name in LATER_COLUMNS else arrays[name]
            under_way = arrays["under_way"].astype(int)
        # An algorithm's state is private to its code: under other code, runs that were under way start again.
        names = named_arrays(lanes, "run.")
        fits = all(name in arrays and arrays[name].shape[1:] == like.shape[1:] for name, like in names.items())
        resumable = len(under_way) and lanes is not None and fits
        if resumable and self._header["versions"] == VERSIONS and self._header["source"] == source_digest():
            runs = jax.tree.unflatten(jax.tree.structure(lanes), [arrays[name] for name in names])
            table.paused.update(under_way, np.arange(len(under_way)), runs, ended=np.zeros(len(under_way), bool))
        return spent

    def save(self, table: RunTable | None) -> None:
        """Writes the file. If that fails the work goes on, with a warning, and the last good file stays."""
        began, header = time.monotonic(), self._validation.header()
        arrays, paused = {}, []
        if table is not None:  # a black box has none until its first point has been evaluated
            with table.lock:
                arrays = {name: column.copy() for name, column in _columns(table).items()}
                paused = table.paused.find()
        arrays["under_way"] = np.concatenate([np.zeros(0, np.int64), *(each.runs for each in paused)])
        if states := [each.states() for each in paused]:
            arrays |= named_arrays(jax.tree.map(lambda *rows: np.concatenate(rows), *states), "run.")
        if self._cache:
            header["memory"], remembered = self._cache.dump()
            arrays |= remembered
        try:
            write_archive(self.path, "checkpoint", CHECKPOINT_VERSION, header, arrays)
            self.after_saving()
        except OSError as error:
            warnings.warn(f"{error}; the last good checkpoint is kept", RuntimeWarning, stacklevel=2)
        self._due = time.monotonic() + max(LEAST_INTERVAL_SECONDS, (time.monotonic() - began) / MOST_TIME_SHARE)

    def save_if_due(self, table: RunTable) -> None:
        if time.monotonic() >= self._due:
            self.save(table)

    def _stored_points(self) -> tuple[list[tuple[int, np.ndarray, np.ndarray]], np.ndarray]:
        """Runs' best points and, of a black box, others from all over; and the typical sizes of their values."""
        arrays = self._arrays
        groups: list[tuple[np.ndarray, ...]] = []
        if "ledger.best.f" in arrays:
            runs = np.flatnonzero(np.isfinite(arrays["ledger.best.f"]))
            if "memory.x" in arrays:  # a best point may be one that was known, whose values the user gave
                own = {x.tobytes() for x in arrays["memory.x"]}
                runs = runs[np.array([arrays["ledger.best.x"][run].tobytes() in own for run in runs], bool)]
            groups.append(
                (self._call.jobs.row_of(runs), arrays["ledger.best.x"][runs], arrays["ledger.best.values"][runs])
            )
        if "memory.x" in arrays:
            good = np.isfinite(arrays["memory.values"]).all(axis=1)
            groups.append(tuple(arrays[f"memory.{name}"][good] for name in ("rows", "x", "values")))
        points, values = [], groups[-1][2]
        for rows, x, stored in groups:
            count = min(self._checks // len(groups), len(rows))
            points += [(int(rows[i]), x[i], stored[i]) for i in np.linspace(0, len(rows) - 1, count).astype(int)]
        # The values at a traced problem's optimum may be mere rounding, of terms whose size is unknown.
        sizes = np.median(np.abs(values), axis=0) if len(values) else np.zeros(values.shape[1])
        return points, (sizes if self._cache else np.maximum(sizes, np.abs(values).max(initial=0))).astype(
            self._call.dtype
        )

    @contextlib.contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except AnotherCallError as difference:
            raise ValueError(
                f"the checkpoint {self.path} belongs to a call with a different {difference}: "
                "repeat that call, choose another path, or delete the file"
            ) from None

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        with self._refusing():
            try:
                yield
            except (LookupError, TypeError, ValueError) as error:
                raise damaged(self.path, "checkpoint", error) from error


def stored_header(path: str | os.PathLike[str]) -> Header:
    """That of the checkpoint at `path`; empty if there is none."""
    if not (file := own_file(path)).exists() or not file.stat().st_size:
        return {}
    return read_archive(file, "checkpoint", CHECKPOINT_VERSION)[0]


def own_file(path: str | os.PathLike[str]) -> Path:
    suffix = f".{jax.process_index()}-of-{jax.process_count()}"
    return Path(path).with_name(Path(path).name + suffix) if jax.process_count() > 1 else Path(path)


def _columns(table: RunTable) -> Arrays:
    ledgers = table.ledgers._replace(history=history_of(np, table.ledgers), repeats=None)
    info = table.report.verdict._asdict() | table.report.info
    return named_arrays({"ledger": ledgers, "info": info, "done": table.done})
