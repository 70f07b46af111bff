"""The residuals of a black box's fit, which are too many for the table of evaluations."""

import contextlib
from pathlib import Path

import numpy as np

MOST_COMPONENT_BYTES = 2**28  # that are kept in memory


class Residuals:
    """By the number of their evaluation. The oldest leave memory, and are lost unless there is an `overflow` file.

    That file has a record of float64 for each number: the residuals, and then f, which shows that the record is whole.
    """

    def __init__(self) -> None:
        self.overflow: Path | None = None
        self.in_memory: dict[int, np.ndarray] = {}
        self._f: dict[int, float] = {}

    def keep(self, number: int, f: float, residuals: np.ndarray) -> int | None:
        """Returns the number of an evaluation whose residuals this has cost, if there is one."""
        self.in_memory[number], self._f[number] = residuals, f
        if residuals.nbytes * len(self.in_memory) <= MOST_COMPONENT_BYTES:
            return None
        oldest = next(iter(self.in_memory))
        is_written = self._write(oldest, np.r_[self.in_memory[oldest], self._f[oldest]])
        del self.in_memory[oldest], self._f[oldest]
        return None if is_written else oldest

    def find(self, number: int, f: float, count: int) -> np.ndarray | None:
        """The `count` residuals of the evaluation that gave `f`."""
        if number in self.in_memory or self.overflow is None or not self.overflow.exists():
            return self.in_memory.get(number)
        record = np.fromfile(self.overflow, np.float64, count + 1, offset=8 * (count + 1) * number)
        return record[:-1] if len(record) > count and record[-1] == f else None

    def _write(self, number: int, record: np.ndarray) -> bool:
        if self.overflow is None:
            return False
        with contextlib.suppress(OSError):
            self.overflow.touch()
            with self.overflow.open("r+b") as file:
                file.seek(8 * len(record) * number)
                file.write(record.astype(np.float64).tobytes())
            return True
        return False
