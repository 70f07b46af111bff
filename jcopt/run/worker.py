"""One thread's work: claim runs, advance them in short segments, and refill the lanes that finish."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jcopt.core.budget import NEVER
from jcopt.primitives.limits import MAX_BUDGET, MAX_RUNS
from jcopt.run.board import Board
from jcopt.run.jobs import Jobs
from jcopt.run.lanes import Packed, Segment, Shared
from jcopt.run.programs import Programs, TooWideError

DISPATCH_SECONDS = 0.0007  # roughly what a segment costs with no work in it, while other workers run
LEAST_WORK_SHARE = 1 / 8  # of a segment's time: on a fast machine, the whole may take less than DISPATCH_SECONDS
SHORTEST_SECONDS = 0.004  # work is not split finer than this, or handing it over would cost more than it saves
SEGMENT_SECONDS = 0.25  # short enough to answer Ctrl-C, long enough for the system to give each worker a core


@dataclasses.dataclass
class Pace:
    """Sizes segments by the clock. It decides only where runs pause, which has no effect on their results."""

    watched: bool  # then segments start short and grow slowly, and all lanes share the time
    capacity: int  # the evaluations that fit in a segment
    fastest: float = 0  # evaluations a second, without the dispatch
    finished_runs: int = 0
    finished_evaluations: int = 0

    def observe(self, evaluations: int, seconds: float, finished: np.ndarray) -> None:
        most = 2 * max(evaluations, 1) if self.watched else MAX_BUDGET
        self.capacity = max(1, min(int(evaluations * SEGMENT_SECONDS / seconds), most, MAX_BUDGET))
        self.fastest = max(self.fastest, evaluations / max(seconds - DISPATCH_SECONDS, seconds * LEAST_WORK_SHARE))
        self.finished_runs += len(finished)
        self.finished_evaluations += int(finished.sum())

    @property
    def most_runs(self) -> int:
        """Short runs are claimed many at a time, long ones singly, so that no core idles at the end."""
        return self._runs_in(self.capacity)

    @property
    def fewest_runs(self) -> int:
        """By the fastest segment: a small one is mostly dispatch, and would ask for a smaller one still."""
        return self._runs_in(self.fastest * SHORTEST_SECONDS)

    def _runs_in(self, evaluations: float) -> int:
        if self.watched:
            return MAX_RUNS
        return max(1, int(evaluations * self.finished_runs / max(1, self.finished_evaluations)))


@dataclasses.dataclass
class Worker:
    programs: Programs
    shared: Callable[[int], Shared]  # for a row of the sweep, on the programs' device
    board: Board
    jobs: Jobs
    colleagues: int
    watched: bool
    first_capacity: int

    def segments(self) -> Iterator[bool]:
        """Works until no run is left, and says after each segment whether there may be more."""
        while True:
            held = np.full(self.programs.width, -1)
            try:
                yield from self._segments(held)
                return
            except TooWideError as error:  # the runs go on from their last states, in fewer lanes
                self.board.give_back(held[held >= 0])
                self.programs = self.programs.narrowed(*error.args)

    def _segments(self, held: np.ndarray) -> Iterator[bool]:
        programs, jobs, pace = self.programs, self.jobs, Pace(self.watched, 1 if self.watched else self.first_capacity)
        runs, counts = programs.idle, np.zeros(len(held), np.int32)
        while True:
            blank = runs is programs.idle
            runs, fresh = self._refill(runs, held, counts, pace)
            busy, began = held >= 0, time.perf_counter()
            if not (working := np.count_nonzero(busy)):
                return
            if blank and programs.side_by_side:
                fresh |= ~busy  # an empty lane computes too, so it needs a state whose points are inside the box
            pause = np.minimum(counts + np.int64(pace.capacity // working + 1), NEVER).astype(np.int32) * busy
            shared = self.shared(jobs.row_of(int(held.max())) if jobs.share_rows else 0)
            outcome = programs.advance(shared, Segment(runs, jobs.at(np.maximum(held, 0)), fresh, pause))
            runs, before, counts = outcome.runs, counts, np.array(outcome.ledger.evaluations)
            finished = busy & (counts >= np.asarray(outcome.ledger.limit))
            self.board.post(held, outcome, finished)
            pace.observe(int((counts - before)[busy].sum()), time.perf_counter() - began, counts[finished])
            held[finished] = -1
            yield bool(working > np.count_nonzero(finished)) or self.board.has_waiting

    def _refill(self, runs: Packed, held: np.ndarray, counts: np.ndarray, pace: Pace) -> tuple[Packed, np.ndarray]:
        occupancy = len(held) if self.programs.side_by_side else min(len(held), pace.most_runs)
        fresh, free = np.zeros(len(held), bool), np.flatnonzero(held[:occupancy] < 0)
        row_length = len(self.jobs.seeds) if self.jobs.share_rows else 0
        # Watched runs may be stopped at any time, so each worker starts its whole share of them.
        count = min(len(free), -(-self.jobs.count // self.colleagues)) if self.watched else len(free)
        workers = 1 if self.watched else self.colleagues
        claimed = self.board.claim(count, workers, row_length, held.max(), pace.fewest_runs)
        lanes = free[: len(claimed)]
        held[lanes], fresh[lanes], counts[lanes] = claimed, True, self.board.ledgers.evaluations[claimed]
        for lane in lanes if self.board.under_way else ():
            if saved := self.board.under_way.get(held[lane]):
                runs, fresh[lane] = _with_lane(runs, lane, *saved), False
        return runs, fresh


def _with_lane(runs: Packed, lane: int, source: Packed, source_lane: int) -> Packed:
    def copy(lanes: Any, saved: Any) -> np.ndarray:
        lanes = np.array(lanes)
        lanes[lane] = saved[source_lane]
        return lanes

    return jax.tree.map(copy, runs, source)
