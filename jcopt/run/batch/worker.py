"""One thread's work: claim runs, advance them in short segments, and refill the lanes that finish."""

import dataclasses
import time
from collections.abc import Callable

import jax
import numpy as np

from jcopt.core.budget import NEVER
from jcopt.engine.lanes import Packed, Segment
from jcopt.engine.programs import NarrowedError, Programs
from jcopt.engine.run_form import Shared
from jcopt.run.batch.chunk_size import ChunkSize
from jcopt.run.jobs import Jobs
from jcopt.run.run_table import RunTable
from jcopt.xla.arrays import SharedArray
from jcopt.xla.execution import Execution


@dataclasses.dataclass
class Worker:
    programs: Programs
    shared: Callable[[int], Shared]  # for a row of the sweep, on the programs' device
    table: RunTable
    jobs: Jobs
    chunks: ChunkSize
    due: list[float]  # when each worker of the call expects to end its segment
    number: int
    resumes: bool  # whether runs may come with states from a checkpoint

    def __post_init__(self) -> None:
        # A row of the backlog has no state to resume from, no history, and no share of a monitored call's time.
        self._has_history = self.table.ledgers.history is not None
        lanes_only = self.chunks.monitored or self.resumes or self._has_history
        self._backlog = 0 if lanes_only else self.programs.rows - self.programs.width
        self._shares_time = self.chunks.monitored and self.programs.lanes.in_turn
        self._sharing = 1  # how many of the runs that it holds go on in this segment
        self._empty()

    def work(self) -> bool:
        """Advances one segment, and says whether there may be more."""
        try:
            return self._segment()
        except NarrowedError:  # the runs go on from their last states, in fewer lanes
            self.table.give_back(self._held[self._held >= 0])
            self.programs = self.programs.current
            self._empty()
            return True

    def _empty(self) -> None:
        self._runs, self._held = self.programs.idle, np.full(self.programs.width, -1)  # each lane's run, or -1

    def _segment(self) -> bool:
        programs, jobs, chunks, table = self.programs, self.jobs, self.chunks, self.table
        blank, (held, fresh) = self._runs is programs.idle, self._refill()
        (rows,), began = (held >= 0).nonzero(), time.perf_counter()
        if not len(rows):
            return False
        holding = len(rows)
        if self._shares_time:
            rows = rows[np.lexsort((table.ledgers.evaluations[held[rows]], ~fresh[rows]))[: self._sharing]]
        self.due[self.number] = began + len(rows) * chunks.run_seconds
        if blank and programs.back_end.execution is Execution.LOCK_STEP:
            fresh |= held < 0  # an empty lane computes too, so it needs a state whose points are inside the box
        runs, pause = held[rows], np.zeros(programs.rows, np.int32)
        before = table.ledgers.evaluations[runs].astype(np.int64)
        pause[rows] = pauses = np.minimum(before + chunks.allowance(len(rows), programs.runs_at_once), NEVER)
        shared = self.shared(jobs.row_of(int(runs[0])) if jobs.share_rows else 0)
        job = jobs.at(np.maximum(held, 0), programs.rows)
        if jobs.lie_on_a_device:  # it may be another worker's
            job = job._replace(args=programs.back_end.place(job.args))
        segment = Segment(runs=self._runs, jobs=job, fresh=fresh, pause=pause)
        outcome = programs.advance(shared, segment, len(held), keeps_states=self._has_history)
        held, unstarted = (held, None) if outcome.order is None else self._follow(held, outcome.order)
        table.post(held, outcome)
        after: SharedArray = table.ledgers.evaluations[runs]
        lengths, progress = after[table.done[runs]], after - before
        evaluations = int(progress.sum())
        if programs.runs_at_once > 1:  # it would have taken as long had so many gone as far as the furthest
            evaluations = max(evaluations, int(progress.max()) * programs.runs_at_once)
        seconds = time.perf_counter() - began
        chunks.observe(evaluations, seconds, lengths)
        if self._shares_time:
            chunks.observe_steps(evaluations, seconds, int((after - pauses).max()))
        self._runs, self._held, self.due[self.number] = outcome.runs, held[: programs.width], 0
        self._held[outcome.ended[: programs.width]] = -1
        if unstarted is not None and len(unstarted):
            table.give_back(unstarted)
        return holding > len(lengths) or table.waiting > 0

    def _follow(self, held: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The runs in the rows where a segment has left them, and apart from those, any that found no lane."""
        width, moved = self.programs.width, held[order]
        end = width + np.count_nonzero(moved[width:] != held[width:])  # the backlog is taken from its start
        return moved[:end], moved[end:]

    def _refill(self) -> tuple[np.ndarray, np.ndarray]:
        """Claims runs. Gives that of each lane, and then those of the backlog; and says which rows start one."""
        table, jobs, held = self.table, self.jobs, self._held
        (free,) = (held < 0).nonzero()
        holding = len(held) - len(free)
        if self._shares_time:  # all runs share the time
            self._sharing = self.chunks.sharing
            count = min(self._sharing, -(-jobs.count // len(self.due)) - holding)
        elif not self.programs.lanes.in_turn:  # a wide batch costs no more
            count = -(-jobs.count // len(self.due))
        else:
            now = time.perf_counter()
            others = [max(due - now, 0) for number, due in enumerate(self.due) if number != self.number]
            count = self.chunks.claim(table.waiting, holding, others)
        row_length, beside = (len(jobs.seeds), held.max()) if jobs.share_rows else (0, -1)
        claimed = table.claim(min(count, len(free) + self._backlog), row_length, beside)
        fresh, lanes = np.zeros(self.programs.rows, bool), free[: len(claimed)]
        held[lanes], fresh[lanes] = claimed[: len(lanes)], True
        if len(claimed) > len(lanes):
            held = np.concatenate([held, claimed[len(lanes) :]])
            fresh[self.programs.width : len(held)] = True
        elif table.paused and len(claimed):
            with table.lock:
                resumed = table.paused.find(claimed)
            for paused in resumed:
                places = _places_of(paused.runs, held)
                self._runs, fresh[places] = _with_lanes(self._runs, self.programs.width, places, paused.states()), False
        return held, fresh


def _places_of(runs: np.ndarray, held: np.ndarray) -> np.ndarray:
    order = np.argsort(held)
    return order[np.searchsorted(held, runs, sorter=order)]


def _with_lanes(runs: Packed, width: int, lanes: np.ndarray, rows: Packed) -> Packed:
    """`runs`, with these `rows` in those `lanes`. In idle lanes, one row may stand for all."""

    def written(leaf: SharedArray, rows: np.ndarray) -> np.ndarray:
        copy = np.array(leaf) if len(leaf) > 1 else np.repeat(np.asarray(leaf), width, 0)
        copy[lanes] = rows
        return copy

    return jax.tree.map(written, runs, rows)
