"""One run on a black box, seen from the host: it asks for points, and goes on once the cache has their values."""

import dataclasses

import numpy as np

from jcopt.core.replay_log import MISSING, NEW, REPEATED, ROWS_PER_POINT, BatchTooLargeError, ReplayLog
from jcopt.engine.lanes import Job, Packed, Segment, Shared
from jcopt.engine.programs import Outcome, programs_for
from jcopt.modelling.partition import partition
from jcopt.modelling.preparation import black_box_model, outside
from jcopt.problem import definition_of
from jcopt.run.black_box.evaluation_cache import EvaluationCache, key_of
from jcopt.run.call import Call
from jcopt.run.run_table import RunTable
from jcopt.xla.settings import host_device, own_settings

FIRST_BATCH, FIRST_BATCH_VALUES = 256, 2**16  # the points that a request holds at first, and their most values
STRETCH = 32  # points after which a run pauses, so that no more than these and one step are ever run again
MOST_REPEATS_IN_A_ROW, MOST_REPEATS_A_POINT = 5_000, 100  # past these, a run has nothing new to ask, and ends


class Replayer:
    """The compiled side of a call's replayed runs. It depends on the black box's shape, not on its functions."""

    def __init__(self, call: Call, cache: EvaluationCache) -> None:
        self.call, self.cache, self.function = call, cache, outside(cache.columns, cache.workers)
        self.sizes = list(cache.columns.sizes)
        tolerances = definition_of(call.problem).tolerances_in(call.dtype.name)
        if not any(np.isfinite(values).all() for points in cache.known.values() for values in points.values()):
            # Until a point has succeeded, the number of constraints may be wrong.
            counts = {"ineq_tol": self.function.n_ineq, "eq_tol": self.function.n_eq}
            tolerances = {
                k: t if None not in self.sizes or np.size(t) == counts[k] else np.min(t) for k, t in tolerances.items()
            }
        self.model = black_box_model(self.function, cache.columns, call.jobs.box, tolerances)
        self._hyperparameters, self._skeleton = partition(call.algorithm, call.dtype)
        self._width = 1 + len(self.model.floor)
        self.make_room(max(16, min(FIRST_BATCH, FIRST_BATCH_VALUES // (self._width + len(self.model.box.lower)))))
        self.table = RunTable(self.programs.lanes, call.jobs.count)

    def make_room(self, batch: int) -> None:
        self.rows = ROWS_PER_POINT * batch
        try:
            with own_settings(self.call.dtype == np.float64):
                job = self.call.jobs.at(np.zeros(1, int))
                device = host_device()
                self.programs = programs_for(self._skeleton, self._shared(self.blank(0)), job, device)
        except BatchTooLargeError as error:
            self.make_room(max(2 * batch, error.args[0]))

    def blank(self, start: int) -> ReplayLog:
        return ReplayLog(
            np.zeros((self.rows, self._width), self.call.dtype), np.zeros(self.rows, np.int8), np.int32(start)
        )

    def play(self, state: Packed | None, job: Job, log: ReplayLog) -> Outcome:
        """One stretch from `state`, or from the start, as far as the replay log allows."""
        idle = self.programs.idle
        runs = idle if state is None else state._replace(request=idle.request)
        segment = Segment(
            runs=runs, jobs=job, fresh=np.array([state is None]), pause=np.array([log.start + STRETCH], np.int32)
        )
        try:
            with own_settings(self.call.dtype == np.float64):
                return self.programs.advance(self._shared(log), segment)
        except BatchTooLargeError as error:
            self.make_room(max(2 * self.rows // ROWS_PER_POINT, error.args[0]))
            return self.play(state, job, self.fitted(log))

    def fitted(self, log: ReplayLog) -> ReplayLog:
        if len(log.marks) == self.rows:
            return log
        longer = self.blank(log.start)
        longer.values[: len(log.marks)], longer.marks[: len(log.marks)] = log.values, log.marks
        return longer

    def _shared(self, log: ReplayLog) -> Shared:
        return Shared(self._hyperparameters, dataclasses.replace(self.model, args=(log,)), self.call.rules)


class ReplayedRun:
    def __init__(self, replayer: Replayer, run: int) -> None:
        self._replayer, self._held = replayer, np.array([run])
        self.row = replayer.call.jobs.row_of(run)
        self._job = replayer.call.jobs.at(self._held)
        self.paid: dict[bytes, np.ndarray] = {}  # the points that this run has counted
        self.done = False
        self._state: Packed | None = None  # at the last pause
        self._log = replayer.blank(0)
        self._asked: list[tuple[int, bytes]] = []  # rows of the replay log that wait for their values
        self._repeats = self._repeats_in_a_row = 0

    @property
    def missing(self) -> list[bytes]:
        """The points that the run waits for."""
        known = self._replayer.cache.known[self.row]
        return [
            key for key in dict.fromkeys(key for _, key in self._asked) if key not in known and key not in self.paid
        ]

    def advance(self, partly: bool = False) -> None:
        """Goes on until the run ends or needs a new point, and posts it. With `partly`, it first enters what it can."""
        outcome = None
        while not self.done:
            self._write_log()
            if self._asked and not partly:
                break
            outcome, partly = self._play(), False
        if outcome is not None:
            table = self._replayer.table
            table.post(self._held, outcome, np.array([self.done]))
            if not self.done:  # a request stops the ledger, but the run is not over
                table.ledgers.limit[self._held] = max(len(self.paid) + 1, self._replayer.call.rules.patience)

    def _play(self) -> Outcome:
        replayer = self._replayer
        self._log = replayer.fitted(self._log)
        runs, _, counts, _ = outcome = replayer.play(self._state, self._job, self._log)
        if np.asarray(runs.request.made)[0]:
            rows = np.asarray(runs.request.rows)[0]
            x = np.asarray(runs.request.x)[0]
            self._asked = [(rows[i], key_of(x[i])) for i in np.flatnonzero(rows >= 0)]
            while rows.max() >= replayer.rows:
                replayer.make_room(2 * replayer.rows // ROWS_PER_POINT)
        else:
            self._state, self._asked = runs, []
            self._log = replayer.blank(counts.clock[0])
            self.done = bool(counts.ended[0])
        self.done |= self._repeats_in_a_row > MOST_REPEATS_IN_A_ROW
        self.done |= self._repeats > MOST_REPEATS_IN_A_ROW + MOST_REPEATS_A_POINT * len(self.paid)
        return outcome

    def _write_log(self) -> None:
        known, log = self._replayer.cache.known[self.row], self._replayer.fitted(self._log)
        for row, key in self._asked:
            if log.marks[row] != MISSING:
                continue
            if key in self.paid:
                log.values[row], log.marks[row] = self.paid[key], REPEATED
                self._repeats = self._repeats + 1
                self._repeats_in_a_row = self._repeats_in_a_row + 1
            elif key in known:
                log.values[row], log.marks[row] = self.paid.setdefault(key, known[key]), NEW
                self._repeats_in_a_row = 0
        self._log = log
        self._asked = [(row, key) for row, key in self._asked if log.marks[row] == MISSING]
