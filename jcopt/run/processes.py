"""Worker processes for a black box. Each has an executor of its own, so that one's death costs only its own call."""

import concurrent.futures
import contextlib
import functools
import pickle
import queue
import sys
import warnings
from collections.abc import Callable
from typing import Any

from jcopt.modelling.identity import describe

MOST_DEATHS_BEFORE_A_RESULT = 20


class Portable:
    """A function that plain `pickle` can send, even a closure. It arrives as the function itself."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._pickled,)

    @functools.cached_property
    def _pickled(self) -> bytes:
        return _pickled(self._function)


class Processes(concurrent.futures.ThreadPoolExecutor):
    """Threads that each hand `call` to a process. A call whose process dies returns None."""

    def __init__(self, function: Callable[..., Any], count: int) -> None:
        super().__init__(count, thread_name_prefix="jcopt")
        self._function, self._deaths, self._results, self._closed = _with_todays_globals(function), 0, 0, False
        self._all: list[Any] = []
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for _ in range(count):
            self._idle.put(self._start())

    def call(self, *arguments: Any) -> Any:
        from loky import BrokenProcessPool

        process, ready = worker = self._idle.get()
        try:
            ready.result()
            returned = process.submit(_in_the_worker()[1], *arguments).result()
        except BrokenProcessPool as error:
            self._deaths += 1
            if self._closed or ready.exception() or (self._deaths >= MOST_DEATHS_BEFORE_A_RESULT and not self._results):
                raise
            worker, cause = self._start(), str(error).partition(".")[0]
            warnings.warn(f"a worker died, and its point counts as failed: {cause}", RuntimeWarning, stacklevel=1)
            return None
        finally:
            self._idle.put(worker)
        self._results += 1
        return returned

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._closed = True
        busy = self._idle.qsize() < self._max_workers
        super().shutdown(wait=False, cancel_futures=True)
        for process in self._all:
            process.shutdown(wait=False, kill_workers=busy)

    def _start(self) -> tuple[Any, Any]:
        from loky import ProcessPoolExecutor

        self._all.append(process := ProcessPoolExecutor(1))
        return process, process.submit(_in_the_worker()[0], self._function)


def _in_the_worker() -> tuple[Callable[..., Any], Callable[..., Any]]:
    """To keep the function, and to call it. Local functions travel by value, so the worker imports none of jcopt."""

    def keep(function: bytes) -> None:
        vars(sys.modules["__main__"])["_black_box"] = pickle.loads(function)

    def call(*arguments: Any) -> Any:
        return vars(sys.modules["__main__"])["_black_box"](*arguments)

    return keep, call


def _with_todays_globals(function: Callable[..., Any]) -> bytes:
    """A worker that imported the user's modules would miss what has been set in them since, so they go by value."""
    import cloudpickle

    names = {each.__module__ for each in describe(function=function).functions}
    names = (names & sys.modules.keys()) - {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    with contextlib.ExitStack() as registered, contextlib.suppress(TypeError):
        for module in map(sys.modules.__getitem__, names):
            cloudpickle.register_pickle_by_value(module)
            registered.callback(cloudpickle.unregister_pickle_by_value, module)
        return _pickled(function)
    return _pickled(function)  # such a module holds something like a loaded library, which each worker makes anew


def _pickled(function: Callable[..., Any]) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(function)
    except Exception as error:
        raise TypeError(
            f"the black box or its args cannot be sent to another process ({error}): open files, locks and "
            "connections inside the function, or pass a ThreadPoolExecutor as workers"
        ) from error
