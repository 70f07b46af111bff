"""The compiled side of a call's runs on a black box. It depends on the black box's shape, not on its functions."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Protocol, cast

import numpy as np

from jcopt.engine.back_ends import choice
from jcopt.engine.back_ends.xla import InTurn
from jcopt.engine.programs import programs_for
from jcopt.engine.replay.programs import Message, ReplayPrograms, Reply, State, with_components, with_log
from jcopt.engine.run_form import Job, Shared, with_room_for_history
from jcopt.modelling.model import Tolerances
from jcopt.modelling.preparation import black_box_model
from jcopt.modelling.replay_log import ROWS_PER_POINT, BatchTooLargeError, GivenJacobian, Known, ReplayLog
from jcopt.problem import definition_of
from jcopt.records.evaluation_cache import EvaluationCache
from jcopt.records.evaluations import Rows
from jcopt.records.log import Log
from jcopt.records.sheets import Sheet
from jcopt.result import Result
from jcopt.run.call import Call
from jcopt.run.results import result_of
from jcopt.run.run_table import RunTable
from jcopt.status import Status
from jcopt.storage.archive import Header
from jcopt.xla.settings import host_device, own_settings
from jcopt.xla.words import aligned_zeros

FIRST_BATCH, FIRST_BATCH_VALUES = 256, 2**16  # the points that a request holds at first, and their most values
MOST_KNOWN_ROWS, MOST_KNOWN_VALUES, LEAST_KNOWN_OF_A_FRONT = 150, 2**16, 256  # that compiled code is given


class Sized(Protocol):
    """An algorithm for several objectives."""

    size: int


class CompiledCall:
    """`reply` holds what the last play said. `unread` are tables of known rows that are not in its table yet."""

    def __init__(self, call: Call, cache: EvaluationCache, unread: Sequence[Sheet] = ()) -> None:
        self.call, self.cache, self.function = call, cache, cache.columns.form(cache.workers)
        self.shape = cache.columns.shape
        self._jacobian = definition_of(call.problem).functions.jacobian
        self.model = black_box_model(self.function, cache.columns, call.jobs.box, self._tolerances())
        self.unread = unread
        self._back_end, self._x64 = InTurn(host_device()), call.dtype == np.float64
        hyperparameters, self._skeleton = call.partitioned_algorithm()
        self._inputs = with_room_for_history(Shared(hyperparameters, self.model, call.rules))
        self._width = 1 + len(self.model.floor)
        numbers_a_point = self._width + self.function.n_components + len(self.model.box.lower)
        self.make_room(max(16, min(FIRST_BATCH, FIRST_BATCH_VALUES // numbers_a_point)))
        self.table = RunTable(self._programs.form, call.jobs.count, len(call.rules.history_counts))

    def make_room(self, batch: int) -> None:
        self.rows = ROWS_PER_POINT * batch
        shared, jobs = with_log(self._inputs, self.blank_log(self.blank_known())), self.call.jobs.at(np.zeros(1, int))
        try:
            with own_settings(self._x64):
                self._programs = programs_for(ReplayPrograms, self._skeleton, shared, jobs, self._back_end)
        except BatchTooLargeError as error:
            return self.make_room(max(2 * batch, error.args[0]))
        self.reply: Reply
        self._reply_words, self.reply = self._programs.reply.on_host()

    def blank_known(self) -> Known:
        """With several objectives it has room for a whole front, beside the point that the run starts from."""
        n, objectives = len(self.model.box.lower), self.function.n_objectives
        rows = max(1, min(MOST_KNOWN_ROWS, MOST_KNOWN_VALUES // (n + self._width)))
        if objectives:
            rows = max(LEAST_KNOWN_OF_A_FRONT, cast(Sized, self.call.algorithm).size + 1)
        x, values, components = (
            np.full((rows, size), np.nan, self.call.dtype) for size in (n, self._width, objectives)
        )
        return Known(x=x, values=values, components=components, eligible=np.zeros(rows, bool), charged=np.int32(0))

    def blank_log(self, known: Known) -> ReplayLog:
        x, count = np.full_like(self.model.box.lower, np.nan), self.function.n_components
        return ReplayLog(
            known=known,
            values=np.zeros((self.rows, self._width), x.dtype),
            components=aligned_zeros((self.rows, count), x.dtype) if count else None,
            marks=np.zeros(self.rows, np.int8),
            start=np.int32(0),
            jacobian=GivenJacobian(x, np.zeros((len(x), self._width), x.dtype)) if self._jacobian else None,
        )

    def jacobian_at(self, x: np.ndarray) -> GivenJacobian:
        assert self._jacobian is not None
        return GivenJacobian(x=x, matrix=self._jacobian(x.copy()).T)

    def message(self, job: Job, log: ReplayLog) -> tuple[np.ndarray, Message]:
        """The vector that a run is played from, and views of it. A `log` that is too short is made longer."""
        longer = self.blank_log(log.known)._replace(start=log.start, jacobian=log.jacobian)
        (used,) = log.marks.nonzero()
        for new, old in zip(longer.columns, log.columns, strict=True):
            new[used] = old[used]
        shared = with_log(self._inputs, longer._replace(components=None))
        words, message = self._programs.message.on_host(Message(shared=shared, job=job, pause=np.int32(0)))
        return words, message._replace(shared=with_components(message.shared, longer.components))

    def play(self, phase: int, words: np.ndarray, components: np.ndarray | None, state: State | None) -> State:
        """From `state`, or from the start, as far as the replay log allows."""
        programs = self._programs
        with own_settings(self._x64):
            if state is None:
                programs.phases.prepare(0)
                phase, state = programs.start, programs.idle
            reply, later = programs.phases[phase](words, components, state)
        self._reply_words[:] = reply
        return later

    def result(self, unfinished: Status) -> Result:
        """The runs as they stand, with the log."""
        call, cache = self.call, self.cache
        form, ran_on = cache.columns.form(cache.workers), choice.for_a_black_box().metadata
        result = result_of(call, self.table, form, unfinished, ran_on)
        log = log_of_call(call, cache, cache.table.rows, result.metadata)
        unread = [sheet.as_text for sheet in self.unread]
        own_sweep_rows = np.indices(call.jobs.shape)[0] if log.swept else None
        return dataclasses.replace(result, _log=dataclasses.replace(log, unread=unread, own_sweep_rows=own_sweep_rows))

    def _tolerances(self) -> Tolerances:
        """Until a point has succeeded, the number of constraints and their names may be wrong."""
        tolerances = definition_of(self.call.problem).tolerances_in(self.call.dtype.name)
        if self.cache.successes or None not in self.shape:
            return tolerances
        counts = {"ineq_tol": self.function.n_ineq, "eq_tol": self.function.n_eq}
        shares = {"reliability": definition_of(self.call.problem).greatest_reliability}
        return {
            name: {} if isinstance(given, Mapping) else given if np.size(given) == counts[name] else np.min(given)
            for name, given in tolerances.items()
            if name in counts
        } | shares


def log_of_call(call: Call, cache: EvaluationCache, rows: Rows, metadata: Header) -> Log:
    functions, objectives = definition_of(call.problem).functions, cache.columns.n_objectives
    has_signs = objectives and cache.columns.n_components
    return Log(
        rows=rows,
        signs=functions.signs(objectives).tolist() if has_signs else [1] * objectives,
        seeds=call.jobs.seeds,
        swept=call.jobs.swept is not None,
        n_ineq=cache.columns.count("ineq"),
        first_failure=cache.first_failure,
        metadata=metadata,
        unread=[],
        settings={} if call.jobs.grid is None else call.jobs.grid.settings,
    )
