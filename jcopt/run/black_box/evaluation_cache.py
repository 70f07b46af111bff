"""The values that a black box has given during one call, so that no point is paid for twice."""

import collections
from collections.abc import Iterable
from typing import Any

import numpy as np

from jcopt.modelling.black_box import Columns, Parts

MOST_POINTS = 1_000_000  # past this many, those of finished runs are forgotten


def key_of(x: np.ndarray) -> bytes:
    return (x + 0).tobytes()  # adding 0 turns -0.0 into 0.0


class EvaluationCache:
    """`known[row][key_of(x)]` is (f, g, h) at `x` in that row of the sweep, with the f that is minimised."""

    def __init__(self, columns: Columns, x: Any, workers: int) -> None:
        self.columns, self._like = columns, x
        self.workers = workers  # the runs' course depends on it, so a resumed call keeps it
        self.known: dict[int, dict[bytes, np.ndarray]] = collections.defaultdict(dict)

    def add(self, row: int, x: np.ndarray, parts: Parts) -> None:
        if places := self.columns.learn(parts):
            for points in self.known.values():
                points.update({key: np.insert(values, places, np.nan) for key, values in points.items()})
        self.known[row][key_of(x)] = self.columns.row(parts)

    def release(self, row: int, keys: Iterable[bytes]) -> None:
        if sum(map(len, self.known.values())) > MOST_POINTS:
            for key in keys:
                self.known[row].pop(key, None)

    def points(self, keys: Iterable[bytes]) -> np.ndarray:
        return np.frombuffer(b"".join(keys), self._like.dtype).reshape(-1, len(self._like)).copy()

    def dump(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        rows = np.repeat(np.array(list(self.known), np.int64), np.array([len(p) for p in self.known.values()], int))
        values = np.array([each for points in self.known.values() for each in points.values()])
        arrays = {
            "memory.rows": rows,
            "memory.x": self.points(key for points in self.known.values() for key in points),
            "memory.values": values.reshape(len(rows), 1 + self.columns.count("ineq") + self.columns.count("eq")),
        }
        return {"sizes": self.columns.sizes, "workers": self.workers, "labels": self.columns.reader.orders}, arrays

    def load(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self.columns.sizes = list(header["sizes"])
        self.workers = int(header["workers"])
        self.columns.reader.orders = dict(header.get("labels", {}))
        for row, x, values in zip(*(arrays[f"memory.{name}"] for name in ("rows", "x", "values")), strict=True):
            self.known[int(row)][key_of(x)] = values
