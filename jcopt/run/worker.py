"""One thread's work: claim runs, advance them in short segments, and refill the lanes that finish."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jcopt.budget import NEVER
from jcopt.limits import MAX_BUDGET
from jcopt.run.board import Board
from jcopt.run.engine import Engine
from jcopt.run.lanes import Job, Segment, Shared
from jcopt.run.loop import Run

SEGMENT_SECONDS = 0.25  # short enough to answer Ctrl-C, long enough for the system to give each worker a core
FIRST_CAPACITY = 256


@dataclasses.dataclass
class Pace:
    """Sizes segments by the clock. It decides only where runs pause, which has no effect on their results."""

    capacity: int  # the evaluations that fit in a segment
    finished_runs: int = 0
    finished_evaluations: int = 0

    def observe(self, evaluations: int, seconds: float, finished: np.ndarray) -> None:
        self.capacity = int(np.clip(evaluations * SEGMENT_SECONDS / seconds, 1, MAX_BUDGET))
        self.finished_runs += len(finished)
        self.finished_evaluations += int(finished.sum())

    def runs_at_once(self, width: int) -> int:
        """Short runs are claimed many at a time, long ones singly, so that no core idles at the end."""
        return int(np.clip(self.capacity * self.finished_runs // max(1, self.finished_evaluations), 1, width))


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
        runs, held = self.engine.idle, np.full(width, -1)
        pace = Pace(capacity=1 if cuts_short else FIRST_CAPACITY)
        while not failures:
            runs, fresh = self._refill(runs, held, width if self.side_by_side else pace.runs_at_once(width))
            busy = held >= 0
            if not busy.any():
                return
            before, began = np.where(fresh, 0, runs.ledger.evaluations), time.perf_counter()
            pause = np.where(busy, np.minimum(before + pace.capacity // busy.sum() + 1, NEVER), 0).astype(np.int32)
            runs, info = self.engine.advance(self.shared, Segment(runs, self.jobs(np.maximum(held, 0)), fresh, pause))
            finished = self.board.post(held, runs, info, resumable=not (cuts_short and failures))
            after = np.asarray(runs.ledger.evaluations)
            pace.observe((after - before)[busy].sum(), time.perf_counter() - began, after[finished])
            held[finished] = -1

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
