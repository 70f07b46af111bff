"""Runs a black box: the runs ask for points, the simulator evaluates them, and the cache joins the two."""

import contextlib
import dataclasses
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jcopt.problem import definition_of
from jcopt.records.evaluation_cache import Query, key_of
from jcopt.records.evaluations import NO_TICKET, Origin
from jcopt.records.journal import Journal
from jcopt.records.known import Known, KnownReader
from jcopt.records.point_index import PointIndex
from jcopt.result import Result
from jcopt.run import cluster
from jcopt.run.call import Call
from jcopt.run.checkpoint.file import Checkpoint, own_file
from jcopt.run.jobs import drawn_start
from jcopt.run.monitor import POLL_SECONDS, Monitor, wind_up
from jcopt.run.replay.compiled_call import CompiledCall
from jcopt.run.replay.csv_log import CsvLog
from jcopt.run.replay.opening import RunOpener
from jcopt.run.replay.run import ReplayedRun, ticket
from jcopt.run.replay.simulator import Simulator
from jcopt.run.workers.evaluators import Policy
from jcopt.status import Status

MOST_OPEN_RUNS = 64  # when runs share the time
MOST_DRAWS = 100  # in search of a point that is not known


@dataclasses.dataclass(frozen=True)
class Records:
    """The files that a call keeps, and the evaluations that it is given."""

    checkpoint: str | os.PathLike[str] | None = None
    log: str | os.PathLike[str] | None = None
    known: Known | None = None


