"""Runs a traced problem on every core or device. The caller's thread is the first worker, and keeps watch."""

import concurrent.futures
import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jcopt.engine.kernel import chosen_devices, own_settings
from jcopt.modelling.model import Model
from jcopt.modelling.partition import partition
from jcopt.primitives.limits import MAX_WORKERS
from jcopt.result import Result
from jcopt.run import cluster
from jcopt.run.board import Board
from jcopt.run.call import Call
from jcopt.run.checkpoint import Checkpoint
from jcopt.run.lanes import Shared
from jcopt.run.programs import programs_for, resident
from jcopt.run.sizing import wanted_lanes
from jcopt.run.watch import POLL_SECONDS, Watch
from jcopt.run.worker import Worker

LIGHT_CAPACITY, HEAVY_CAPACITY = 4096, 64  # evaluations in a first segment, before any has been timed
GRACE_SECONDS = 2.0  # how long Ctrl-C waits for segments under way


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def worker_devices(cores: int | None) -> list[Any]:
    """One entry for each worker: every accelerator once, or the CPU devices in turn until each core has one."""
    devices = chosen_devices()
    if devices[0].platform != "cpu":
        return devices
    return [devices[i % len(devices)] for i in range(cores or max(available_cores(), len(devices)))]


def runs_side_by_side(device: Any) -> bool:
    """An accelerator wants wide batches. A CPU core is fastest on one run at a time, where no run waits for another."""
    return device.platform != "cpu"


def drive(call: Call, watch: Watch, cores: int | None, path: Any) -> Result:
    """`path` is that of the checkpoint, if there is one."""
    jobs, rules, wide = call.jobs, call.rules, call.dtype == np.float64
    mine = cluster.my_runs(jobs.count)
    with own_settings(wide):
        model = jobs.model()
        checkpoint = None if path is None else Checkpoint(path, call, model)
        if checkpoint:
            checkpoint.confirm(functools.partial(_evaluate_again, call, model))
        hyperparameters, skeleton = partition(call.algorithm, call.dtype)
        shared, devices = Shared(hyperparameters, model, rules), worker_devices(cores)[: max(1, len(mine))]
        side_by_side, job = runs_side_by_side(devices[0]) and model.function.vectorises, jobs.at(np.zeros(1, int))
        lanes = (
            wanted_lanes(len(jobs.seeds) if jobs.share_rows else len(mine) // len(devices)) if side_by_side else None
        )
        programs = {device: programs_for(skeleton, shared, job, device, lanes) for device in dict.fromkeys(devices)}
        board = Board(programs[devices[0]].lanes.account, jobs.count)
        if checkpoint:
            checkpoint.restore(board, programs[devices[0]].idle)
        length = 0 if rules.stop_at_target and rules.target > -np.inf else int(rules.budget)
        programs = {device: each.prepare(length) for device, each in programs.items()}
        rows = {device: _rows_on(device, shared, call, devices.count(device)) for device in programs}
    capacity = LIGHT_CAPACITY if model.function.light else HEAVY_CAPACITY
    workers = [Worker(programs[d], rows[d], board, jobs, len(devices), watch.may_stop, capacity) for d in devices]
    result = functools.partial(call.result, board, model.function)
    board.queue(mine)
    helpers: list[Any] = []
    with watch.watching(board, len(mine), result, checkpoint) as look:
        helpers += [_threads(os.getpid()).submit(_help, worker, watch, wide) for worker in workers[1:]]
        _work(workers[0], watch, wide, look)
        while not _have_ended(helpers, POLL_SECONDS):
            look()
    _have_ended(helpers, GRACE_SECONDS)
    return wind_up(board, watch, checkpoint, result)


def wind_up(board: Board, watch: Watch, checkpoint: Checkpoint | None, result: Callable[[Any], Result]) -> Result:
    """Saves the board, joins it with those of a cluster's other processes, and returns or raises."""
    if checkpoint:
        checkpoint.save(board)
    if watch.failure is None or isinstance(watch.failure, KeyboardInterrupt):
        cluster.gather(board)
    return watch.conclude(result)


def _work(worker: Worker, watch: Watch, wide: bool, between: Callable[[], None]) -> None:
    segments, more = worker.segments(), True
    while more and not watch.stop:
        with own_settings(wide):
            more = next(segments, False)
        between()


@functools.cache
def _threads(process: int) -> concurrent.futures.ThreadPoolExecutor:
    """They are kept between calls, since a new thread takes milliseconds to reach a core of its own."""
    return concurrent.futures.ThreadPoolExecutor(MAX_WORKERS, "jcopt")


def _help(worker: Worker, watch: Watch, wide: bool) -> None:
    try:
        _work(worker, watch, wide, lambda: None)
    except BaseException as error:
        watch.fail(error)


def _have_ended(helpers: list[Any], seconds: float) -> bool:
    return not helpers or not concurrent.futures.wait(helpers, seconds).not_done


def _rows_on(device: Any, shared: Shared, call: Call, workers: int) -> Callable[[int], Shared]:
    """The shared inputs on `device`. Of a sweep with large rows, only those being worked on are there."""
    if not call.jobs.share_rows:
        placed = resident(shared, device)
        return lambda _: placed
    common = resident(shared._replace(model=dataclasses.replace(shared.model, args=())), device)

    @functools.lru_cache(maxsize=workers)
    def with_row(row: int) -> Shared:
        return common._replace(model=dataclasses.replace(common.model, args=resident(call.jobs.arrays(row), device)))

    return with_row


def _evaluate_again(call: Call, model: Model, row: int, x: np.ndarray) -> np.ndarray | None:
    if model.function.noisy:
        return None
    args = model.args if call.jobs.swept is None else call.jobs.arrays(row)
    return np.asarray(jax.device_get(dataclasses.replace(model, args=args).evaluate(x)))
