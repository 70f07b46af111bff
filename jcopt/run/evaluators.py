"""Where a black box is called: on the caller's thread, or by an executor."""

import collections
import concurrent.futures
from collections.abc import Callable, Iterator
from typing import Any

from jcopt.primitives.limits import MAX_WORKERS, whole_number
from jcopt.run.processes import Portable, Processes

UNKNOWN_WORKERS = 8  # assumed of an executor that does not tell


class InTurn:
    """Calls `function` on the caller's thread, once for each `collect`."""

    workers = at_once = 1

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.pending: Any = collections.deque()

    def submit(self, tag: Any, *arguments: Any) -> None:
        self.pending.append((tag, arguments))

    def collect(self, seconds: float | None) -> Iterator[tuple[Any, Any]]:
        """The tags and results of calls that have ended. One that raised does so here, after the others are given."""
        tag, arguments = self.pending.popleft()
        yield tag, self._function(*arguments)

    def cancel(self) -> None:
        """Drops the calls that have not begun."""
        self.pending.clear()

    def close(self) -> None:
        pass


class ByExecutor(InTurn):
    """It makes `at_once` calls at a time, and algorithms size their requests for `workers`."""

    def __init__(self, executor: Any, function: Callable[..., Any], at_once: int, workers: int, owned: bool) -> None:
        self._executor, self._function, self._owned, self.at_once, self.workers = (
            executor,
            function,
            owned,
            at_once,
            workers,
        )
        self.pending = {}

    def submit(self, tag: Any, *arguments: Any) -> None:
        self.pending[self._executor.submit(self._function, *arguments)] = tag

    def collect(self, seconds: float | None) -> Iterator[tuple[Any, Any]]:
        ended, _ = concurrent.futures.wait(self.pending, seconds, concurrent.futures.FIRST_COMPLETED)
        for future in sorted(ended, key=lambda future: future.cancelled() or future.exception() is not None):
            tag = self.pending.pop(future)
            yield tag, future.result()

    def cancel(self) -> None:
        self.pending = {future: tag for future, tag in self.pending.items() if not future.cancel()}

    def close(self) -> None:
        self.cancel()
        if self._owned:
            self._executor.shutdown(wait=False)


def evaluator_for(function: Callable[..., Any], workers: Any, threads: int | None) -> InTurn:
    if hasattr(workers, "submit"):
        count = _size(workers)
        return ByExecutor(workers, Portable(function), count, count, owned=False)
    if workers is not None and (callable(workers) or isinstance(workers, str)):
        raise TypeError(f"workers must be a number of processes or a concurrent.futures.Executor, not {workers!r:.60}")
    if workers is not None and (count := whole_number("workers", workers, 1, MAX_WORKERS)) > 1:
        processes = Processes(function, count)
        return ByExecutor(processes, processes.call, count, count, owned=True)
    if threads and threads > 1:  # the number of cores never changes a result, so algorithms are not told it
        return ByExecutor(concurrent.futures.ThreadPoolExecutor(threads), function, threads, 1, owned=True)
    return InTurn(function)


def _size(executor: Any) -> int:
    """`Executor` has no public way to ask, so this looks where the standard library's and Dask's keep it."""
    if hasattr(executor, "get_executor"):
        raise TypeError("workers must be an Executor: for a Dask client, pass client.get_executor()")
    if hasattr(client := getattr(executor, "_client", None), "nthreads"):
        return sum(client.nthreads().values()) or UNKNOWN_WORKERS  # type: ignore[union-attr]
    count = getattr(executor, "_max_workers", None)
    return count if isinstance(count, int) else UNKNOWN_WORKERS
