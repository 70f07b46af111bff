"""Worker processes for a black box. Each has a pipe of its own, so that one's death costs only its own call."""

import concurrent.futures
import contextlib
import math
import multiprocessing
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator

import cloudpickle
import jax

from jcopt.run.workers import guardian, remote
from jcopt.run.workers.failures import Failure
from jcopt.run.workers.parcels import ByValue, receiver_for

MOST_DEATHS_BEFORE_A_RESULT = 20
LIFE_CHECK_SECONDS, PARTING_SECONDS = 0.2, 5
_daemon_flag = threading.Lock()


class Processes(concurrent.futures.ThreadPoolExecutor):
    """Threads that each hand `call` to a process, which answers as a `remote.Receiver`, or else gave a `Failure`."""

    def __init__(self, function: Callable[..., object], count: int, timeout: float | None, forgiving: bool) -> None:
        super().__init__(count, thread_name_prefix="jcopt")
        self._receiver = receiver_for(function, jax.enable_x64.value, whole=True).pickled
        self._server = ByValue(remote.serve)
        self._timeout, self._forgiving = timeout or math.inf, forgiving
        self._deaths, self._results, self._closed = 0, 0, False
        self._guardian = subprocess.Popen(
            [sys.executable, "-P", guardian.__file__], stdin=subprocess.PIPE, bufsize=0, start_new_session=True
        )
        self._living: set[_Process] = set()
        self._starting = threading.Lock()
        self._idle: queue.SimpleQueue[_Process | None] = queue.SimpleQueue()
        for _ in range(count):
            self._idle.put(self._start())

    def call(self, *arguments: object) -> remote.Answer:
        process = self._idle.get()
        try:
            if process is None or process.died_idle:
                self._bury(process)
                process = self._start()
            answer = process.call(self._receiver, arguments, self._timeout)
        except TimeoutError:
            self._bury(process)
            process = None
            return Failure(f"it took longer than the timeout of {self._timeout:g} s"), None, []
        except (EOFError, OSError):
            if process is None:
                raise
            self._deaths += 1
            cause = f"a worker died with the exit code {process.exit_code()}"
            self._bury(process)
            process = None
            hopeless = self._deaths >= MOST_DEATHS_BEFORE_A_RESULT and not self._results and not self._forgiving
            if self._closed or hopeless:
                raise concurrent.futures.BrokenExecutor(f"{cause}, as have all others so far") from None
            return Failure(cause), None, [] if self._forgiving else [f"{cause}, and its point counts as failed"]
        finally:
            self._idle.put(process)
        self._results += 1
        return answer

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._starting:
            self._closed, living = True, list(self._living)
        super().shutdown(wait=False, cancel_futures=True)
        for process in living:
            process.dismiss()
        for process in living:
            if process.has_left():
                self._tell_guardian(-process.pid)
            else:
                self._bury(process)
        self._guardian.communicate()

    def _start(self) -> "_Process":
        with self._starting:
            if self._closed:
                raise concurrent.futures.BrokenExecutor("the call has ended")
            self._living.add(process := _Process(self._server))
        self._tell_guardian(process.pid)
        return process

    def _bury(self, process: "_Process | None") -> None:
        if process is not None:
            process.kill()
            self._tell_guardian(-process.pid)
            self._living.discard(process)

    def _tell_guardian(self, number: int) -> None:
        assert self._guardian.stdin is not None
        with contextlib.suppress(OSError, ValueError):  # it has been ended
            self._guardian.stdin.write(b"%d\n" % number)


class _Process:
    """One of loky's processes, which start without importing the user's script, at the end of a pipe."""

    def __init__(self, server: ByValue) -> None:
        from loky.backend import get_context

        context = get_context("loky")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=server, args=(theirs,))
        self._has_function = self._busy = False
        with _as_no_daemon():
            self._process.start()
        self.pid: int = self._process.pid
        theirs.close()

    @property
    def died_idle(self) -> bool:
        return self._has_function and not self._process.is_alive()

    def call(self, receiver: bytes, arguments: tuple[object, ...], timeout: float) -> remote.Answer:
        """The time that a worker takes to start, and to import what the function needs, does not count."""
        message, self._busy = cloudpickle.dumps(arguments), True
        if not self._has_function:
            self._exchange(receiver, math.inf)
            self._has_function = True
        answer, self._busy = self._exchange(message, timeout), False
        return cloudpickle.loads(answer)

    def exit_code(self) -> int | None:
        if self._process.is_alive():
            self._process.join(1)
        return self._process.exitcode

    def dismiss(self) -> None:
        """An idle one then ends by itself, with its files flushed."""
        if self._has_function and not self._busy:
            self._pipe.close()

    def has_left(self) -> bool:
        deadline = time.monotonic() + PARTING_SECONDS
        while self._pipe.closed and self._process.is_alive() and time.monotonic() < deadline:
            time.sleep(0.005)
        return self._pipe.closed and not self._process.is_alive()

    def kill(self) -> None:
        guardian.end_tree(self.pid)
        self._process.join(1)

    def _exchange(self, message: bytes, timeout: float) -> bytes:
        self._pipe.send_bytes(message)
        deadline = time.monotonic() + timeout
        # A child of the worker may hold the pipe open, so its end does not always show there.
        while not self._pipe.poll(max(0, min(LIFE_CHECK_SECONDS, deadline - time.monotonic()))):
            if not self._process.is_alive() and not self._pipe.poll():
                raise EOFError
            if time.monotonic() >= deadline:
                raise TimeoutError
        return self._pipe.recv_bytes()


@contextlib.contextmanager
def _as_no_daemon() -> Iterator[None]:
    """A pool's worker may have no children, lest it leave orphans. The guardian sees to that."""
    caller = multiprocessing.current_process()
    with _daemon_flag:
        was_daemon, caller.daemon = caller.daemon, False
        try:
            yield
        finally:
            caller.daemon = was_daemon
