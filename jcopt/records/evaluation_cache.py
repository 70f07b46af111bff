"""Finds what a black box has given during one call, so that no point is paid for twice."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jcopt.modelling.black_box import NO_COMPONENTS, Columns
from jcopt.records.evaluations import Evaluations, Origin, Rows
from jcopt.records.residuals import Residuals
from jcopt.storage.archive import Arrays, Header
from jcopt.xla.arrays import Array

MOST_POINTS = 1_000_000  # past this many, those of finished runs are no longer looked up


class Query(NamedTuple):
    """A point that is wanted."""

    x: bytes
    row: int  # of the sweep
    ticket: int  # with noise every evaluation is another, so it is known by its run and that run's clock


class Entry(NamedTuple):
    query: Query
    run: int  # the first that asked
    values: np.ndarray  # (f, g, h), with the f that is minimised
    components: np.ndarray
    cause: str | None = None  # of a failure that was more than a NaN


def key_of(x: np.ndarray) -> bytes:
    return (x + 0).tobytes()  # adding 0 turns -0.0 into 0.0


def keys_of(points: np.ndarray) -> list[bytes]:
    joined, size = key_of(points), points.itemsize * points.shape[1]
    return [joined[start : start + size] for start in range(0, len(joined), size)]


class EvaluationCache:
    """Enters the points that runs ask for in the call's `table`, and numbers them from 0."""

    def __init__(self, columns: Columns, x: Array, workers: int) -> None:
        self.columns, self._like = columns, np.asarray(x)
        self.workers = workers  # the runs' course depends on it, so a resumed call keeps it
        self.table, self.residuals = Evaluations(self._like, columns.width), Residuals()
        self.count = self.successes = 0
        self.first_failure: str | None = None
        self.restarts: dict[int, tuple[int, int]] = {}  # a run that started again: the rows given, and its charge
        self._numbers: dict[Query, int] = {}
        self.widen([])

    def __contains__(self, query: Query) -> bool:
        return query in self._numbers

    def asked(self, first: int = 0) -> Rows:
        """The rows from the number `first` on."""
        rows = self.table.rows
        return rows.at(slice(first, None) if len(rows.x) == self.count else self.table.asked[first:])

    def outputs(self, query: Query) -> tuple[np.ndarray, np.ndarray] | None:
        """(f, g, h) and the components of f, if the point has been evaluated."""
        if (number := self._numbers.get(query)) is None:
            return None
        place, count = self.table.asked[number], self.columns.n_components
        values = self.table.values_at(place)
        if not count:
            return values, NO_COMPONENTS
        if self.columns.n_objectives:
            return values, self.table.objectives_at(place)
        residuals = self.residuals.find(number, values[0], count)
        return values, np.full(count, np.nan) if residuals is None else residuals

    def widen(self, places: list[int]) -> None:
        """Makes room for what `columns` has learnt, which includes constraints at these `places`."""
        self.table.widen(places, self.columns.n_objectives)

    def add(self, entry: Entry) -> None:
        query, run, values, components, cause = entry
        columns, number = self.columns, self.count
        succeeded = all(map(math.isfinite, values.tolist()))  # for a short row, far quicker than NumPy
        # f is withheld outside a constraint that must be kept, which is no failure.
        failed = not succeeded and not (values[1 : 1 + columns.count("ineq")][columns.kept] > 0).any()
        objectives = components if succeeded and len(components) == columns.n_objectives else np.array(np.nan)
        x = np.frombuffer(query.x, self._like.dtype)
        self.table.append(x, values, objectives, failed, Origin.ASKED, query.row, run, query.ticket)
        self._numbers[query], self.count = number, number + 1
        self.successes += succeeded
        if failed:
            self.first_failure = self.first_failure or cause or "the functions returned None, NaN or inf"
        if succeeded and columns.n_components and not columns.n_objectives:
            self._keep_residuals(number, values[0], components)

    def add_block(self, queries: Sequence[Query], run: int, x: np.ndarray, values: np.ndarray) -> None:
        """Points of one row of the sweep that have all succeeded, where f has no components."""
        first, count, tickets = self.count, len(queries), [query.ticket for query in queries]
        self.table.append_all(count, x, values, np.nan, False, Origin.ASKED, queries[0].row, run, tickets)
        self._numbers.update(zip(queries, range(first, first + count), strict=True))
        self.count, self.successes = first + count, self.successes + count

    def release(self, queries: Iterable[Query]) -> None:
        if len(self._numbers) > MOST_POINTS:
            for query in queries:
                self._numbers.pop(query, None)

    def points(self, queries: Iterable[Query]) -> np.ndarray:
        joined = b"".join(query.x for query in queries)
        return np.frombuffer(joined, self._like.dtype).reshape(-1, len(self._like)).copy()

    def dump(self) -> tuple[Header, Arrays]:
        rows = self.asked()
        components = dict(enumerate(rows.objectives)) if self.columns.n_objectives else self.residuals.in_memory
        arrays = {
            "memory.rows": rows.sweep_rows,
            "memory.runs": rows.runs,
            "memory.tickets": rows.tickets,
            "memory.x": rows.x,
            "memory.values": rows.values,
            "memory.places": np.array(list(components), np.int64),
            "memory.components": np.array(list(components.values())),
        }
        own = {"workers": self.workers, "first_failure": self.first_failure, "inherited": list(self.restarts.items())}
        return self.columns.dump() | own, arrays

    def load(self, header: Header, arrays: Arrays) -> None:
        self.widen(self.columns.load(header))
        self.workers, self.first_failure = int(header["workers"]), header["first_failure"]
        self.restarts = {run: (rows, charge) for run, (rows, charge) in header["inherited"]}
        components = dict(zip(arrays["memory.places"].tolist(), arrays["memory.components"], strict=True))
        stored = [arrays[f"memory.{name}"].tolist() for name in ("rows", "runs", "tickets")]
        for number, (row, run, ticket) in enumerate(zip(*stored, strict=True)):
            query = Query(key_of(arrays["memory.x"][number]), row, ticket)
            self.add(Entry(query, run, arrays["memory.values"][number], components.get(number, NO_COMPONENTS)))

    def _keep_residuals(self, number: int, f: float, residuals: np.ndarray) -> None:
        """A point whose residuals are gone has to be evaluated again."""
        if len(residuals):
            lost = self.residuals.keep(number, f, residuals)
        else:
            lost = number if self.residuals.find(number, f, self.columns.n_components or 0) is None else None
        if lost is not None:
            row = self.table.rows.at([self.table.asked[lost]])
            self._numbers.pop(Query(key_of(row.x[0]), int(row.sweep_rows[0]), int(row.tickets[0])), None)
