"""The runs of one call: which wait, which are under way, and where each stands. Workers share it."""

import threading
from collections.abc import Callable

import numpy as np

from jcopt.core.budget import Ledger
from jcopt.engine.lanes import Packed
from jcopt.engine.loop import Report
from jcopt.engine.paused_runs import PausedRuns
from jcopt.engine.programs import Outcome
from jcopt.engine.run_form import HISTORY, RunForm
from jcopt.primitives.limits import MAX_RESULT_BYTES
from jcopt.xla.arrays import PyTree


class RunTable:
    """`ledgers` and `report` are views of the `accounts`, which have a row for each run, as the history has."""

    def __init__(self, form: RunForm, runs: int, history_rows: int) -> None:
        row = form.state_shapes[HISTORY] if history_rows else None
        history_bytes = history_rows * row.shape[1] * row.dtype.itemsize if row else 0
        if (size := (form.account_bytes + history_bytes) * runs) > MAX_RESULT_BYTES:
            raise ValueError(
                f"the results of {runs:,} runs need {size / 2**30:.0f} GiB, past the limit of "
                f"{MAX_RESULT_BYTES // 2**30} GiB: use fewer seeds or a shorter history"
            )
        self.accounts = {name: row.repeat(runs, axis=0) for name, row in form.blank_account.items()}
        self.ledgers: Ledger
        self.report: Report
        self.ledgers, self.report, _ = form.account.views(self.accounts)
        if row:
            self.ledgers = self.ledgers._replace(history=np.zeros((runs, history_rows, row.shape[1]), row.dtype))
        self.done = np.zeros(runs, bool)
        self.paused = PausedRuns(runs)  # a black box's run keeps its own state
        self.posts = 0
        self.lock = threading.Lock()
        self._queue, self._claimed = np.zeros(0, int), 0

    def queue(self, mine: np.ndarray) -> None:
        """Lines up those of the runs `mine` that are not done."""
        self._queue, self._claimed = mine[~self.done[mine]], 0

    def reopen(self, runs: np.ndarray) -> None:
        """Has these runs start again. Their rows stand until they report."""
        self.done[runs] = False

    @property
    def waiting(self) -> int:
        return len(self._queue) - self._claimed

    def claim(self, count: int, row_length: int = 0, beside: int = -1) -> np.ndarray:
        """Up to `count` runs.

        With a `row_length` they are all from one row of the sweep: that of the run `beside`, if there is one.
        """
        with self.lock:
            claimed = self._queue[self._claimed : self._claimed + count].copy()
            if row_length and len(claimed):
                row = (claimed[0] if beside < 0 else beside) // row_length
                claimed = claimed[np.logical_and.accumulate(claimed // row_length == row)]
            self._claimed += len(claimed)
            return claimed

    def give_back(self, runs: np.ndarray) -> None:
        with self.lock:
            self._claimed -= len(runs)
            self._queue[self._claimed : self._claimed + len(runs)] = np.sort(runs)

    def post(self, held: np.ndarray, outcome: Outcome) -> None:
        """Records the runs `held` by some lanes (-1 for none)."""
        self._record(self._write, held, outcome)

    def post_replayed(self, run: int, packed: Packed, finished: bool) -> None:
        self._record(self._write_replayed, run, packed, finished)

    def _record(self, write: Callable[..., None], *arguments: PyTree) -> None:
        with self.lock:
            try:
                write(*arguments)
            except KeyboardInterrupt:  # half a row would pair one point with another's values
                write(*arguments)
                raise
            finally:
                self.posts += 1

    def _write_replayed(self, run: int, packed: Packed, finished: bool) -> None:
        for name, column in self.accounts.items():
            column[run] = packed.account[name]
        if (history := self.ledgers.history) is not None:
            history[run] = np.asarray(packed.state[HISTORY])[: history.shape[1]]
        self.done[run] = finished

    def _write(self, held: np.ndarray, outcome: Outcome) -> None:
        (lanes,) = (held >= 0).nonzero()
        places = held[lanes]
        for name, column in self.accounts.items():
            column[places] = outcome.account[name].take(lanes, axis=0)
        if (history := self.ledgers.history) is not None:
            history[places] = np.asarray(outcome.runs.state[HISTORY])[lanes, : history.shape[1]]
        self.done[places] = ended = outcome.ended[lanes]
        self.paused.update(places, lanes, outcome.runs, ended)