class BlackBoxDriver:
    def __init__(
        self,
        call: Call,
        monitor: Monitor,
        policy: Policy | None = None,
        records: Records | None = None,
        sizes: list[int | None] | None = None,
    ) -> None:
        self._call, self._monitor = call, monitor
        self._policy, self._records = policy or Policy(), records or Records()
        self._functions = definition_of(call.problem).functions
        self._mine = cluster.my_runs(call.jobs.count)
        self._known = None
        if self._records.known is not None:
            if call.jobs.swept is not None:
                raise ValueError("known cannot go with sweep, since each of its rows has other values: call once a row")
            self._known = KnownReader(self._records.known, self._functions, call.jobs.box)
        self._simulator = Simulator(call, self._policy, sizes)
        self.cache = self._simulator.cache
        self._learns_shape = None in self.cache.columns.shape

    def run(self) -> Result:
        monitor = self._monitor
        with contextlib.closing(self._simulator.evaluator):
            checkpoint = self._open_files()
            self._probe()
            compiled, spent = self._compile(), None
            if checkpoint:
                checkpoint.confirm_model(compiled.model)
                spent = checkpoint.restore(compiled.table)
            # If the first points failed, the number of constraints is learnt late, and the runs replay.
            while not self._run_with(compiled, checkpoint, spent):
                compiled, spent = self._compile(), None
        return wind_up(compiled.table, monitor, checkpoint, compiled.result)

    def _compile(self) -> CompiledCall:
        return CompiledCall(self._call, self.cache, self._known.sheets if self._known else ())

    def _enter_known(self, compiled: CompiledCall) -> None:
        """Once the black box has told its columns, and again whenever it has told more."""
        self.cache.table.drop(Origin.KNOWN)
        if self._known and (self.cache.successes or None not in compiled.shape):
            self.cache.table.extend(self._known.rows(compiled.function))
            compiled.unread = ()

    def _open_files(self) -> Checkpoint | None:
        records, simulator, checkpoint = self._records, self._simulator, None
        if records.checkpoint is not None:
            self.cache.residuals.overflow = overflow = Path(f"{own_file(records.checkpoint)}.residuals")
            checkpoint = Checkpoint(
                records.checkpoint, self._call, None, self.cache, self._known.digest if self._known else None
            )
            journal = Journal(checkpoint.path, self.cache)
            if checkpoint.resumes:
                journal.replay()
            else:
                overflow.unlink(missing_ok=True)
        csv = records.log and CsvLog(records.log, self._call, self.cache, bool(checkpoint and checkpoint.resumes))
        if checkpoint:
            checkpoint.confirm(None if self._functions.noisy else simulator.evaluate_again)
            checkpoint.after_saving, simulator.before = journal.clear, journal.append
            if not checkpoint.resumes:
                checkpoint.save(None)
        if csv:
            simulator.after = csv.catch_up
            csv.catch_up()
        return checkpoint

    def _probe(self) -> None:
        """Evaluates the first run's first point, which tells the number of constraints.

        Known points can be read only once that is known, so with them it goes on until a point has succeeded.
        """
        if not self._learns_shape or self.cache.successes or not len(self._mine):
            return
        jobs, run = self._call.jobs, int(self._mine[0])
        most = int(min(self._call.rules.budget, self._call.rules.patience)) if self._known else 1
        try:
            while self.cache.count < most and not (self.cache.successes or self._simulator.hopeless):
                number = ticket(run, self.cache.count) if self._functions.noisy else NO_TICKET
                self._simulator.submit(run, [Query(key_of(self._new_point(run)), int(jobs.row_of(run)), number)])
                self._simulator.collect(None)
                if self._monitor.is_out_of_time:
                    return
        except BaseException as error:
            self._monitor.fail(error)

    def _new_point(self, run: int) -> np.ndarray:
        """The run's start, or if that has been evaluated, a random point that has not."""
        box, job = self._call.jobs.box, self._call.jobs.at(np.array([run]))
        x, seen = box.snap(job.x0[0], np), PointIndex(box.lower.dtype)
        if self._known:
            points = np.vstack([self._known.x, self.cache.asked().x])
            seen.add(points, np.zeros(len(points), bool))
        for draw in range(MOST_DRAWS):
            if seen.find(key_of(x), seen.count) is None:
                break
            x = box.snap(drawn_start(box, np.r_[job.key[0], seen.count, draw]), np)
        return x

    def _probes(self) -> int:
        """How many of the cache's first entries no run will ask for."""
        if not (self._known and self._learns_shape):
            return 0
        succeeded = np.isfinite(self.cache.asked().values).all(axis=1)
        return int(succeeded.argmax()) + 1 if succeeded.any() else self.cache.count

    def _run_with(self, compiled: CompiledCall, checkpoint: Checkpoint | None, spent: np.ndarray | None) -> bool:
        """Works until the runs end or the call is stopped, and says whether `compiled` was of the right shape."""
        monitor, table, open_runs = self._monitor, compiled.table, list[ReplayedRun]()
        table.queue(self._mine)
        opener = RunOpener(compiled, self._probes(), min(self._mine[:1], default=0), spent)
        with monitor.monitoring(table, len(self._mine), compiled.result, checkpoint) as look:
            self._enter_known(compiled)
            self._serve(compiled, opener, open_runs, look)
        if monitor.stop:
            self._finish_calls()
        if compiled.shape != self.cache.columns.shape:
            return False
        if monitor.stop and not open_runs and not table.posts and self.cache.count:
            open_runs += [opener.open(int(run)) for run in table.claim(1)]
        for replayed in open_runs:
            replayed.advance()
            replayed.advance(partly=True)
        return True

    def _serve(
        self, compiled: CompiledCall, opener: RunOpener, open_runs: list[ReplayedRun], look: Callable[[], None]
    ) -> None:
        monitor, simulator, cache = self._monitor, self._simulator, self.cache
        evaluator = simulator.evaluator
        waits: dict[ReplayedRun, list[Query]] = {}
        while not monitor.stop and compiled.shape == cache.columns.shape:
            if simulator.hopeless:
                monitor.stop = Status.NO_FINITE_VALUE
                return
            for replayed in list(open_runs):
                queries = waits[replayed]
                while queries and queries[-1] in cache:
                    queries.pop()
                if not queries:
                    self._advance(replayed, open_runs, waits)
            # Runs that may be stopped share the time. Others start only to keep the workers busy.
            wanted = len(open_runs) < MOST_OPEN_RUNS * monitor.may_stop or len(evaluator.pending) < evaluator.at_once
            if wanted and compiled.table.waiting:
                claimed = compiled.table.claim(1)
                try:
                    open_runs.append(opener.open(int(claimed[0])))
                except KeyboardInterrupt:  # while it was compiling: what it has been given is entered afterwards
                    compiled.table.give_back(claimed)
                    raise
                waits[open_runs[-1]] = []
            elif not evaluator.pending:
                return
            else:
                if cache.count:
                    look()
                if not monitor.stop:
                    simulator.collect(POLL_SECONDS)

    def _advance(
        self, replayed: ReplayedRun, open_runs: list[ReplayedRun], waits: dict[ReplayedRun, list[Query]]
    ) -> None:
        replayed.advance()
        if replayed.done:
            open_runs.remove(replayed)
            del waits[replayed]
            self.cache.release(replayed.paid - {query for queries in waits.values() for query in queries})
        else:
            waits[replayed] = replayed.missing
            self._simulator.submit(replayed.run, waits[replayed])

    def _finish_calls(self) -> None:
        """Calls that have begun are paid for, so they are waited for. After Ctrl-C only those that have ended count."""
        evaluator = self._simulator.evaluator
        evaluator.cancel()
        while evaluator.pending:
            hurried = isinstance(self._monitor.failure, KeyboardInterrupt)
            try:
                self._simulator.collect(0 if hurried else POLL_SECONDS)
                if hurried:
                    return
            except KeyboardInterrupt as error:
                self._monitor.failure = error
            except Exception as error:
                self._monitor.fail(error)
