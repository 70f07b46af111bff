"""One thread's work: claim runs, advance them in short segments, and refill the lanes that finish."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jcopt.core.budget import NEVER
from jcopt.engine.loop import Run
from jcopt.primitives.limits import MAX_BUDGET
from jcopt.run.board import Board
from jcopt.run.jobs import Jobs
from jcopt.run.lanes import Segment, Shared
from jcopt.run.programs import Programs

SEGMENT_SECONDS = 0.25  # short enough to answer Ctrl-C, long enough for the system to give each worker a core
FIRST_CAPACITY = 256


@dataclasses.dataclass
class Pace:
    """Sizes segments by the clock. It decides only where runs pause, which has no effect on their results."""

    watched: bool  # then segments start short and grow slowly, and all lanes share the time
    capacity: int  # the evaluations that fit in a segment
    finished_runs: int = 0
    finished_evaluations: int = 0

    def observe(self, evaluations: int, seconds: float, finished: np.ndarray) -> None:
        most = 2 * max(evaluations, 1) if self.watched else MAX_BUDGET
        self.capacity = max(1, min(int(evaluations * SEGMENT_SECONDS / seconds), most, MAX_BUDGET))
        self.finished_runs += len(finished)
        self.finished_evaluations += int(finished.sum())

    def runs_at_once(self, width: int) -> int:
        """Short runs are claimed many at a time, long ones singly, so that no core idles at the end."""
        fitting = self.capacity * self.finished_runs // max(1, self.finished_evaluations)
        return width if self.watched else max(1, min(fitting, width))


@dataclasses.dataclass
class Worker:
    programs: Programs
    shared: Callable[[int], Shared]  # for a row of the sweep, on the programs' device
    board: Board
    jobs: Jobs
    colleagues: int
    watched: bool

    def segments(self) -> Iterator[None]:
        """Works until no run is left, yielding after each segment."""
        width, jobs = self.programs.layout.width, self.jobs
        runs, held, pace = (
            self.programs.idle,
            np.full(width, -1),
            Pace(self.watched, 1 if self.watched else FIRST_CAPACITY),
        )
        while True:
            runs, fresh = self._refill(runs, held, width if self.programs.side_by_side else pace.runs_at_once(width))
            busy = held >= 0
            if not busy.any():
                return
            before, began = np.where(fresh, 0, runs.ledger.evaluations), time.perf_counter()
            pause = np.where(busy, np.minimum(before + pace.capacity // busy.sum() + 1, NEVER), 0).astype(np.int32)
            shared = self.shared(jobs.row_of(int(held.max())) if jobs.share_rows else 0)
            runs, info = self.programs.advance(shared, Segment(runs, jobs.at(np.maximum(held, 0)), fresh, pause))
            finished = self.board.post(held, runs, info)
            after = np.asarray(runs.ledger.evaluations)
            pace.observe(int((after - before)[busy].sum()), time.perf_counter() - began, after[finished])
            held[finished] = -1
            yield

    def _refill(self, runs: Run, held: np.ndarray, occupancy: int) -> tuple[Run, np.ndarray]:
        fresh, free = np.zeros(len(held), bool), np.flatnonzero(held[:occupancy] < 0)
        row_length = len(self.jobs.seeds) if self.jobs.share_rows else 0
        # Watched runs may be stopped at any time, so each worker starts its whole share of them.
        count = min(len(free), -(-self.jobs.count // self.colleagues)) if self.watched else len(free)
        claimed = self.board.claim(count, 1 if self.watched else self.colleagues, row_length, held.max())
        lanes = free[: len(claimed)]
        held[lanes], fresh[lanes] = claimed, True
        for lane in lanes if self.board.under_way else ():
            if saved := self.board.under_way.get(held[lane]):
                runs, fresh[lane] = _with_lane(runs, lane, *saved), False
        return runs, fresh


def _with_lane(runs: Run, lane: int, source: Run, source_lane: int) -> Run:
    def copy(lanes: Any, saved: Any) -> np.ndarray:
        lanes = np.array(lanes)
        lanes[lane] = saved[source_lane]
        return lanes

    return jax.tree.map(copy, runs, source)
