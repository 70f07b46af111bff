"""Runs a black box: the runs ask for points, an evaluator calls the functions, and the memory joins the two."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jcopt.modelling.black_box import Columns, Parts, argument, caller, part_names, read_outputs
from jcopt.result import Result
from jcopt.run import cluster
from jcopt.run.call import Call
from jcopt.run.checkpoint import Checkpoint
from jcopt.run.dialogue import Dialogue, Stage
from jcopt.run.driver import wind_up
from jcopt.run.evaluators import evaluator_for
from jcopt.run.memory import Memory, key_of
from jcopt.run.watch import POLL_SECONDS, Watch

MOST_OPEN_RUNS = 64  # when runs share the time


class Simulations:
    def __init__(
        self, call: Call, watch: Watch, workers: Any = None, threads: int | None = None, path: Any = None
    ) -> None:
        self._call, self._watch, self._functions, self._path = call, watch, call.problem._functions, path
        self._mine = cluster.my_runs(call.jobs.count)
        self._evaluator = evaluator_for(caller(self._functions, call.jobs.args(0)), workers, threads)
        self.memory = Memory(Columns(self._functions), call.jobs.box.lower, self._evaluator.workers)
        self._submitted: set[tuple[int, bytes]] = set()

    def run(self) -> Result:
        call, watch = self._call, self._watch
        with contextlib.closing(self._evaluator):
            checkpoint = None if self._path is None else Checkpoint(self._path, call, None, self.memory)
            if checkpoint:
                checkpoint.confirm(self._evaluate_again)
            self._probe()
            stage = Stage(call, self.memory)
            if checkpoint:
                checkpoint.confirm_model(stage.model)
                checkpoint.restore(stage.board, stage.programs.idle)
            # If the first points failed, the number of constraints is learnt late, and the runs replay.
            while not self._converse(stage, checkpoint):
                stage = Stage(call, self.memory)
        return wind_up(stage.board, watch, checkpoint, functools.partial(call.result, stage.board, stage.function))

    def _probe(self) -> None:
        """Evaluates the first run's first point, which tells the number of constraints."""
        if None not in self.memory.columns.sizes or self.memory.known or not len(self._mine):
            return
        jobs = self._call.jobs
        try:
            self._submit(jobs.row_of(self._mine[0]), [key_of(jobs.box.snap(jobs.at(self._mine[:1]).x0[0], np))])
            self._collect(None)
        except BaseException as error:
            self._watch.fail(error)

    def _converse(self, stage: Stage, checkpoint: Checkpoint | None) -> bool:
        """Works until the runs end or the call is stopped, and says whether `stage` was of the right shape."""
        watch, board, dialogues = self._watch, stage.board, list[Dialogue]()
        board.queue(self._mine)
        result = functools.partial(self._call.result, board, stage.function)
        with watch.watching(board, len(self._mine), result, checkpoint) as look:
            self._take_turns(stage, dialogues, look)
        if watch.stop:
            self._finish_calls()
        if stage.sizes != self.memory.columns.sizes:
            return False
        if watch.stop and not dialogues and not board.posts and any(self.memory.known.values()):
            dialogues += [Dialogue(stage, run) for run in board.claim(1)]
        for dialogue in dialogues:
            dialogue.advance()
            dialogue.advance(partly=True)
        return True

    def _take_turns(self, stage: Stage, dialogues: list[Dialogue], look: Callable[[], None]) -> None:
        watch, evaluator = self._watch, self._evaluator
        waits: dict[Dialogue, list[bytes]] = {}
        while not watch.stop and stage.sizes == self.memory.columns.sizes:
            for dialogue in list(dialogues):
                keys, known = waits[dialogue], self.memory.known[dialogue.row]
                while keys and keys[-1] in known:
                    keys.pop()
                if not keys:
                    self._advance(dialogue, dialogues, waits)
            # Runs that may be stopped share the time. Others start only to keep the workers busy.
            wanted = len(dialogues) < MOST_OPEN_RUNS * watch.may_stop or len(evaluator.pending) < evaluator.at_once
            if wanted and len(claimed := stage.board.claim(1)):
                dialogues.append(Dialogue(stage, claimed[0]))
                waits[dialogues[-1]] = []
            elif not evaluator.pending:
                return
            else:
                if any(self.memory.known.values()):
                    look()
                if not watch.stop:
                    self._collect(POLL_SECONDS)

    def _advance(self, dialogue: Dialogue, dialogues: list[Dialogue], waits: dict[Dialogue, list[bytes]]) -> None:
        dialogue.advance()
        if dialogue.done:
            dialogues.remove(dialogue)
            del waits[dialogue]
            self.memory.release(dialogue.row, dialogue.paid.keys() - {key for keys in waits.values() for key in keys})
        else:
            waits[dialogue] = dialogue.missing
            self._submit(dialogue.row, waits[dialogue])

    def _submit(self, row: int, keys: list[bytes]) -> None:
        keys = [key for key in keys if (row, key) not in self._submitted]
        self._submitted.update((row, key) for key in keys)
        x, swept = self.memory.points(keys), self._call.jobs.swept is not None
        pieces = min(len(x), self._evaluator.workers) if self._functions.vectorized else len(x)
        for stack in np.array_split(x, pieces) if keys else ():
            own_args = [self._call.jobs.args(row)] if swept else []
            self._evaluator.submit((row, stack), argument(self._functions, stack), *own_args)

    def _collect(self, seconds: float | None) -> None:
        self._evaluator.collect(self._keep, seconds)

    def _keep(self, tag: tuple[int, np.ndarray], returned: Any) -> None:
        row, stack = tag
        for x, parts in zip(stack, self._parts(stack, returned), strict=True):
            self.memory.add(row, x, parts)
            self._submitted.discard((row, key_of(x)))

    def _parts(self, stack: np.ndarray, returned: Any) -> list[Parts]:
        if returned is None:  # its worker died
            return [[None] * len(part_names(self._functions)) for _ in stack]
        return read_outputs(self._functions, self.memory.columns.reader, stack, returned)

    def _finish_calls(self) -> None:
        """Calls that have begun are paid for, so they are waited for. After Ctrl-C only those that have ended count."""
        self._evaluator.cancel()
        while self._evaluator.pending:
            hurried = isinstance(self._watch.failure, KeyboardInterrupt)
            try:
                self._collect(0 if hurried else POLL_SECONDS)
                if hurried:
                    return
            except KeyboardInterrupt as error:
                self._watch.failure = error
            except Exception as error:
                self._watch.fail(error)

    def _evaluate_again(self, row: int, x: np.ndarray) -> np.ndarray:
        self._submit(row, [key_of(x)])
        self._submitted.clear()
        answers: list[Any] = []
        self._evaluator.collect(lambda _, returned: answers.append(returned), None)
        (parts,), columns = self._parts(x[None], *answers), self.memory.columns
        if not self.memory.known:  # a checkpoint of format 1 has no memory
            columns.learn(parts)
        try:
            return columns.row(parts)
        except ValueError:  # another number of constraints
            return np.zeros(0)
