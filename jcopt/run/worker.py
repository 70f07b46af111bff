"""One thread's work: claim runs, advance them in short segments, and refill the lanes that finish."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jcopt.limits import MAX_BUDGET
from jcopt.run.board import Board
from jcopt.run.lanes import Engine, Job, Segment, Shared
from jcopt.run.loop import Run

SEGMENT_SECONDS = 0.1  # short enough to answer Ctrl-C and to share work evenly, long enough to hide the dispatch


@dataclasses.dataclass
class Worker:
    engine: Engine
    shared: Shared  # on the engine's device
    side_by_side: bool
    board: Board
    jobs: Callable[[np.ndarray], Job]
    colleagues: int

    def work(self, failures: list[BaseException], cuts_short: bool) -> None:
        """Until no run is left or something fails. A failure `cuts_short` a black box's segment, spoiling its state."""
        width = self.engine.width
        runs: Any = jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), self.engine.idle)
        held = np.full(width, -1)
        quota, occupancy = 1, width if self.side_by_side else 1
        while not failures:
            runs, fresh = self._refill(runs, held, occupancy)
            if (held < 0).all():
                return
            began = time.perf_counter()
            segment = Segment(runs, self.jobs(np.maximum(held, 0)), fresh, held >= 0, np.full(width, quota, np.int32))
            runs, info = jax.block_until_ready(self.engine.advance(self.shared, segment))
            finished = self.board.post(held, runs, info, resumable=not (cuts_short and failures))
            held[finished] = -1
            growth = min(8.0, SEGMENT_SECONDS / (time.perf_counter() - began))
            if (held < 0).all() and not self.side_by_side:
                # Short runs are claimed many at a time, long ones singly, so that no core idles at the end.
                occupancy = int(np.clip(occupancy * growth / 2, 1, width))
            else:
                quota = int(np.clip(quota * growth + 1, 1, MAX_BUDGET))

    def _refill(self, runs: Run, held: np.ndarray, occupancy: int) -> tuple[Run, np.ndarray]:
        fresh = np.zeros(len(held), bool)
        free = np.flatnonzero(held[:occupancy] < 0).tolist()
        for lane, run in zip(free, self.board.claim(len(free), self.colleagues), strict=False):
            held[lane] = run
            if run in self.board.under_way:
                runs = _with_lane(runs, lane, *self.board.under_way[run])
            else:
                fresh[lane] = True
        return runs, fresh


def _with_lane(runs: Run, lane: int, source: Run, source_lane: int) -> Run:
    def copy(lanes: Any, saved: Any) -> np.ndarray:
        lanes = np.array(lanes)
        lanes[lane] = saved[source_lane]
        return lanes

    return jax.tree.map(copy, runs, source)
