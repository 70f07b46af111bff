"""Sets workers going on every core or device, and watches over them: progress, checkpoints and Ctrl-C."""

import contextlib
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jcopt.black_box import BlackBox, failures_kept
from jcopt.run.board import Board
from jcopt.run.checkpoint import Checkpoint
from jcopt.run.worker import Worker

POLL_SECONDS = 0.1
GRACE_SECONDS = 2.0  # how long Ctrl-C waits for segments under way


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def worker_devices(cores: int | None, black_box: bool) -> list[Any]:
    """One entry for each worker: every accelerator once, or the CPU devices in turn until each core has one."""
    if black_box:  # its functions may not be safe to call from several threads
        return jax.local_devices(backend="cpu")[:1] * (cores or 1)
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return devices
    return [devices[i % len(devices)] for i in range(cores or max(available_cores(), len(devices)))]


def drive(
    workers: list[Worker], mine: np.ndarray, function: Any, checkpoint: Checkpoint | None, progress: bool | None
) -> None:
    """Works through the runs `mine`. Ctrl-C ends it early, with the board showing how far each run got."""
    board, wide = workers[0].board, jax.enable_x64.value
    # Events, because an interrupted Thread.join can take a live thread for a dead one.
    ended = [threading.Event() for _ in workers]

    def work(worker: Worker, done: threading.Event) -> None:
        try:
            with jax.enable_x64(wide):
                worker.work(failures, cuts_short=isinstance(function, BlackBox))
        except BaseException as failure:
            failures.append(failure)
        finally:
            done.set()

    board.queue(mine)
    with failures_kept(function) as failures:
        try:
            for arguments in zip(workers, ended, strict=True):
                threading.Thread(target=work, args=arguments, name="jcopt").start()
            with _progress_bar(board, mine, progress) as show:
                for done in ended:
                    while not done.wait(POLL_SECONDS):
                        show()
                        if checkpoint:
                            checkpoint.save_if_due(board)
                show()
        except BaseException as failure:
            failures.append(failure)  # which stops the workers
            # A black box is waited for: its call under way counts, and no later one may start.
            deadline = time.monotonic() + GRACE_SECONDS
            for done in ended:
                done.wait(None if isinstance(function, BlackBox) else max(0, deadline - time.monotonic()))
    if checkpoint:
        checkpoint.save(board)
    for error in failures:
        if not isinstance(error, KeyboardInterrupt):
            raise error
    if failures:
        warnings.warn("interrupted: the result holds the best points found so far", RuntimeWarning, stacklevel=3)


@contextlib.contextmanager
def _progress_bar(board: Board, mine: np.ndarray, wanted: bool | None) -> Iterator[Callable[[], None]]:
    if not (sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted):
        yield lambda: None
        return
    from tqdm import tqdm

    layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    with tqdm(total=len(mine), bar_format=layout, leave=False) as bar:

        def show() -> None:
            with board.lock:
                done, partial = int(board.done.sum()), list(board.under_way)
                bar.n = done + np.sum(board.ledgers.evaluations[partial] / board.ledgers.limit[partial])
            bar.set_postfix_str(f"{done} of {len(mine)} runs")

        yield show
