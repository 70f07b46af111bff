"""One run on a black box, seen from the host: it asks for points, and goes on once the cache has their values."""

from collections.abc import Iterable

import jax
import numpy as np

from jcopt.core.budget import NEVER
from jcopt.engine.lanes import Packed
from jcopt.engine.replay.programs import State, log_of
from jcopt.engine.run_form import Job
from jcopt.modelling.replay_log import MISSING, NEW, REPEATED, ROWS_PER_POINT, BatchTooLargeError, Known, ReplayLog
from jcopt.records.evaluation_cache import Query, keys_of
from jcopt.records.evaluations import NO_TICKET
from jcopt.run.replay.compiled_call import CompiledCall
from jcopt.run.replay.inheritance import Addition, Inheritance
from jcopt.xla.arrays import PyTree

MOST_REPEATS_IN_A_ROW, MOST_REPEATS_A_POINT = 5_000, 100  # past these, a run has nothing new to ask, and ends


def ticket(run: int, clock: int) -> int:
    return (run << 32) + clock


class ReplayedRun:
    def __init__(self, compiled: CompiledCall, run: int, inheritance: Inheritance) -> None:
        self._compiled, self._inheritance = compiled, inheritance
        self.run, self.row = int(run), int(compiled.call.jobs.row_of(run))
        self.paid: set[Query] = set()  # the points that this run has counted
        self.done = False
        self._state: State | None = None  # after the last step that had all its values
        self._phase = self._additions_shown = 0
        known = self._known(inheritance.rows)
        job = jax.tree.map(lambda leaf: leaf[0], compiled.call.jobs.at(np.array([run])))
        if compiled.call.jobs.x0 is None and known.eligible[0]:
            job = job._replace(x0=known.x[0])
        self._start = inheritance.charged  # the run's clock at the log's first row
        self._filled = 0  # no later row has a mark
        self._lay_out(job, compiled.blank_log(known))
        self._asked: list[tuple[int, Query]] = []  # rows of the replay log that wait for their values
        self._repeats = self._repeats_in_a_row = 0

    @property
    def spent(self) -> int:
        return self._inheritance.charged + len(self.paid)

    @property
    def missing(self) -> list[Query]:
        """The points that the run waits for."""
        return list(dict.fromkeys(query for _, query in self._asked))

    def addition(self, rows: int, handed_out: bool) -> Addition:
        """For points that come now. Those that the run waits for stay as they are if they have been `handed_out`."""
        clocks = [self._start + row for row, _ in self._asked] or [int(NEVER) - 1]
        return Addition(rows, free_from=max(clocks) + 1 if handed_out else min(clocks), shown_from=max(clocks) + 1)

    def advance(self, partly: bool = False) -> None:
        """Goes on until the run ends or needs a new point, and posts it. With `partly`, it first enters what it can."""
        state = None
        while not self.done:
            self._write_log()
            if self._asked and not partly:
                break
            state, partly = self._play(), False
        if state is not None:
            table = self._compiled.table
            table.post_replayed(self.run, Packed(state, self._compiled.reply.account), self.done)
            if not self.done:  # a request stops the ledger, but the run is not over
                table.ledgers.limit[self.run] = max(self.spent + 1, self._compiled.call.rules.patience)

    def best_given(self) -> tuple[Known, np.ndarray]:
        """The best of all the rows given, which the run may not have been shown yet, and their violations."""
        known = self._known(len(self._inheritance.given))
        violations = self._compiled.model.violations(known.values, np).sum(axis=1)
        return known, np.where(known.eligible, violations, np.inf)

    def post_best_given(self) -> None:
        """Enters it on the run table."""
        ledgers: PyTree = self._compiled.table.ledgers  # NumPy views
        (known, (violation, *_)), best, run = self.best_given(), ledgers.best, self.run
        values = known.values[0]
        keeps_estimate = ledgers.error is not None and np.isfinite(best.f[run])
        if known.eligible[0] and not keeps_estimate and (violation, values[0]) < (best.violation[run], best.f[run]):
            best.x[run], best.values[run], best.f[run], best.violation[run] = known.x[0], values, values[0], violation

    def _known(self, rows: int) -> Known:
        known = self._inheritance.given.known(self._compiled.model, rows, self._compiled.blank_known())
        return known._replace(charged=np.int32(self._inheritance.charged))

    def _lay_out(self, job: Job, log: ReplayLog) -> None:
        self._words, self._message = self._compiled.message(job, log)
        self._log = log_of(self._message.shared)

    def _fit_log(self) -> None:
        """Another run may have needed a longer one."""
        if len(self._log.marks) != self._compiled.rows:
            self._lay_out(self._message.job, self._log)

    def _play(self) -> State:
        compiled, start = self._compiled, self._start
        state = self._next_state()
        _, request, phase, ended = compiled.reply
        (places,) = (request.rows >= 0).nonzero()
        if (settled := int(request.settled)) >= 0:
            self._state, self._phase = state, int(phase)
            self._shift_log(settled - start)
        rows, keys = request.rows[places].tolist(), keys_of(request.x.take(places, axis=0))
        dropped, noisy = self._start - start, compiled.function.noisy
        self._asked = [
            (row - dropped, Query(key, self.row, ticket(self.run, start + row) if noisy else NO_TICKET))
            for row, key in zip(rows, keys, strict=True)
        ]
        if not self._asked and request.made and self._log.jacobian:
            _overwrite(self._log.jacobian, compiled.jacobian_at(request.x[0]))
        self.done = bool(ended)
        self.done |= self._repeats_in_a_row > MOST_REPEATS_IN_A_ROW + self._inheritance.rows
        self.done |= self._repeats > MOST_REPEATS_IN_A_ROW + MOST_REPEATS_A_POINT * (
            self.spent + self._inheritance.rows
        )
        while self._asked and self._asked[-1][0] >= compiled.rows:
            compiled.make_room(2 * compiled.rows // ROWS_PER_POINT)
        return state

    def _next_state(self) -> State:
        pause = self._pause()
        while True:
            self._message.pause[()], self._log.start[()] = pause, self._start
            try:
                return self._compiled.play(self._phase, self._words, self._log.components, self._state)
            except BatchTooLargeError as error:
                self._compiled.make_room(max(2 * self._compiled.rows // ROWS_PER_POINT, error.args[0]))
                self._fit_log()

    def _pause(self) -> int:
        """Shows the run the additions that are due, and gives the clock of the next."""
        coming = self._inheritance.additions[self._additions_shown :]
        if due := [each for each in coming if self._state is not None and each.shown_from <= self._start]:
            _overwrite(self._log.known, self._known(due[-1].rows))
            self._additions_shown += len(due)
        return coming[len(due)].shown_from if len(coming) > len(due) else int(NEVER)

    def _shift_log(self, rows: int) -> None:
        """Drops the rows that whole steps have used."""
        log, filled = self._log, self._filled
        kept = max(filled - rows, 0)
        for column in log.columns if kept and rows else ():
            column[:kept] = column[rows:filled]
        log.marks[kept:filled] = MISSING
        self._start, self._filled = self._start + rows, kept

    def _write_log(self) -> None:
        self._fit_log()
        cache, log, waiting = self._compiled.cache, self._log, []
        inherits = len(self._inheritance.given) > 0
        for row, query in self._asked:
            given = self._given_outputs(query, self._start + row) if inherits else None
            outputs = cache.outputs(query) if given is None else given
            if outputs is None:
                self.paid.discard(query)
                waiting.append((row, query))
                continue
            if row >= self._filled:
                self._filled = row + 1
            log.values[row] = outputs[0]
            if log.components is not None:
                log.components[row] = outputs[1]
            if given is not None or query in self.paid:
                log.marks[row] = REPEATED
                self._repeats, self._repeats_in_a_row = self._repeats + 1, self._repeats_in_a_row + 1
            else:
                log.marks[row] = NEW
                self.paid.add(query)
                self._repeats_in_a_row = 0
        self._asked = waiting

    def _given_outputs(self, query: Query, clock: int) -> tuple[np.ndarray, np.ndarray] | None:
        """An earlier evaluation does not stand for a noisy one, and the table does not hold a fit's residuals."""
        (given, rows, _, additions), form = self._inheritance, self._compiled.function
        if form.noisy or form.n_objectives < form.n_components:
            return None
        return given.outputs(
            query.x, next((each.rows for each in reversed(additions) if each.free_from <= clock), rows)
        )


def _overwrite(views: Iterable[np.ndarray], values: Iterable[np.ndarray]) -> None:
    for view, value in zip(views, values, strict=True):
        view[...] = value
