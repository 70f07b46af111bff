"""Writes a black box's log as a CSV file while the call runs."""

import csv
import io
import os
import warnings
from pathlib import Path

from jcopt.records.evaluation_cache import EvaluationCache
from jcopt.records.log import layout_in
from jcopt.run.call import Call
from jcopt.run.replay.compiled_call import log_of_call
from jcopt.run.results import problem_form
from jcopt.storage.archive import Arrays, Header
from jcopt.storage.files import replacing
from jcopt.storage.spreadsheets import as_csv


class CsvLog:
    """The `cache` holds what a checkpoint has kept. A file that holds any other evaluation is refused."""

    def __init__(self, path: str | os.PathLike[str], call: Call, cache: EvaluationCache, resumes: bool) -> None:
        self._path, self._call, self._cache = Path(path), call, cache
        self._written = 0
        self._shape: tuple[int | None, ...] | None = None
        self._metadata: Header = {}
        if self._path.is_file() and self._path.stat().st_size and not (resumes and self._is_this_calls()):
            raise FileExistsError(f"log: {path} exists, and would be lost: choose another name, or delete it")

    def _is_this_calls(self) -> bool:
        """By its points, which lead each row. A kill may have cut the last row short."""
        cache = self._cache
        metadata = problem_form(self._call.problem, self._call.algorithm, cache.columns.form())
        columns, layout = log_of_call(self._call, cache, cache.asked(), metadata).columns, layout_in(metadata)
        count = len(layout.column_labels()) if layout else len(self._call.jobs.box.lower)
        stored = self._path.read_bytes()
        whole_rows = stored[: stored.rfind(b"\n") + 1]
        theirs, own = (
            {tuple(row[:count]) for row in csv.reader(io.StringIO(text.decode(errors="replace"), newline=""))}
            for text in (whole_rows, as_csv(columns))
        )
        return theirs <= own

    def _columns(self, first: int) -> Arrays:
        return log_of_call(self._call, self._cache, self._cache.asked(first), self._metadata).columns

    def catch_up(self) -> None:
        """It starts again if the columns have changed, as when the first points failed, or if writing failed."""
        cache = self._cache
        try:
            if self._shape != cache.columns.shape:
                self._metadata = problem_form(self._call.problem, self._call.algorithm, cache.columns.form())
                with replacing(self._path) as file:
                    file.write(as_csv(self._columns(0)))
            else:
                with self._path.open("ab") as file:
                    file.write(as_csv(self._columns(self._written), header=False))
            self._written, self._shape = cache.count, cache.columns.shape
        except OSError as error:
            self._shape = None
            warnings.warn(f"cannot write {self._path} for now: {error.strerror}", RuntimeWarning, stacklevel=1)
