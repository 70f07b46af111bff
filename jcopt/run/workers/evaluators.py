"""Where a black box is called: on the caller's thread, or by an executor."""

import collections
import concurrent.futures
import pickle
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

from jcopt.primitives.limits import MAX_WORKERS, whole_number
from jcopt.run.workers.failures import Failure

UNKNOWN_WORKERS = 8  # assumed of an executor that does not tell
Keep = Callable[[Any, Any], None]  # takes a call's tag, and what it returned or its `Failure`


class InTurn:
    """Calls `function` on the caller's thread, once for each `collect`."""

    workers = at_once = 1
    forgiving = False  # whether an exception only makes its point a failure

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function
        self.pending: Any = collections.deque()

    def submit(self, tag: object, *arguments: object) -> None:
        self.pending.append((tag, arguments))

    def collect(self, keep: Keep, seconds: float | None) -> None:
        """Hands over the calls that have ended. One that raised does so here, after the others are kept."""
        tag, arguments = self.pending.popleft()
        try:
            returned = self._function(*arguments)
        except BaseException as error:
            returned = self.failure(error)
        keep(tag, returned)

    def failure(self, error: BaseException) -> Failure:
        """Raises the `error` unless it is to be forgiven. An executor that is broken can evaluate nothing more."""
        fatal = isinstance(error, concurrent.futures.BrokenExecutor | concurrent.futures.CancelledError)
        if not self.forgiving or fatal or not isinstance(error, Exception | SystemExit):
            raise error
        return Failure.of(error)

    def cancel(self) -> None:
        """Drops the calls that have not begun."""
        self.pending.clear()

    def close(self) -> None:
        pass


class ByExecutor(InTurn):
    """It makes `at_once` calls at a time, and algorithms size their requests for `workers`.

    `function` answers as a `remote.Receiver` does.
    """

    def __init__(
        self, executor: Executor, function: Callable[..., object], at_once: int, workers: int, owned: bool
    ) -> None:
        self._executor, self._function, self._owned = executor, function, owned
        self.at_once, self.workers = at_once, workers
        self.pending = {}
        self._options: dict[str, object] = {}
        self._warned: set[str] = set()

    def submit(self, tag: object, *arguments: object) -> None:
        self.pending[self._executor.submit(self._function, *arguments, **self._options)] = tag

    def collect(self, keep: Keep, seconds: float | None) -> None:
        ended, _ = concurrent.futures.wait(self.pending, seconds, concurrent.futures.FIRST_COMPLETED)
        for future in sorted(ended, key=_has_raised):
            tag = self.pending.pop(future)
            if (raised := future.exception()) is not None:
                keep(tag, self.failure(raised))
                continue
            if (answer := future.result()) is None:  # it was called off
                continue
            returned, error, doubts = answer
            if error is None:
                keep(tag, returned)
            for doubt in sorted(set(doubts) - self._warned):
                self._warned.add(doubt)
                warnings.warn(doubt, RuntimeWarning, stacklevel=1)
            if error is not None:
                keep(tag, self.failure(pickle.loads(error)))

    def cancel(self) -> None:
        self.pending = {future: tag for future, tag in self.pending.items() if not future.cancel()}

    def close(self) -> None:
        ByExecutor.cancel(self)
        if self._owned:
            self._executor.shutdown(wait=False)


class ByDask(ByExecutor):
    """Dask lets a call that has begun be cancelled, and drops its result. So each call asks whether it is wanted."""

    def __init__(self, executor: Executor, client: Any, function: Callable[..., object]) -> None:
        import distributed

        self._client = client
        self._called_off = distributed.Event(f"jcopt-{uuid.uuid4().hex}", client)
        count = sum(client.nthreads().values()) or UNKNOWN_WORKERS
        event = self._called_off

        def guarded(*arguments: object) -> object:  # a local function travels by value
            return None if event.is_set() else function(*arguments)

        super().__init__(executor, guarded, count, count, owned=False)
        self._options = {"pure": False}  # or it gives equal calls one result, as if there were no noise

    def cancel(self) -> None:
        self._called_off.set()
        if not self._client.nthreads():  # with no worker, nothing would ever answer
            super().cancel()


class Policy(NamedTuple):
    """How a black box is to be called."""

    workers: int | Executor | None = None
    threads: int | None = None
    timeout: float | None = None
    forgiving: bool = False


def evaluator_for(function: Callable[..., object], policy: Policy) -> InTurn:
    evaluator = _evaluator(function, *policy)
    evaluator.forgiving = policy.forgiving
    return evaluator


def _evaluator(
    function: Callable[..., object], workers: Any, threads: int | None, timeout: float | None, forgiving: bool
) -> InTurn:
    if hasattr(workers, "get_executor"):
        raise TypeError("workers must be an Executor: for a Dask client, pass client.get_executor()")
    if not hasattr(workers, "submit") and workers is not None:
        if callable(workers) or isinstance(workers, str):
            raise TypeError(
                f"workers must be a number of processes or a concurrent.futures.Executor, not {workers!r:.60}"
            )
        workers = whole_number("workers", workers, 1, MAX_WORKERS)
    if timeout and hasattr(workers, "submit"):
        raise ValueError(
            "timeout needs jcopt's own processes, since an executor's calls cannot be ended: give workers as a "
            'number, or let the function time itself and pass errors="fail"'
        )
    if workers in (None, 1) and threads in (None, 1) and not timeout:
        return InTurn(function)
    from jcopt.run.workers.parcels import Portable  # only now, since most calls never need to load cloudpickle
    from jcopt.run.workers.processes import Processes

    # The number of cores never changes a result, so algorithms are not told it.
    at_once = (threads or 1) if workers in (None, 1) else workers
    if workers in (None, 1) and not timeout:
        return ByExecutor(concurrent.futures.ThreadPoolExecutor(at_once), Portable(function), at_once, 1, owned=True)
    if isinstance(at_once, int):
        processes = Processes(function, at_once, timeout, forgiving)
        return ByExecutor(processes, processes.call, at_once, workers or 1, owned=True)
    # `Executor` has no public way to ask these, so they are read where the standard library's and Dask's keep them.
    client, count, initializer = (getattr(workers, name, None) for name in ("_client", "_max_workers", "_initializer"))
    portable = Portable(function, initialised=initializer is not None)
    if hasattr(client, "nthreads"):
        return ByDask(workers, client, portable)
    count = count if isinstance(count, int) else UNKNOWN_WORKERS
    return ByExecutor(workers, portable, count, count, owned=False)


def _has_raised(future: concurrent.futures.Future) -> bool:
    return future.cancelled() or future.exception() is not None or bool(future.result() and future.result()[1])
