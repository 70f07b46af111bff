"""Runs a traced problem on every core or device. The caller's thread is the first worker, and monitors the call."""

import dataclasses
import functools
import os
import weakref
from collections.abc import Callable

import numpy as np

from jcopt.cuda.nodes import NoKernelError
from jcopt.engine.back_ends import choice as choices
from jcopt.engine.back_ends.choice import Choice, Request
from jcopt.engine.back_ends.protocol import BackEnd
from jcopt.engine.programs import Programs, programs_for
from jcopt.engine.run_form import Shared, with_room_for_history
from jcopt.modelling.model import Model
from jcopt.modelling.tracing.formula import Formula
from jcopt.modelling.tracing.partition import Skeleton
from jcopt.result import Result
from jcopt.run import cluster
from jcopt.run.batch import confirmation
from jcopt.run.batch.chunk_size import ChunkSize
from jcopt.run.batch.crew import Crew
from jcopt.run.batch.worker import Worker
from jcopt.run.call import Call
from jcopt.run.checkpoint.file import Checkpoint
from jcopt.run.monitor import Monitor, wind_up
from jcopt.run.overlap import current_share
from jcopt.run.results import result_of
from jcopt.run.run_table import RunTable
from jcopt.status import Status
from jcopt.storage.archive import Header
from jcopt.xla.arrays import total_bytes
from jcopt.xla.compiling.executables import available_cores
from jcopt.xla.execution import Execution
from jcopt.xla.settings import compile_settings, own_settings

LIGHT_CAPACITY, HEAVY_CAPACITY = 4096, 64  # evaluations in a first segment, before any has been timed
KEPT_BYTES = 2**16  # of inputs that stay on a device between repeated calls


def drive(call: Call, monitor: Monitor, request: Request, path: str | os.PathLike[str] | None) -> Result:
    """`path` is that of the checkpoint, if there is one."""
    batch = _Batch(call, monitor, path)
    function, jobs = batch.function, call.jobs
    sharing = len(jobs.seeds) if jobs.share_rows else len(batch.mine)
    choice = choices.choose(request, function, sharing)
    try:
        batch.advance(choice)
    except NoKernelError as refusal:
        batch.advance(choice := choices.choose(request, function, sharing, str(refusal)))
    batch.confirm(choice, request)
    return wind_up(batch.table, monitor, batch.checkpoint, batch.result)


