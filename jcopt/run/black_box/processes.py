"""Worker processes for a black box. Each has a pipe of its own, so that one's death costs only its own call."""

import concurrent.futures
import queue
import warnings
from collections.abc import Callable
from typing import Any

import cloudpickle
import jax

from jcopt.run.black_box import remote
from jcopt.run.black_box.parcels import ByValue, receiver_for

MOST_DEATHS_BEFORE_A_RESULT = 20
LIFE_CHECK_SECONDS = 0.2


class Processes(concurrent.futures.ThreadPoolExecutor):
    """Threads that each hand `call` to a process, which answers as a `remote.Receiver`. A dead one returned None."""

    def __init__(self, function: Callable[..., Any], count: int) -> None:
        super().__init__(count, thread_name_prefix="jcopt")
        self._receiver = receiver_for(function, jax.enable_x64.value, whole=True).pickled
        self._server = ByValue(remote.serve)
        self._deaths, self._results, self._closed = 0, 0, False
        self._all: list[_Process] = []
        self._idle: queue.SimpleQueue[_Process] = queue.SimpleQueue()
        for _ in range(count):
            self._idle.put(self._start())

    def call(self, *arguments: Any) -> tuple[Any, bytes | None, list[str]]:
        process = self._idle.get()
        try:
            if process.died_idle and not self._closed:
                process = self._start()
            answer = process.call(self._receiver, arguments)
        except (EOFError, ConnectionError):
            self._deaths += 1
            cause = f"a worker died with the exit code {process.exit_code()}"
            if self._closed or (self._deaths >= MOST_DEATHS_BEFORE_A_RESULT and not self._results):
                raise concurrent.futures.BrokenExecutor(f"{cause}, as have all others so far") from None
            process = self._start()
            warnings.warn(f"{cause}, and its point counts as failed", RuntimeWarning, stacklevel=1)
            return None, None, []
        finally:
            self._idle.put(process)
        self._results += 1
        return answer

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._closed = True
        super().shutdown(wait=False, cancel_futures=True)
        for process in self._all:
            process.stop()

    def _start(self) -> "_Process":
        self._all.append(process := _Process(self._server))
        return process


class _Process:
    """One of loky's processes, which start without importing the user's script, at the end of a pipe."""

    def __init__(self, server: ByValue) -> None:
        from loky.backend import get_context

        context = get_context("loky")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=server, args=(theirs,))
        self._has_function = self._busy = False
        self._process.start()
        theirs.close()

    @property
    def died_idle(self) -> bool:
        return self._has_function and not self._process.is_alive()

    def call(self, receiver: bytes, arguments: tuple[Any, ...]) -> Any:
        message, self._busy = cloudpickle.dumps(arguments), True
        if not self._has_function:
            self._pipe.send_bytes(receiver)
        self._pipe.send_bytes(message)
        # A child of the worker may hold the pipe open, so its end does not always show there.
        while not self._pipe.poll(LIFE_CHECK_SECONDS):
            if not self._process.is_alive() and not self._pipe.poll():
                raise EOFError
        answer, self._has_function, self._busy = self._pipe.recv_bytes(), True, False
        return cloudpickle.loads(answer)

    def exit_code(self) -> int | None:
        if self._process.is_alive():
            self._process.join(1)
        return self._process.exitcode

    def stop(self) -> None:
        if self._busy or not self._has_function:
            self._process.terminate()
        else:
            self._pipe.close()  # it then ends by itself, with its files flushed
