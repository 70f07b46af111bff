"""Points that were evaluated outside a run: they cost it nothing, and feed its incumbent and its models."""

import collections
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jcopt.modelling.identity.fingerprint import fingerprint
from jcopt.modelling.input.box import Box
from jcopt.modelling.input.functions import OBJECTIVES, Functions
from jcopt.modelling.input.names import Names
from jcopt.modelling.model import Model
from jcopt.modelling.replay_log import Known
from jcopt.ranking.fronts import best_spread
from jcopt.records.log import Headings, Log
from jcopt.records.sheets import Sheet
from jcopt.storage.archive import read_header

MOST_ROWS, MOST_VALUES = 150, 2**16  # that compiled code is given
OBJECTIVE_ROWS = 256
SPREADSHEET_ROUNDING = 1e-13  # relative: they keep 15 digits, and some parsers lose one more
SHOWN_DIGITS, SHARE_OF_A_STEP = 5e-9, 1e-5  # Excel writes to a CSV only the nine or ten digits that it shows


class Earlier:
    """`outputs` has (f, g, h) for each point, and then its objectives if there are several."""

    def __init__(self, box: Box, width: int) -> None:
        self._box = box
        self._x, self._outputs = [np.zeros((0, len(box.lower)), box.lower.dtype)], [np.zeros((0, width))]
        self._buckets: dict[bytes, list[int]] = collections.defaultdict(list)
        self._exact: dict[bytes, int] = {}
        self.count = 0

    @property
    def x(self) -> np.ndarray:
        return _joined(self._x)

    @property
    def outputs(self) -> np.ndarray:
        return _joined(self._outputs)

    def add(self, x: np.ndarray, outputs: np.ndarray) -> None:
        """A point that has lost only its last digits is put back on the grid, or on its bound."""
        x = x.astype(self._box.lower.dtype)
        snapped = self._box.snap(x, np)
        with np.errstate(over="ignore"):
            units: Any = self._box.upper - self._box.lower
        units = units if self._box.steps is None else np.where(self._box.steps > 0, self._box.steps, units)
        is_near = np.abs(x - snapped) <= np.minimum(SHOWN_DIGITS * np.abs(snapped), SHARE_OF_A_STEP * units)
        x = np.where(is_near | _alike(x, snapped), snapped, x) + 0
        coarse = _coarse(x)
        for row in np.argsort(~np.isfinite(outputs).all(axis=1), kind="stable").tolist():  # a success goes first
            if self._exact.setdefault(x[row].tobytes(), self.count + row) == self.count + row:
                self._buckets[coarse[row].tobytes()].append(self.count + row)
        self._x.append(x)
        self._outputs.append(outputs)
        self.count += len(x)

    def find(self, key: bytes, count: int) -> np.ndarray | None:
        """The outputs at a point, or at one that differs by a spreadsheet's rounding, among the first `count`."""
        if self._exact.get(key, count) < count:
            return self.outputs[self._exact[key]]
        x = np.frombuffer(key, self._box.lower.dtype)
        if not (bucket := self._buckets.get(_coarse(x).tobytes())):
            return None
        rows = np.array(bucket)
        rows = rows[(rows < count) & _alike(self.x[rows], x).all(axis=1)]
        return self.outputs[rows[0]] if len(rows) else None

    def known(self, model: Model, count: int, blank: Known) -> Known:
        """What compiled code is given of the first `count`: the best that the run may return, and its neighbours.

        With several objectives it is given those that no other dominates. They are written into the `blank`.
        """
        end = 1 + len(model.floor)
        x, values = self.x[:count], self.outputs[:count, :end]
        usable = np.isfinite(x).all(axis=1) & np.isfinite(values).all(axis=1)
        if not usable.any():
            return blank
        eligible = usable & (x == self._box.snap(x, np)).all(axis=1)
        with np.errstate(invalid="ignore"):
            excess = model.violations(values, np).sum(axis=1)
        best = np.lexsort((values[:, 0], excess, ~eligible, ~usable))[0]
        if model.function.combination == OBJECTIVES:
            rows = best_spread(self.outputs[:count, end:], np.where(eligible, excess, np.inf), len(blank.x) - 1)
        else:
            spans = np.where(np.isfinite(span := self._box.upper - self._box.lower) & (span > 0), span, 1)
            rows = np.argsort(np.where(usable, (((x - x[best]) / spans) ** 2).sum(axis=1), np.inf), kind="stable")
        rows = np.r_[best, rows[usable[rows] & (rows != best)]][: len(blank.x)]
        blank.x[: len(rows)], blank.values[: len(rows)], blank.eligible[: len(rows)] = (
            x[rows],
            values[rows],
            eligible[rows],
        )
        blank.components[: len(rows)] = self.outputs[rows, end:]
        return blank