class _Batch:
    """The runs of one call. If one back end gives up on some, another starts those again."""

    table: RunTable

    def __init__(self, call: Call, monitor: Monitor, path: str | os.PathLike[str] | None) -> None:
        self._call, self._monitor, self._x64 = call, monitor, call.dtype == np.float64
        self.mine, self._has_table = cluster.my_runs(call.jobs.count), False
        self._ran_on: Header = {}
        self._model = model = call.prepared("model", self._trace)
        self.checkpoint = None if path is None else self._open_checkpoint(path)
        assert isinstance(model.function, Formula)
        self.function = model.function

    def _trace(self) -> Model:
        with own_settings(self._x64):
            return self._call.jobs.model()

    def _open_checkpoint(self, path: str | os.PathLike[str]) -> Checkpoint:
        with own_settings(self._x64):
            checkpoint = Checkpoint(path, self._call, self._model)
            checkpoint.confirm(functools.partial(confirmation.values_at, self._call, self._model))
        return checkpoint

    def result(self, unfinished: Status) -> Result:
        return result_of(self._call, self.table, self.function, unfinished, self._ran_on)

    def advance(self, choice: Choice) -> None:
        self._ran_on = choice.metadata
        self._work_off(choice.workers[: max(1, len(self.mine))])

    def confirm(self, choice: Choice, request: Request) -> None:
        """Gives each best point the values that `Problem.evaluate` finds. Runs that are the worse for it go again."""
        call, model, table, function = self._call, self._model, self.table, self.function
        if not (function.rounds_alike or function.noisy or function.calls_python):
            with own_settings(self._x64):
                confirmation.confirm_singly(call, model, table)
        elif self._is_confirmed(choice.workers[0]):
            with own_settings(self._x64):
                spoilt = confirmation.confirm_together(call, model, table)
            if len(spoilt) and not self._monitor.stop and not choices.is_large(function):
                table.reopen(spoilt)
                self._ran_on = self._ran_on | {"repeated_on_cpu": len(spoilt)}
                self._work_off(choices.on_the_cpu(request, "").workers[: len(spoilt)])

    def _is_confirmed(self, back_end: BackEnd) -> bool:
        """Whether it may round a point to the other side of a constraint or a jump, and the host can tell."""
        function = self.function
        if choices.rounds_as_the_host(back_end) or function.noisy or function.has_callbacks:
            return False
        return function.has_jumps or len(self._model.floor) > 0

    def _work_off(self, back_ends: tuple[BackEnd, ...]) -> None:
        """Until every run is done, or the call has to stop."""
        monitor = self._monitor
        with own_settings(self._x64):
            crew = self._crew(back_ends)
        self.table.queue(self.mine)
        with monitor.monitoring(self.table, len(self.mine), self.result, self.checkpoint) as look:
            crew.work(look)
        if monitor.stop:
            crew.wind_up(hurried=not isinstance(monitor.failure, NoKernelError))
        if isinstance(refusal := monitor.failure, NoKernelError):
            monitor.failure = monitor.stop = None
            self.table.paused.clear()
            raise refusal

    def _crew(self, back_ends: tuple[BackEnd, ...]) -> Crew:
        call, rules, first = self._call, self._call.rules, back_ends[0]
        skeleton, shared = call.prepared(("inputs", first), functools.partial(self._inputs, first))
        length = 0 if rules.stop_at_target and rules.target > -np.inf else int(min(rules.budget, rules.patience))
        distinct = list(dict.fromkeys(back_ends))
        programs = [_programs_on(each, call, skeleton, shared) for each in distinct]
        if not self._has_table:
            self.table = RunTable(programs[0].form, call.jobs.count, len(rules.history_counts))
            self._has_table = True
            if self.checkpoint:
                self.checkpoint.restore(self.table, programs[0].idle)
        programs = [each.prepare(length) for each in programs]
        rows = [_rows_on(each, shared, call, len(back_ends)) for each in distinct]
        table, chunks, resumes = self.table, self._chunk_size(programs[0]), bool(self.table.paused)
        shares_cores = first.execution is Execution.IN_TURN and first.device.platform == "cpu"
        most = len(back_ends)
        if shares_cores and most > 1:
            most = min(most, max(available_cores(), len(programs)))

        def hire(number: int, due: list[float]) -> Worker:
            place = distinct.index(back_ends[number])
            return Worker(programs[place], rows[place], table, call.jobs, chunks, due, number, resumes)

        wakes_all = most == 1 or chunks.monitored or not shares_cores

        def wanted(awake: int) -> int:
            count = most if wakes_all else min(most, chunks.workers(table.waiting, awake))
            share = current_share.get()
            return share.overlap.grant(share, count) if share and shares_cores else count

        return Crew(hire, wanted, self._monitor, self._x64)

    def _inputs(self, back_end: BackEnd) -> tuple[Skeleton, Shared]:
        """Where runs go side by side, an unused history would take their time and their memory."""
        hyperparameters, skeleton = self._call.partitioned_algorithm()
        is_exact = back_end.execution is Execution.TEAMS and self.function.is_arithmetic
        needs_margins = self._is_confirmed(back_end) and not is_exact
        model = confirmation.with_margins(self._model) if needs_margins else self._model
        shared = Shared(hyperparameters, model, self._call.rules)
        return skeleton, with_room_for_history(shared) if back_end.execution is Execution.IN_TURN else shared

    def _chunk_size(self, programs: Programs) -> ChunkSize:
        """A small formula takes as long in every call, so a repeated one need not time it again."""
        if self._monitor.may_stop:
            return ChunkSize(1, monitored=True)
        at_once = programs.runs_at_once if programs.lanes.in_teams else 1
        if not self.function.light:
            return ChunkSize(HEAVY_CAPACITY * at_once)
        return self._call.prepared(("chunk size", programs.back_end), lambda: ChunkSize(LIGHT_CAPACITY * at_once))


def _programs_on(back_end: BackEnd, call: Call, skeleton: Skeleton, shared: Shared) -> Programs:
    def find() -> Programs:
        return programs_for(Programs, skeleton, shared, call.jobs.at(np.zeros(1, int)), back_end)

    # A weak reference, so that a problem does not keep alive the code that the cache has let go.
    known = call.prepared((back_end, call.jobs.x0 is None, compile_settings()), lambda: weakref.ref(find()))
    return (known() or find()).current


def _rows_on(back_end: BackEnd, shared: Shared, call: Call, workers: int) -> Callable[[int], Shared]:
    """The shared inputs on the device. Of a sweep with large rows, only those being worked on are there."""
    if not call.jobs.share_rows:
        # Where a call repeats, it pays to move even small arrays. Large ones are not kept from call to call.
        keeps = call.prepared.repeated and call.prepared("bytes", lambda: total_bytes(shared)) <= KEPT_BYTES
        placed = call.prepared(back_end, lambda: back_end.place(shared, True)) if keeps else back_end.place(shared)
        return lambda _: placed
    common = back_end.place(shared._replace(model=dataclasses.replace(shared.model, args=())))

    @functools.lru_cache(maxsize=workers)
    def with_row(row: int) -> Shared:
        return common._replace(model=dataclasses.replace(common.model, args=back_end.place(call.jobs.arrays(row))))

    return with_row
