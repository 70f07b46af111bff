"""Ends workers, and all that they have started.

Run as a program, it outlives a caller that is killed, and ends the workers whose numbers it has been sent.
"""

import contextlib
import os
import signal
import sys


def end_tree(pid: int) -> None:
    """A worker leads a process group. Its descendants may have left that, and its orphans are no longer descendants."""
    import psutil

    with contextlib.suppress(psutil.Error):
        leader = psutil.Process(pid)
        for process in [leader, *leader.children(recursive=True)]:
            with contextlib.suppress(psutil.Error):
                process.kill()
    if os.name == "posix":
        with contextlib.suppress(OSError):
            os.killpg(pid, signal.SIGKILL)


def guard() -> None:
    """Reads a line with a worker's number as it starts, and with the negative when it has ended."""
    workers: set[int] = set()
    for line in sys.stdin:
        pid = int(line)
        (workers.add if pid > 0 else workers.discard)(abs(pid))
    for pid in workers:
        end_tree(pid)


if __name__ == "__main__":
    guard()
