"""The runs of one call: which wait, which are under way, and where each stands. Workers share it."""

import threading
from collections import deque
from typing import Any

import jax
import numpy as np

from jcopt.budget import Ledger
from jcopt.limits import MAX_RESULT_BYTES
from jcopt.run.engine import Engine
from jcopt.run.loop import Run


class Board:
    def __init__(self, engine: Engine, runs: int) -> None:
        ledger = jax.tree.map(lambda lanes: jax.ShapeDtypeStruct(lanes.shape[1:], lanes.dtype), engine.idle.ledger)
        shapes = ledger, engine.info
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes)) * runs
        if size > MAX_RESULT_BYTES:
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
        self.lock = threading.Lock()
        self._waiting = np.zeros(0, int)
        self._resumed: deque[int] = deque()

    def queue(self, mine: np.ndarray) -> None:
        """Lines up those of the runs `mine` that are not done."""
        self._resumed = deque(self.under_way)
        self._waiting = mine[~self.done[mine] & ~np.isin(mine, list(self.under_way))]

    def claim(self, count: int, workers: int) -> list[int]:
        """Up to `count` runs, but few enough that the workers will finish together."""
        with self.lock:
            if self._resumed:
                return [self._resumed.popleft() for _ in range(min(count, len(self._resumed)))]
            count = min(count, -(-len(self._waiting) // (2 * workers - 1)))
            claimed, self._waiting = self._waiting[:count], self._waiting[count:]
            return claimed.tolist()

    def post(self, held: np.ndarray, runs: Run, info: dict[str, Any], resumable: bool) -> np.ndarray:
        """Records the runs `held` by some lanes (-1 for none), and says which lanes have finished."""
        lanes = np.flatnonzero(held >= 0)
        rows = jax.tree.map(np.asarray, (runs.ledger, info))
        finished = (held >= 0) & (rows[0].evaluations >= rows[0].limit)
        with self.lock:
            for table, column in zip(jax.tree.leaves((self.ledgers, self.info)), jax.tree.leaves(rows), strict=True):
                table[held[lanes]] = column[lanes]
            if resumable:
                self.done[held[finished]] = True
                for lane, run in zip(lanes.tolist(), held[lanes].tolist(), strict=True):
                    if finished[lane]:
                        self.under_way.pop(run, None)
                    else:
                        self.under_way[run] = runs, lane
        return finished
