"""The runs of one call: which wait, which are under way, and where each stands. Workers share it."""

import threading
from typing import Any

import jax
import numpy as np

from jcopt.core.budget import Ledger
from jcopt.engine.loop import Run
from jcopt.primitives.arrays import total_bytes
from jcopt.primitives.limits import MAX_RESULT_BYTES
from jcopt.run.lanes import Layout


class Board:
    def __init__(self, layout: Layout, runs: int) -> None:
        shapes = _account(layout.run.ledger), layout.info
        if (size := total_bytes(shapes) * runs) > MAX_RESULT_BYTES:
            raise ValueError(
                f"the results of {runs:,} runs need {size / 2**30:.0f} GiB, past the limit of "
                f"{MAX_RESULT_BYTES // 2**30} GiB: use fewer seeds or a shorter history"
            )
        self.ledgers: Ledger
        self.ledgers, self.info = jax.tree.map(lambda s: np.zeros((runs, *s.shape), s.dtype), shapes)
        for points in (self.ledgers.best, self.ledgers.history):
            points.x[:], points.values[:], points.f[:], points.violation[:] = np.nan, np.nan, np.inf, np.inf
        self.ledgers.evaluations_to_target[:] = -1
        self.done = np.zeros(runs, bool)
        self.under_way: dict[int, tuple[Run, int]] = {}  # the lanes, and the lane, that hold each run's last state
        self.posts = 0
        self.lock = threading.Lock()
        self._tables = jax.tree.leaves((self.ledgers, self.info))
        self._waiting = np.zeros(0, int)

    def queue(self, mine: np.ndarray) -> None:
        """Lines up those of the runs `mine` that are not done."""
        self._waiting = mine[~self.done[mine]]

    def claim(self, count: int, workers: int, row_length: int = 0, beside: int = -1) -> np.ndarray:
        """Up to `count` runs, but few enough that the workers will finish together.

        With a `row_length` they are all from one row of the sweep: that of the run `beside`, if there is one.
        """
        with self.lock:
            claimed = self._waiting[: min(count, -(-len(self._waiting) // (2 * workers - 1)))]
            if row_length and len(claimed):
                row = (claimed[0] if beside < 0 else beside) // row_length
                claimed = claimed[np.logical_and.accumulate(claimed // row_length == row)]
            self._waiting = self._waiting[len(claimed) :]
            return claimed

    def post(self, held: np.ndarray, runs: Run, info: dict[str, Any]) -> np.ndarray:
        """Records the runs `held` by some lanes (-1 for none), and says which lanes have finished."""
        columns = [np.asarray(leaf) for leaf in jax.tree.leaves((_account(runs.ledger), info))]
        finished = (held >= 0) & (np.asarray(runs.ledger.evaluations) >= np.asarray(runs.ledger.limit))
        with self.lock:
            try:
                self._write(held, columns, finished, runs)
            except KeyboardInterrupt:  # half a row would pair one point with another's values
                self._write(held, columns, finished, runs)
                raise
        return finished

    def _write(self, held: np.ndarray, columns: list[np.ndarray], finished: np.ndarray, runs: Run) -> None:
        lanes = np.flatnonzero(held >= 0)
        places = held[lanes]
        for table, column in zip(self._tables, columns, strict=True):
            table[places] = column[lanes]
        self.done[held[finished]] = True
        for lane, run in zip(lanes.tolist(), places.tolist(), strict=True):
            if finished[lane]:
                self.under_way.pop(run, None)
            else:
                self.under_way[run] = runs, lane
        self.posts += 1


def _account(ledger: Ledger) -> Ledger:
    return ledger._replace(repeats=None, request=None)
