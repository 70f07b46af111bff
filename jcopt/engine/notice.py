"""Tells the user of a terminal why there is a wait."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Callable, Iterator

PATIENCE_SECONDS = 1.0
silenced = contextvars.ContextVar("silenced", default=False)


@contextlib.contextmanager
def compiling(is_kept: Callable[[], bool]) -> Iterator[None]:
    """If the block takes long, a line says so until it ends."""
    if silenced.get() or sys.stderr is None or not sys.stderr.isatty():
        yield
        return
    shown: list[str] = []

    def show() -> None:
        shown.append("jcopt: compiling the solver" + ("; the next run will not need to" if is_kept() else ""))
        print(f"\r{shown[0]}", end="", file=sys.stderr, flush=True)

    timer = threading.Timer(PATIENCE_SECONDS, show)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        if shown:
            print(f"\r{' ' * len(shown[0])}\r", end="", file=sys.stderr, flush=True)
