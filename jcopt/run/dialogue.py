"""One run on a black box, seen from the host: it asks for points, and goes on once the memory has their values."""

import dataclasses

import numpy as np

from jcopt.core.tape import MISSING, NEW, REPEATED, ROWS_PER_POINT, BatchTooLargeError, Tape
from jcopt.modelling.partition import partition
from jcopt.modelling.preparation import black_box_model, outside
from jcopt.run.board import Board
from jcopt.run.call import Call
from jcopt.run.lanes import Job, Packed, Segment, Shared
from jcopt.run.memory import Memory, key_of
from jcopt.run.programs import Outcome, programs_for
from jcopt.xla.settings import host_device, own_settings

FIRST_BATCH, FIRST_BATCH_VALUES = 256, 2**16  # the points that a request holds at first, and their most values
STRETCH = 32  # points after which a run pauses, so that no more than these and one step are ever run again
MOST_REPEATS_IN_A_ROW, MOST_REPEATS_A_POINT = 5_000, 100  # past these, a run has nothing new to ask, and ends


class Stage:
    """The compiled side of a call's dialogues. It depends on the black box's shape, not on its functions."""

    def __init__(self, call: Call, memory: Memory) -> None:
        self.call, self.memory, self.function = call, memory, outside(memory.columns, memory.workers)
        self.sizes = list(memory.columns.sizes)
        tolerances = call.problem._tolerances_in(call.dtype.name)
        if not any(np.isfinite(values).all() for points in memory.known.values() for values in points.values()):
            # Until a point has succeeded, the number of constraints may be wrong.
            counts = {"ineq_tol": self.function.n_ineq, "eq_tol": self.function.n_eq}
            tolerances = {
                k: t if None not in self.sizes or np.size(t) == counts[k] else np.min(t) for k, t in tolerances.items()
            }
        self.model = black_box_model(self.function, memory.columns, call.jobs.box, tolerances)
        self._hyperparameters, self._skeleton = partition(call.algorithm, call.dtype)
        self._width = 1 + len(self.model.floor)
        self.make_room(max(16, min(FIRST_BATCH, FIRST_BATCH_VALUES // (self._width + len(self.model.box.lower)))))
        self.board = Board(self.programs.lanes, call.jobs.count)

    def make_room(self, batch: int) -> None:
        self.rows = ROWS_PER_POINT * batch
        try:
            with own_settings(self.call.dtype == np.float64):
                job, device = self.call.jobs.at(np.zeros(1, int)), host_device()
                self.programs = programs_for(self._skeleton, self._shared(self.blank(0)), job, device)
        except BatchTooLargeError as error:
            self.make_room(max(2 * batch, error.args[0]))

    def blank(self, start: int) -> Tape:
        return Tape(np.zeros((self.rows, self._width), self.call.dtype), np.zeros(self.rows, np.int8), np.int32(start))

    def play(self, state: Packed | None, job: Job, tape: Tape) -> Outcome:
        """One stretch from `state`, or from the start, as far as the tape allows."""
        idle = self.programs.idle
        runs = idle if state is None else state._replace(request=idle.request)
        segment = Segment(runs, job, np.array([state is None]), np.array([tape.start + STRETCH], np.int32))
        try:
            with own_settings(self.call.dtype == np.float64):
                return self.programs.advance(self._shared(tape), segment)
        except BatchTooLargeError as error:
            self.make_room(max(2 * self.rows // ROWS_PER_POINT, error.args[0]))
            return self.play(state, job, self.fitted(tape))

    def fitted(self, tape: Tape) -> Tape:
        if len(tape.marks) == self.rows:
            return tape
        longer = self.blank(tape.start)
        longer.values[: len(tape.marks)], longer.marks[: len(tape.marks)] = tape.values, tape.marks
        return longer

    def _shared(self, tape: Tape) -> Shared:
        return Shared(self._hyperparameters, dataclasses.replace(self.model, args=(tape,)), self.call.rules)


class Dialogue:
    def __init__(self, stage: Stage, run: int) -> None:
        self._stage, self._held = stage, np.array([run])
        self.row, self._job = stage.call.jobs.row_of(run), stage.call.jobs.at(self._held)
        self.paid: dict[bytes, np.ndarray] = {}  # the points that this run has counted
        self.done = False
        self._state: Packed | None = None  # at the last pause
        self._tape = stage.blank(0)
        self._asked: list[tuple[int, bytes]] = []  # rows of the tape that wait for their values
        self._repeats = self._repeats_in_a_row = 0

    @property
    def missing(self) -> list[bytes]:
        """The points that the run waits for."""
        known = self._stage.memory.known[self.row]
        return [
            key for key in dict.fromkeys(key for _, key in self._asked) if key not in known and key not in self.paid
        ]

    def advance(self, partly: bool = False) -> None:
        """Goes on until the run ends or needs a new point, and posts it. With `partly`, it first enters what it can."""
        outcome = None
        while not self.done:
            self._write_tape()
            if self._asked and not partly:
                break
            outcome, partly = self._play(), False
        if outcome is not None:
            board = self._stage.board
            board.post(self._held, outcome, np.array([self.done]))
            if not self.done:  # a request stops the ledger, but the run is not over
                board.ledgers.limit[self._held] = max(len(self.paid) + 1, self._stage.call.rules.patience)

    def _play(self) -> Outcome:
        stage = self._stage
        self._tape = stage.fitted(self._tape)
        runs, _, ledger, _ = outcome = stage.play(self._state, self._job, self._tape)
        if np.asarray(runs.request.made)[0]:
            rows, x = np.asarray(runs.request.rows)[0], np.asarray(runs.request.x)[0]
            self._asked = [(rows[i], key_of(x[i])) for i in np.flatnonzero(rows >= 0)]
            while rows.max() >= stage.rows:
                stage.make_room(2 * stage.rows // ROWS_PER_POINT)
        else:
            count, limit, repeats = (np.asarray(n)[0] for n in (ledger.evaluations, ledger.limit, ledger.repeats))
            self._state, self._tape, self._asked, self.done = (
                runs,
                stage.blank(count + repeats),
                [],
                bool(count >= limit),
            )
        self.done |= self._repeats_in_a_row > MOST_REPEATS_IN_A_ROW
        self.done |= self._repeats > MOST_REPEATS_IN_A_ROW + MOST_REPEATS_A_POINT * len(self.paid)
        return outcome

    def _write_tape(self) -> None:
        known, tape = self._stage.memory.known[self.row], self._stage.fitted(self._tape)
        for row, key in self._asked:
            if tape.marks[row] != MISSING:
                continue
            if key in self.paid:
                tape.values[row], tape.marks[row] = self.paid[key], REPEATED
                self._repeats, self._repeats_in_a_row = self._repeats + 1, self._repeats_in_a_row + 1
            elif key in known:
                tape.values[row], tape.marks[row] = self.paid.setdefault(key, known[key]), NEW
                self._repeats_in_a_row = 0
        self._tape, self._asked = tape, [(row, key) for row, key in self._asked if tape.marks[row] == MISSING]
