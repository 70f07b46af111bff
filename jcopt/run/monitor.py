"""Monitors a call from the caller's thread: progress, checkpoints, the user's callback, the clock and Ctrl-C."""

import contextlib
import math
import numbers
import sys
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from jcopt.result import Result
from jcopt.run import cluster
from jcopt.run.checkpoint.file import Checkpoint
from jcopt.run.overlap import current_share
from jcopt.run.run_table import RunTable
from jcopt.status import Status

POLL_SECONDS = 0.1


class Monitor:
    """`stop` says why the call must end early, once it must. With `interruptible` False, Ctrl-C is raised.

    The callback gets a result whenever the `milestone` of the run table has changed: by default, after every report.
    """

    def __init__(
        self,
        time_limit: float | None = None,
        callback: Callable[[Result], object] | None = None,
        progress: bool | None = None,
        interruptible: bool = True,
        milestone: Callable[[RunTable], int] | None = None,
    ) -> None:
        check_seconds("time_limit", time_limit)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the result so far, not {callback!r:.60}")
        self._deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
        self._callback, self._interruptible = callback, interruptible
        self._milestone = milestone or (lambda table: table.posts)
        self._shows = sys.stderr is not None and sys.stderr.isatty() if progress is None else progress
        self.may_stop = time_limit is not None or callback is not None
        self.stop: Status | None = None
        self.failure: BaseException | None = None

    @property
    def is_out_of_time(self) -> bool:
        return time.monotonic() >= self._deadline

    def fail(self, error: BaseException) -> None:
        # If Ctrl-C comes while one of JAX's caches compares keys, JAX raises a ValueError that ends by quoting it.
        if type(error) is ValueError and str(error).rstrip().endswith("\nKeyboardInterrupt:"):
            error = KeyboardInterrupt()
        self.failure, self.stop = self.failure or error, Status.INTERRUPTED

    @contextlib.contextmanager
    def monitoring(
        self, table: RunTable, runs: int, result: Callable[[Status], Result], checkpoint: Checkpoint | None
    ) -> Iterator[Callable[[], None]]:
        """Gives the function to call between pieces of work. Whatever is raised inside stops the call, and is kept."""
        reported = None

        def look() -> None:
            nonlocal reported
            if share := current_share.get():
                share.overlap.raise_if_called_off()
            show()
            if checkpoint:
                checkpoint.save_if_due(table)
            if self._callback and not self.stop and table.posts and (now := self._milestone(table)) != reported:
                reported = now
                if _is_true(self._callback(result(Status.RUNNING))):
                    self.stop = self.stop or Status.STOPPED
            if self.is_out_of_time:
                self.stop = self.stop or Status.TIME_LIMIT

        try:
            with _progress_bar(table, runs) if self._shows else contextlib.nullcontext(lambda: None) as show:
                yield look
                look()
        except BaseException as error:
            self.fail(error)

    def conclude(self, result: Callable[[Status], Result]) -> Result:
        """The final result. An exception is raised as itself, with the result attached."""
        final, error = result(self.stop or Status.INTERRUPTED), self.failure
        if isinstance(error, KeyboardInterrupt) and self._interruptible:
            warnings.warn("interrupted: the result holds the best points found so far", RuntimeWarning, stacklevel=4)
        elif error is not None:
            name = "result" if isinstance(getattr(error, "result", final), Result) else "jcopt_result"
            vars(error)[name] = final
            vars(error).setdefault("__notes__", []).append(f"jcopt: this exception's .{name} holds the results so far")
            raise error
        return final


def wind_up(
    table: RunTable, monitor: Monitor, checkpoint: Checkpoint | None, result: Callable[[Status], Result]
) -> Result:
    """Saves the run table, joins it with those of a cluster's other processes, and returns or raises."""
    if checkpoint:
        checkpoint.save(table)
    if monitor.failure is None or isinstance(monitor.failure, KeyboardInterrupt):
        cluster.gather(table)
    return monitor.conclude(result)


def attached_result(error: BaseException) -> Result | None:
    """The results so far, if a call has attached them to this exception."""
    found = (vars(error).get(name) for name in ("jcopt_result", "result"))
    return next((result for result in found if isinstance(result, Result)), None)


def check_seconds(name: str, value: object) -> None:
    if value is not None and not (isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value) > 0):
        raise ValueError(f"{name} must be a positive number of seconds, not {value!r}")


def _is_true(answer: object) -> bool:
    """Only a boolean counts: a callback that logs or plots may well return something else."""
    boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
    return boolean and bool(np.asarray(answer).all())


@contextlib.contextmanager
def _progress_bar(table: RunTable, runs: int) -> Iterator[Callable[[], None]]:
    from tqdm import tqdm

    layout, due = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}", 0.0

    def show() -> None:
        nonlocal due
        if time.monotonic() < due:
            return
        with table.lock:
            done, partial = int(table.done.sum()), np.flatnonzero(~table.done & (table.ledgers.limit > 0))
            bar.n = done + np.sum(table.ledgers.evaluations[partial] / table.ledgers.limit[partial])
        bar.set_postfix_str(f"{done} of {runs} runs")
        due = time.monotonic() + POLL_SECONDS

    with tqdm(total=runs, bar_format=layout, leave=False) as bar:
        yield show
        due = 0.0
        show()
