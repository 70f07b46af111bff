"""Finds points again that have lost their last digits, as in a spreadsheet."""

import collections

import numpy as np

from jcopt.modelling.input.box import Box

SPREADSHEET_ROUNDING = 1e-13  # relative: they keep 15 digits, and some parsers lose one more
SHOWN_DIGITS, SHARE_OF_A_STEP = 5e-9, 1e-5  # Excel writes to a CSV only the nine or ten digits that it shows


class PointIndex:
    """Numbers points from 0, in the order in which they are added."""

    def __init__(self, dtype: np.dtype) -> None:
        self.count, self._dtype = 0, dtype
        self._numbers: dict[bytes, int] = {}
        self._buckets: dict[bytes, list[bytes]] = collections.defaultdict(list)

    def add(self, x: np.ndarray, failed: np.ndarray) -> None:
        """Of equal points, one that has not `failed` is the one that is found."""
        coarse = _coarse(x)
        for row in np.argsort(failed, kind="stable").tolist():
            if (key := x[row].tobytes()) not in self._numbers:
                self._numbers[key] = self.count + row
                self._buckets[coarse[row].tobytes()].append(key)
        self.count += len(x)

    def find(self, key: bytes, count: int) -> int | None:
        """The number of this point, or of one that differs by rounding, if it is among the first `count`."""
        if self._numbers.get(key, count) < count:
            return self._numbers[key]
        x = np.frombuffer(key, self._dtype)
        if not (bucket := self._buckets.get(_coarse(x).tobytes())):
            return None
        is_alike = _alike(np.frombuffer(b"".join(bucket), self._dtype).reshape(-1, len(x)), x).all(axis=1)
        numbers = (self._numbers[bucket[row]] for row in np.flatnonzero(is_alike))
        return next((number for number in numbers if number < count), None)


def unrounded(box: Box, x: np.ndarray) -> np.ndarray:
    """A point that has lost only its last digits is put back on the grid, or on its bound."""
    x = x.astype(box.lower.dtype)
    snapped = box.snap(x, np)
    with np.errstate(over="ignore"):
        spans = np.subtract(box.upper, box.lower)
    units = spans if box.steps is None else np.where(box.steps > 0, box.steps, spans)
    is_near = np.abs(x - snapped) <= np.minimum(SHOWN_DIGITS * np.abs(snapped), SHARE_OF_A_STEP * units)
    return np.where(is_near | _alike(x, snapped), snapped, x) + 0


def _coarse(x: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return x.astype(np.float32)


def _alike(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.abs(a - b) <= SPREADSHEET_ROUNDING * np.abs(b)