def objectives_of(model: Model) -> int:
    """How many components of f a log holds."""
    return model.function.n_components * (model.function.combination == OBJECTIVES)


def no_known(model: Model, algorithm: Any) -> Known:
    """With several objectives it has room for a whole front, beside the point that the run starts from."""
    dtype, n, width, objectives = model.floor.dtype, len(model.box.lower), 1 + len(model.floor), objectives_of(model)
    rows = max(OBJECTIVE_ROWS, algorithm.size + 1) if objectives else max(1, min(MOST_ROWS, MOST_VALUES // (n + width)))
    x, values, components = (np.full((rows, size), np.nan, dtype) for size in (n, width, objectives))
    return Known(x=x, values=values, components=components, eligible=np.zeros(rows, bool), charged=np.int32(0))


class KnownTables:
    """What the user gave as `known`. The variables are read at once, and the values when their names are known."""

    def __init__(self, known: Any, functions: Functions, n: int) -> None:
        self._functions, self._n = functions, n
        headings = Headings.of(functions.layout, n, 2 if functions.combination == OBJECTIVES else 1, Names())
        tables = [table for each in (known if isinstance(known, list | tuple) else [known]) for table in _tables(each)]
        self._sheets = [Sheet("known", table, headings.variables + headings.objectives) for table in tables]
        self.x = np.vstack([np.zeros((0, n)), *(s.points(functions.layout, headings.variables) for s in self._sheets)])
        self._objectives = self._numbers(headings.objectives)

    @property
    def digest(self) -> str:
        return fingerprint((self.x, self._objectives))

    def rows(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """The points and their outputs. A row comes once, though several results may have inherited it."""
        x, outputs = self.x, self._outputs(model)
        if len(self._sheets) == 1:
            return x, outputs
        joined = np.ascontiguousarray(np.hstack([x, outputs]))
        firsts = np.sort(np.unique(joined.view(f"V{joined.itemsize * joined.shape[1]}"), return_index=True)[1])
        return x[firsts], outputs[firsts]

    def _outputs(self, model: Model) -> np.ndarray:
        functions, objectives = self._functions, objectives_of(model)
        headings = Headings.of(functions.layout, self._n, objectives or 1, model.function.names)
        fun, constraints = self._numbers(headings.objectives), self._numbers(headings.constraints)
        fun[np.concatenate([np.zeros(0, bool), *(sheet.failed for sheet in self._sheets)])] = np.nan
        if not objectives:
            return np.hstack([functions.sign * fun, constraints])
        fun = fun * functions.signs(objectives)
        return np.hstack([fun.sum(axis=1, keepdims=True), constraints, fun])

    def _numbers(self, headings: Sequence[str]) -> np.ndarray:
        return np.vstack([np.zeros((0, len(headings))), *(sheet.numbers(headings) for sheet in self._sheets)])


def _tables(given: Any) -> list[Any]:
    """A result or a front, or the file of one, stands for its log."""
    if isinstance(given, str | os.PathLike) and zipfile.is_zipfile(Path(given)) and (found := read_header(given)):
        header, arrays = found
        if "log" not in header:
            raise ValueError(f"known: {given} holds no log, as only a black box's result or front does")
        return Log.load(header["log"], arrays, header["metadata"]).as_known
    if hasattr(type(given), "first_failure"):
        if (log := given._log) is None:  # noqa: SLF001
            raise ValueError("known: this result has no log, as only a black box's result has")
        return log.as_known
    return [given]


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    if len(parts) > 1:
        parts[:] = [np.concatenate(parts)]
    return parts[0]


def _coarse(x: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return x.astype(np.float32)


def _alike(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.abs(a - b) <= SPREADSHEET_ROUNDING * np.abs(b)
