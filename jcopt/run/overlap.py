"""Makes many calls of `minimize` side by side, so that one compiles while another runs.

Each call has a thread and one core, and may take the cores that no other needs. That decides only who runs what, and
has no effect on results.
"""

import concurrent.futures
import contextlib
import contextvars
import dataclasses
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from typing import Self, TypeVar

import jax

from jcopt.xla.compiling.executables import available_cores

MOST_AT_ONCE = 8  # each may hold a compiler's memory, and Python traces for only one at a time
GRACE_SECONDS = 0.5  # how long an early end waits for the work under way, which may be saving its result
LONGEST_WAIT = 0.1  # on Windows, Ctrl-C does not end a wait
THREAD_NAME = "jcopt-overlap"
T = TypeVar("T")


@dataclasses.dataclass(eq=False)
class Share:
    """The cores of one piece of work."""

    overlap: "Overlap"
    cores: int = 1


current_share = contextvars.ContextVar[Share | None]("current_share", default=None)


class Overlap:
    """Begins work in the order of its submission. Leaving the `with` block calls off whatever has not ended."""

    def __init__(self, cores: int | None = None) -> None:
        self._cores = min(cores or available_cores(), available_cores())
        # The processes of a cluster must make their calls in one order.
        self._at_once = 1 if jax.process_count() > 1 else min(self._cores, MOST_AT_ONCE)
        self._threads = concurrent.futures.ThreadPoolExecutor(self._at_once, THREAD_NAME)
        self._changed = threading.Condition()
        self._under_way: list[Share] = []
        self._waiting = 0
        self._is_paused = self._is_called_off = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """A compiler cannot be stopped, so its thread may outlast the block."""
        with self._changed:
            self._is_called_off = True
            self._changed.notify_all()
            has_ended = self._changed.wait_for(lambda: not self._under_way, GRACE_SECONDS)
        self._threads.shutdown(wait=has_ended, cancel_futures=True)

    def submit(self, work: Callable[[], T]) -> Future[T]:
        with self._changed:
            self._waiting += 1
        return self._threads.submit(contextvars.copy_context().run, self._do, work)

    @contextlib.contextmanager
    def alone(self) -> Iterator[None]:
        """For a block that measures time: the work under way ends first, and no more begins."""
        try:
            with self._changed:
                self._is_paused = True
                while self._under_way:
                    self._changed.wait(LONGEST_WAIT)
            yield
        finally:
            with self._changed:
                self._is_paused = False
                self._changed.notify_all()

    def grant(self, share: Share, wanted: int) -> int:
        """How many of the `wanted` cores the work may use, from now until it ends."""
        with self._changed:
            about_to_begin = 0 if self._is_paused else min(self._waiting, self._at_once - len(self._under_way))
            spare = self._cores - about_to_begin - sum(each.cores for each in self._under_way)
            share.cores += max(0, min(spare, wanted - share.cores))
            return min(wanted, share.cores)

    def raise_if_called_off(self) -> None:
        if self._is_called_off:
            raise CancelledError

    def _do(self, work: Callable[[], T]) -> T:
        current_share.set(share := Share(self))
        with self._changed:
            self._changed.wait_for(lambda: self._is_called_off or not self._is_paused)
            self.raise_if_called_off()
            self._waiting -= 1
            self._under_way.append(share)
        try:
            return work()
        finally:
            with self._changed:
                self._under_way.remove(share)
                self._changed.notify_all()


def outcome_of(work: Future[T]) -> T:
    while not work.done():
        concurrent.futures.wait([work], LONGEST_WAIT)
    return work.result()


def is_lingering() -> bool:
    """Whether work that was called off has yet to end."""
    return any(thread.name.startswith(THREAD_NAME) for thread in threading.enumerate())
