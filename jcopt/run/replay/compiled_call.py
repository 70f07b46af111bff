"""The compiled side of a call's runs on a black box. It depends on the black box's shape, not on its functions."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jcopt.engine.back_ends import choice
from jcopt.engine.back_ends.xla import InTurn
from jcopt.engine.programs import programs_for
from jcopt.engine.replay_programs import Message, ReplayPrograms, Reply, State
from jcopt.engine.run_form import Job, Shared, with_room_for_history
from jcopt.modelling.input.functions import OBJECTIVES
from jcopt.modelling.preparation import black_box_model
from jcopt.modelling.replay_log import ROWS_PER_POINT, BatchTooLargeError, GivenJacobian, Known, ReplayLog
from jcopt.modelling.tracing.partition import partition
from jcopt.problem import definition_of
from jcopt.records.evaluation_cache import EvaluationCache
from jcopt.records.log import Log
from jcopt.result import Result
from jcopt.run.call import Call
from jcopt.run.replay.earlier import no_known
from jcopt.run.run_table import RunTable
from jcopt.status import Status
from jcopt.xla.settings import host_device, own_settings

FIRST_BATCH, FIRST_BATCH_VALUES = 256, 2**16  # the points that a request holds at first, and their most values


class CompiledCall:
    """`reply` holds what the last play said."""

    def __init__(self, call: Call, cache: EvaluationCache) -> None:
        self.call, self.cache, self.function = call, cache, cache.columns.form(cache.workers)
        self.shape = cache.columns.shape
        self._jacobian = definition_of(call.problem).functions.jacobian
        self.model = black_box_model(self.function, cache.columns, call.jobs.box, self._tolerances())
        self.known: tuple[np.ndarray, np.ndarray] | None = None  # points and their outputs, once they have been read
        self._back_end, self._wide = InTurn(host_device()), call.dtype == np.float64
        hyperparameters, self._skeleton = partition(call.algorithm, call.dtype)
        self._inputs = with_room_for_history(Shared(hyperparameters, self.model, call.rules))
        self.width = 1 + len(self.model.floor) + self.function.n_components
        self.make_room(max(16, min(FIRST_BATCH, FIRST_BATCH_VALUES // (self.width + len(self.model.box.lower)))))
        self.table = RunTable(self._replays.form, call.jobs.count, len(call.rules.checkpoints))

    def make_room(self, batch: int) -> None:
        self.rows = ROWS_PER_POINT * batch
        known = no_known(self.model, self.call.algorithm)
        shared, jobs = self._shared(self.blank(known)), self.call.jobs.at(np.zeros(1, int))
        try:
            with own_settings(self._wide):
                self._replays = programs_for(ReplayPrograms, self._skeleton, shared, jobs, self._back_end)
        except BatchTooLargeError as error:
            return self.make_room(max(2 * batch, error.args[0]))
        self.reply: Reply
        self._reply_words, self.reply = self._replays.reply.on_host()

    def blank(self, known: Known) -> ReplayLog:
        values = np.zeros((self.rows, self.width), self.call.dtype)
        marks, x = np.zeros(self.rows, np.int8), np.full_like(self.model.box.lower, np.nan)
        jacobian = GivenJacobian(x, np.zeros((len(x), self.width), x.dtype)) if self._jacobian else None
        return ReplayLog(known=known, values=values, marks=marks, start=np.int32(0), jacobian=jacobian)

    def jacobian_at(self, x: np.ndarray) -> GivenJacobian:
        assert self._jacobian is not None
        return GivenJacobian(x=x, matrix=self._jacobian(x.copy()).T)

    def message(self, job: Job, log: ReplayLog) -> tuple[np.ndarray, Message]:
        """The vector that a run is played from, and views of it. A `log` that is too short is made longer."""
        longer = self.blank(log.known)._replace(start=log.start, jacobian=log.jacobian)
        longer.values[: len(log.marks)], longer.marks[: len(log.marks)] = log.values, log.marks
        return self._replays.message.on_host(Message(shared=self._shared(longer), job=job, pause=0))

    def play(self, phase: int, words: np.ndarray, state: State | None) -> State:
        """From `state`, or from the start, as far as the replay log allows."""
        replays = self._replays
        with own_settings(self._wide):
            if state is None:
                replays.phases.prepare(0)
                phase, state = replays.start, replays.idle
            reply, state = replays.phases[phase](words, state)
        self._reply_words[:] = reply
        return state

    def result(self, unfinished: Status) -> Result:
        """The runs as they stand, with the log."""
        ran_on = choice.for_a_black_box().metadata
        result = self.call.result(self.table, self.cache.columns.form(self.cache.workers), unfinished, ran_on)
        log = log_of(self.call, self.cache, result.metadata)
        if self.known:
            log = dataclasses.replace(log, inherited=self._inherited(log, *self.known))
        if log.swept:
            log = dataclasses.replace(log, sweep_rows=np.indices(self.call.jobs.shape)[0])
        return dataclasses.replace(result, _log=log)

    def _inherited(self, like: Log, x: np.ndarray, outputs: np.ndarray) -> Log:
        """It lacks the points that the variables cannot express, as with an option that has left the catalogue."""
        functions = definition_of(self.call.problem).functions
        kept = functions.layout.can_express(x) if functions.layout else slice(None)
        x, (values, objectives) = x[kept], np.split(outputs[kept], [1 + len(self.model.floor)], axis=1)
        return dataclasses.replace(
            like,
            x=x,
            values=values,
            objectives=None if like.objectives is None else objectives * functions.signs(objectives.shape[1]),
            runs=np.full(len(x), -1),
            failed=np.zeros(len(x), bool),  # their NaNs say so
            first_failure=None,
        )

    def _shared(self, log: ReplayLog) -> Shared:
        return self._inputs._replace(model=dataclasses.replace(self._inputs.model, args=(log,)))

    def _tolerances(self) -> dict[str, Any]:
        """Until a point has succeeded, the number of constraints and their names may be wrong."""
        tolerances = definition_of(self.call.problem).tolerances_in(self.call.dtype.name)
        if self.cache.successes or None not in self.shape:
            return tolerances
        counts = {"ineq_tol": self.function.n_ineq, "eq_tol": self.function.n_eq}
        return {
            name: {} if isinstance(given, Mapping) else given if np.size(given) == counts[name] else np.min(given)
            for name, given in tolerances.items()
        }


def log_of(call: Call, cache: EvaluationCache, metadata: Mapping[str, Any], first: int = 0) -> Log:
    """The evaluations from the `first` on."""
    functions, objectives = definition_of(call.problem).functions, None
    if functions.combination == OBJECTIVES:
        objectives = cache.components(range(first, cache.count))
        objectives = objectives * (functions.signs(objectives.shape[1]) if cache.successes else 1)
    return Log(
        x=cache.column("x")[first:],
        values=cache.column("values")[first:],
        objectives=objectives,
        runs=cache.column("runs")[first:],
        failed=cache.column("failed")[first:],
        seeds=call.jobs.seeds,
        swept=call.jobs.swept is not None,
        n_ineq=cache.columns.count("ineq"),
        first_failure=cache.first_failure,
        metadata=metadata,
    )
