"""The threads that work on one call. Only as many are woken as the work repays."""

import concurrent.futures
import contextvars
import functools
import os
import threading
from collections.abc import Callable

from jcopt.primitives.limits import MAX_WORKERS
from jcopt.run.batch.worker import Worker
from jcopt.run.monitor import POLL_SECONDS, Monitor
from jcopt.xla.settings import own_settings

GRACE_SECONDS = 2.0  # how long Ctrl-C waits for segments under way


class Crew:
    """`hire` makes the worker of a number, and `wanted` says how many there should be, given how many there are."""

    def __init__(
        self, hire: Callable[[int, list[float]], Worker], wanted: Callable[[int], int], monitor: Monitor, x64: bool
    ) -> None:
        self._hire, self._wanted, self._monitor, self._x64 = hire, wanted, monitor, x64
        self._due = [0.0]  # for each worker, when it expects to end its segment
        self._helpers: list[concurrent.futures.Future[None]] = []
        self._lock = threading.Lock()

    def work(self, look: Callable[[], None]) -> None:
        """As the first worker, on the caller's thread, which has a `look` now and then."""
        self._work(0, look)
        while not self._have_ended(POLL_SECONDS):
            look()

    def wind_up(self, hurried: bool) -> None:
        """After a stop."""
        self._have_ended(GRACE_SECONDS if hurried else None)

    def _work(self, number: int, between: Callable[[], None]) -> None:
        worker, more = self._hire(number, self._due), True
        while more and not self._monitor.stop:
            self._wake()
            with own_settings(self._x64):
                more = worker.work()
            between()

    def _wake(self) -> None:
        with self._lock:
            numbers = range(len(self._due), self._wanted(len(self._due)))
            self._due += [0.0] * len(numbers)
            for number in numbers:
                self._helpers.append(_threads(os.getpid()).submit(contextvars.copy_context().run, self._help, number))

    def _help(self, number: int) -> None:
        try:
            self._work(number, lambda: None)
        except BaseException as error:
            self._monitor.fail(error)

    def _have_ended(self, seconds: float | None) -> bool:
        """A helper that has not begun by now would find nothing to do."""
        if working := [helper for helper in self._helpers[:] if not (helper.done() or helper.cancel())]:
            concurrent.futures.wait(working, seconds)
        return all(helper.done() for helper in self._helpers[:])


@functools.cache
def _threads(process: int) -> concurrent.futures.ThreadPoolExecutor:
    """They are kept between calls, since a new thread takes milliseconds to reach a core of its own."""
    return concurrent.futures.ThreadPoolExecutor(MAX_WORKERS, "jcopt")
