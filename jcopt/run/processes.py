"""Worker processes for a black box. Each has a pipe of its own, so that one's death costs only its own call."""

import concurrent.futures
import contextlib
import functools
import pickle
import queue
import sys
import traceback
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
        self._all: list[_Process] = []
        self._idle: queue.SimpleQueue[_Process] = queue.SimpleQueue()
        for _ in range(count):
            self._idle.put(self._start())

    def call(self, *arguments: Any) -> Any:
        process = self._idle.get()
        try:
            returned, error = process.call(self._function, arguments)
        except (EOFError, ConnectionError):
            self._deaths += 1
            cause = f"a worker died with the exit code {process.exit_code()}"
            if self._closed or (self._deaths >= MOST_DEATHS_BEFORE_A_RESULT and not self._results):
                raise concurrent.futures.BrokenExecutor(f"{cause}, as have all others so far") from None
            process = self._start()
            warnings.warn(f"{cause}, and its point counts as failed", RuntimeWarning, stacklevel=1)
            return None
        finally:
            self._idle.put(process)
        if error is not None:
            raise error
        self._results += 1
        return returned

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._closed = True
        super().shutdown(wait=False, cancel_futures=True)
        for process in self._all:
            process.stop()

    def _start(self) -> "_Process":
        self._all.append(process := _Process())
        return process


class _Process:
    """One of loky's processes, which start without importing the user's script, at the end of a pipe."""

    def __init__(self) -> None:
        from loky.backend import get_context

        context = get_context("loky")
        self._pipe, theirs = context.Pipe()
        self._process, self._has_function, self._busy = context.Process(target=_server(), args=(theirs,)), False, False
        self._process.start()
        theirs.close()

    def call(self, function: bytes, arguments: tuple[Any, ...]) -> tuple[Any, BaseException | None]:
        import cloudpickle

        self._busy = True
        self._pipe.send_bytes(cloudpickle.dumps((None if self._has_function else function, arguments)))
        answer, self._has_function, self._busy = self._pipe.recv_bytes(), True, False
        return pickle.loads(answer)

    def exit_code(self) -> int | None:
        self._process.join(1)
        return self._process.exitcode

    def stop(self) -> None:
        if self._busy or not self._has_function:
            self._process.terminate()
        else:
            self._pipe.close()  # it then ends by itself, with its files flushed


def _server() -> Callable[[Any], None]:
    """What a worker runs. A local function travels by value, so the worker imports none of jcopt."""

    def serve(pipe: Any) -> None:
        import cloudpickle
        import numpy  # noqa: F401  (now, while the solver compiles)

        function: Any = None
        with contextlib.suppress(EOFError, ConnectionError, KeyboardInterrupt):
            while message := pipe.recv_bytes():
                try:
                    pickled, arguments = pickle.loads(message)
                    function = function if pickled is None else pickle.loads(pickled)
                    answer = cloudpickle.dumps((function(*arguments), None))
                except BaseException as error:
                    trace = f"In the worker:\n{traceback.format_exc()}"
                    try:
                        error.add_note(trace)
                        pickle.loads(answer := cloudpickle.dumps((None, error)))
                    except Exception:  # the exception itself cannot travel
                        answer = cloudpickle.dumps((None, RuntimeError(trace)))
                pipe.send_bytes(answer)

    return serve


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
