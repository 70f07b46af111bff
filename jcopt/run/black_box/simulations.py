"""Runs a black box: the runs ask for points, an evaluator calls the functions, and the cache joins the two."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jcopt.modelling.black_box import Columns, Parts, argument, caller, part_names, read_outputs
from jcopt.problem import definition_of
from jcopt.result import Result
from jcopt.run import cluster
from jcopt.run.black_box.evaluation_cache import EvaluationCache, key_of
from jcopt.run.black_box.evaluators import evaluator_for
from jcopt.run.black_box.replay import ReplayedRun, Replayer
from jcopt.run.call import Call
from jcopt.run.checkpoint.file import Checkpoint
from jcopt.run.monitor import POLL_SECONDS, Monitor, wind_up

MOST_OPEN_RUNS = 64  # when runs share the time


class Simulations:
    def __init__(
        self, call: Call, monitor: Monitor, workers: Any = None, threads: int | None = None, path: Any = None
    ) -> None:
        self._call = call
        self._monitor = monitor
        self._functions = definition_of(call.problem).functions
        self._path = path
        self._mine = cluster.my_runs(call.jobs.count)
        self._evaluator = evaluator_for(caller(self._functions, call.jobs.args(0)), workers, threads)
        self.cache = EvaluationCache(Columns(self._functions), call.jobs.box.lower, self._evaluator.workers)
        self._submitted: set[tuple[int, bytes]] = set()

    def run(self) -> Result:
        call, monitor = self._call, self._monitor
        with contextlib.closing(self._evaluator):
            checkpoint = None if self._path is None else Checkpoint(self._path, call, None, self.cache)
            if checkpoint:
                checkpoint.confirm(self._evaluate_again)
            self._probe()
            replayer = Replayer(call, self.cache)
            if checkpoint:
                checkpoint.confirm_model(replayer.model)
                checkpoint.restore(replayer.table, replayer.programs.idle)
            # If the first points failed, the number of constraints is learnt late, and the runs replay.
            while not self._run_with(replayer, checkpoint):
                replayer = Replayer(call, self.cache)
        return wind_up(
            replayer.table, monitor, checkpoint, functools.partial(call.result, replayer.table, replayer.function)
        )

    def _probe(self) -> None:
        """Evaluates the first run's first point, which tells the number of constraints."""
        if None not in self.cache.columns.sizes or self.cache.known or not len(self._mine):
            return
        jobs = self._call.jobs
        try:
            self._submit(jobs.row_of(self._mine[0]), [key_of(jobs.box.snap(jobs.at(self._mine[:1]).x0[0], np))])
            self._collect(None)
        except BaseException as error:
            self._monitor.fail(error)

    def _run_with(self, replayer: Replayer, checkpoint: Checkpoint | None) -> bool:
        """Works until the runs end or the call is stopped, and says whether `replayer` was of the right shape."""
        monitor, table, open_runs = self._monitor, replayer.table, list[ReplayedRun]()
        table.queue(self._mine)
        result = functools.partial(self._call.result, table, replayer.function)
        with monitor.monitoring(table, len(self._mine), result, checkpoint) as look:
            self._serve(replayer, open_runs, look)
        if monitor.stop:
            self._finish_calls()
        if replayer.sizes != self.cache.columns.sizes:
            return False
        if monitor.stop and not open_runs and not table.posts and any(self.cache.known.values()):
            open_runs += [ReplayedRun(replayer, run) for run in table.claim(1)]
        for replayed in open_runs:
            replayed.advance()
            replayed.advance(partly=True)
        return True

    def _serve(self, replayer: Replayer, open_runs: list[ReplayedRun], look: Callable[[], None]) -> None:
        monitor, evaluator = self._monitor, self._evaluator
        waits: dict[ReplayedRun, list[bytes]] = {}
        while not monitor.stop and replayer.sizes == self.cache.columns.sizes:
            for replayed in list(open_runs):
                keys, known = waits[replayed], self.cache.known[replayed.row]
                while keys and keys[-1] in known:
                    keys.pop()
                if not keys:
                    self._advance(replayed, open_runs, waits)
            # Runs that may be stopped share the time. Others start only to keep the workers busy.
            wanted = len(open_runs) < MOST_OPEN_RUNS * monitor.may_stop or len(evaluator.pending) < evaluator.at_once
            if wanted and len(claimed := replayer.table.claim(1)):
                open_runs.append(ReplayedRun(replayer, claimed[0]))
                waits[open_runs[-1]] = []
            elif not evaluator.pending:
                return
            else:
                if any(self.cache.known.values()):
                    look()
                if not monitor.stop:
                    self._collect(POLL_SECONDS)

    def _advance(
        self, replayed: ReplayedRun, open_runs: list[ReplayedRun], waits: dict[ReplayedRun, list[bytes]]
    ) -> None:
        replayed.advance()
        if replayed.done:
            open_runs.remove(replayed)
            del waits[replayed]
            self.cache.release(replayed.row, replayed.paid.keys() - {key for keys in waits.values() for key in keys})
        else:
            waits[replayed] = replayed.missing
            self._submit(replayed.row, waits[replayed])

    def _submit(self, row: int, keys: list[bytes]) -> None:
        keys = [key for key in keys if (row, key) not in self._submitted]
        self._submitted.update((row, key) for key in keys)
        x, swept = self.cache.points(keys), self._call.jobs.swept is not None
        pieces = min(len(x), self._evaluator.workers) if self._functions.vectorized else len(x)
        for stack in np.array_split(x, pieces) if keys else ():
            own_args = [self._call.jobs.args(row)] if swept else []
            self._evaluator.submit((row, stack), argument(self._functions, stack), *own_args)

    def _collect(self, seconds: float | None) -> None:
        self._evaluator.collect(self._keep, seconds)

    def _keep(self, tag: tuple[int, np.ndarray], returned: Any) -> None:
        row, stack = tag
        for x, parts in zip(stack, self._parts(stack, returned), strict=True):
            self.cache.add(row, x, parts)
            self._submitted.discard((row, key_of(x)))

    def _parts(self, stack: np.ndarray, returned: Any) -> list[Parts]:
        if returned is None:  # its worker died
            return [[None] * len(part_names(self._functions)) for _ in stack]
        return read_outputs(self._functions, self.cache.columns.reader, stack, returned)

    def _finish_calls(self) -> None:
        """Calls that have begun are paid for, so they are waited for. After Ctrl-C only those that have ended count."""
        self._evaluator.cancel()
        while self._evaluator.pending:
            hurried = isinstance(self._monitor.failure, KeyboardInterrupt)
            try:
                self._collect(0 if hurried else POLL_SECONDS)
                if hurried:
                    return
            except KeyboardInterrupt as error:
                self._monitor.failure = error
            except Exception as error:
                self._monitor.fail(error)

    def _evaluate_again(self, row: int, x: np.ndarray) -> np.ndarray:
        self._submit(row, [key_of(x)])
        self._submitted.clear()
        answers: list[Any] = []
        self._evaluator.collect(lambda _, returned: answers.append(returned), None)
        (parts,), columns = self._parts(x[None], *answers), self.cache.columns
        if not self.cache.known:  # a checkpoint of format 1 holds no evaluations
            columns.learn(parts)
        try:
            return columns.row(parts)
        except ValueError:  # another number of constraints
            return np.zeros(0)
