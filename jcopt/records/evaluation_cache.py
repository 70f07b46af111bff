"""The values that a black box has given during one call, so that no point is paid for twice."""

import collections
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jcopt.modelling.black_box import Columns

MOST_POINTS = 1_000_000  # past this many, those of finished runs are no longer looked up
MOST_COMPONENT_BYTES = 2**28  # past this, the oldest residuals of a fit are dropped
NO_TICKET = -1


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
    """A table that only grows, and an index to it."""

    def __init__(self, columns: Columns, x: Any, workers: int) -> None:
        self.columns, self._like = columns, x
        self.workers = workers  # the runs' course depends on it, so a resumed call keeps it
        self.count = self.successes = 0
        self.first_failure: str | None = None
        self.inherited: dict[int, tuple[int, int]] = {}  # a run that started again: the rows given, and its charge
        self._table = {
            "x": np.zeros((0, len(x)), x.dtype),
            "values": np.zeros((0, sum(size or 0 for size in columns.sizes))),
            "failed": np.zeros(0, bool),
            **{name: np.zeros(0, np.int64) for name in ("rows", "runs", "tickets")},
        }
        self._index: dict[Query, int] = {}
        self._components: collections.OrderedDict[int, np.ndarray] = collections.OrderedDict()

    def __contains__(self, query: Query) -> bool:
        return query in self._index

    def column(self, name: str) -> np.ndarray:
        """A view that later entries do not change."""
        return self._table[name][: self.count]

    def outputs(self, query: Query) -> np.ndarray | None:
        """(f, g, h) and the components of f, if the point has been evaluated."""
        if (place := self._index.get(query)) is None:
            return None
        values = self._table["values"][place]
        return values if self.columns.n_components == 0 else np.concatenate([values, self.components([place])[0]])

    def components(self, places: Iterable[int]) -> np.ndarray:
        missing = np.full(self.columns.form().n_components, np.nan)
        return np.reshape([self._components.get(place, missing) for place in places], (-1, max(len(missing), 1)))

    def widen(self, places: list[int]) -> None:
        """Makes room for constraints that have not been seen before."""
        if places:
            self._table["values"] = np.insert(self._table["values"], places, np.nan, axis=1)

    def add(self, entry: Entry) -> None:
        place, table, query = self.count, self._table, entry.query
        if place == len(table["x"]):
            for name, old in table.items():
                table[name] = np.concatenate([old, np.zeros((place + 64, *old.shape[1:]), old.dtype)])
        table["x"][place] = np.frombuffer(query.x, self._like.dtype)
        table["values"][place] = entry.values
        table["rows"][place], table["runs"][place], table["tickets"][place] = query.row, entry.run, query.ticket
        self._index[query] = place
        if all(map(math.isfinite, entry.values.tolist())):  # for a short row, far quicker than NumPy
            self.successes += 1
            self._keep_components(place, entry.components)
        elif not (entry.values[1 : 1 + self.columns.count("ineq")][self.columns.kept] > 0).any():  # or f was withheld
            table["failed"][place] = True
            self.first_failure = self.first_failure or entry.cause or "the functions returned None, NaN or inf"
        self.count = place + 1

    def release(self, queries: Iterable[Query]) -> None:
        if len(self._index) > MOST_POINTS:
            for query in queries:
                self._index.pop(query, None)

    def points(self, queries: Iterable[Query]) -> np.ndarray:
        joined = b"".join(query.x for query in queries)
        return np.frombuffer(joined, self._like.dtype).reshape(-1, len(self._like)).copy()

    def learnt(self) -> dict[str, Any]:
        """What has been learnt of the functions' outputs."""
        reader = self.columns.reader
        return {
            "sizes": list(self.columns.sizes),
            "components": self.columns.n_components,
            "labels": reader.orders,
            "names": reader.groups,
        }

    def take_form(self, form: dict[str, Any]) -> None:
        columns, sizes = self.columns, list(form["sizes"])
        old = [size or 0 for size in columns.sizes]
        self.widen([sum(old[:i]) for i, size in enumerate(sizes) for _ in range((size or 0) - old[i])])
        columns.sizes, columns.n_components = sizes, form.get("components", 0)
        columns.reader.orders = dict(form.get("labels", {}))
        columns.reader.groups = {place: list(map(tuple, groups)) for place, groups in form.get("names", {}).items()}

    def dump(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arrays = {f"memory.{name}": self.column(name) for name in ("rows", "runs", "tickets", "x", "values")}
        arrays["memory.places"] = np.array(list(self._components), np.int64)
        arrays["memory.components"] = np.array(list(self._components.values()))
        own = {"workers": self.workers, "first_failure": self.first_failure, "inherited": list(self.inherited.items())}
        return self.learnt() | own, arrays

    def load(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Formats up to 2 hold only the rows, the points and their values."""
        self.take_form(header)
        self.workers = int(header["workers"])
        self.first_failure = header.get("first_failure")
        self.inherited = {run: (rows, charge) for run, (rows, charge) in header.get("inherited", ())}
        rows, x, values = (arrays[f"memory.{name}"] for name in ("rows", "x", "values"))
        runs, tickets = (arrays.get(f"memory.{name}", np.full(len(rows), -1)).tolist() for name in ("runs", "tickets"))
        components = dict(zip(arrays.get("memory.places", ()), arrays.get("memory.components", ()), strict=True))
        for place, row in enumerate(rows.tolist()):
            query = Query(key_of(x[place]), row, tickets[place])
            self.add(Entry(query, runs[place], values[place], components.get(place, np.zeros(0))))

    def _keep_components(self, place: int, components: np.ndarray) -> None:
        """A point whose components are gone has to be evaluated again."""
        if not self.columns.n_components:
            return
        self._components[place] = components
        if not len(components) or components.nbytes * len(self._components) > MOST_COMPONENT_BYTES:
            oldest, _ = self._components.popitem(last=not len(components))
            x, row, ticket = (self._table[name][oldest] for name in ("x", "rows", "tickets"))
            self._index.pop(Query(key_of(x), int(row), int(ticket)), None)
