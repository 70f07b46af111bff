"""The host driver: many seeds, and many values of `args`, in one call."""

import dataclasses
import os
import platform
import re
from typing import Any

import jax
import numpy as np

from jcopt.box import check_finite, is_traced
from jcopt.budget import Rules
from jcopt.limits import MAX_RUNS, whole_number
from jcopt.model import Model
from jcopt.partition import partition
from jcopt.problem import Problem
from jcopt.result import Result
from jcopt.run import arguments, processes
from jcopt.run.board import Board
from jcopt.run.checkpoint import Checkpoint, fingerprint
from jcopt.run.driver import drive, worker_devices
from jcopt.run.engine import engine_for, resident
from jcopt.run.jobs import Jobs, read_sweep
from jcopt.run.lanes import Shared
from jcopt.run.loop import to_result
from jcopt.run.worker import Worker
from jcopt.status import Status
from jcopt.version import __version__

DEFAULT_SEEDS = 8
MAX_CORES = 4096
LONG_RUN = 10_000  # evaluations; a shorter run seldom reaches an algorithm's later phases


def minimize(
    problem: Problem,
    algorithm: Any = arguments.DEFAULT_ALGORITHM,
    *,
    seeds: Any = None,
    budget: Any = None,
    target: Any = None,
    stop_at_target: bool = True,
    history: Any = None,
    x0: Any = None,
    sweep: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    dtype: Any = "float64",
    cores: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Runs a global search once for each seed, on every core or device, and returns NumPy arrays.

    Args:
        algorithm: a name, a configuration such as `ICDE(mu=100)`, or your own `Algorithm`.
        seeds: a count (256 means seeds 0 to 255) or a list. The default is 8, or 1 for a black box.
        budget: the most evaluations of one run. Without it, a run ends when it has stopped improving.
        target: a run records when it first finds a feasible f <= target, and stops unless `stop_at_target` is False.
        history: evaluation counts at which to record the best point, or how many to space logarithmically.
        x0: the first point that each run evaluates: one for all, or one for each run.
        sweep: a tuple like `problem.args`, each array with a new first axis. Every seed runs for every row.
        checkpoint: a file in which progress is kept. The same call resumes from it.
        dtype: "float64" or "float32".
        cores: how many CPU cores to use. The default is all, or one for a black box.
        progress: whether to show a bar. The default is to show it on a terminal.

    Ctrl-C returns what has been found, with a warning; unfinished runs have the status `INTERRUPTED`.
    """
    arguments.check_problem(problem)
    if is_traced(problem, x0, sweep, budget, target):
        raise TypeError("minimize runs on the host and cannot be traced: use jcopt.solve under jit, vmap or grad")
    algorithm, dtype = arguments.read_algorithm(algorithm), _read_dtype(dtype)
    black_box = problem._functions.black_box
    seeds = arguments.read_seeds((1 if black_box else DEFAULT_SEEDS) if seeds is None else seeds)
    cores = None if cores is None else whole_number("cores", cores, 1, MAX_CORES)
    box = problem._box(dtype)
    check_finite(box)
    rules = arguments.read_rules(algorithm, len(box.lower), dtype, budget, target, stop_at_target, history)

    with jax.enable_x64(dtype == np.float64), jax.numpy_dtype_promotion("standard"):
        problem, swept = read_sweep(problem, sweep, dtype)
        jobs = Jobs(seeds, x0, swept, box, drawn_starts=black_box)
        mine = processes.my_runs(whole_number("the number of runs (sweep rows times seeds)", jobs.count, 1, MAX_RUNS))
        model = problem._model(dtype, jobs.first_point(mine) if black_box else None, swept is not None)
        hyperparameters, skeleton = partition(algorithm, dtype)
        shared = Shared(hyperparameters, model, rules)
        metadata = _describe(algorithm, rules, dtype)
        identity = _identify(problem, model, metadata, rules, jobs) if checkpoint is not None else {}
        saver = Checkpoint(checkpoint, identity, metadata["versions"]) if checkpoint is not None else None

        devices = worker_devices(cores, black_box)[: max(1, len(mine))]
        side_by_side = runs_side_by_side(devices[0])
        example = jax.tree.map(lambda leaf: leaf[0], jobs.at(np.zeros(1, int)))
        engines = [engine_for(skeleton, shared, example, device, side_by_side) for device in devices]
        board = Board(engines[0], jobs.count)
        if saver:
            saver.restore(board, engines[0].idle)
        may_end_early = rules.budget < LONG_RUN or (rules.stop_at_target and rules.target > -np.inf)
        for engine in engines:
            engine.prepare(every_phase=not may_end_early)

        workers = [
            Worker(engine, resident(shared, device), side_by_side, board, jobs.at, len(devices))
            for engine, device in zip(engines, devices, strict=True)
        ]
        drive(workers, mine, model.function, saver, progress)
        processes.gather(board)

    with board.lock:
        result = to_result(np, board.ledgers, rules, model.function.n_ineq, board.info)
        status = np.where(board.done, result.status, np.int32(Status.INTERRUPTED))
        result = dataclasses.replace(result, status=status, seed=np.resize(seeds, jobs.count), metadata=metadata)
        return jax.tree.map(lambda leaf: np.array(leaf).reshape(jobs.shape + leaf.shape[1:]), result)


def runs_side_by_side(device: Any) -> bool:
    """An accelerator wants wide batches. A CPU core is fastest on one run at a time, where no run waits for another."""
    return device.platform != "cpu"


def _read_dtype(dtype: Any) -> np.dtype:
    for known in map(np.dtype, ("float64", "float32")):
        if dtype is not None and (dtype == known.name or (not isinstance(dtype, str) and known == dtype)):
            return known
    raise ValueError(f'dtype must be "float64" or "float32", not {dtype!r}')


def _describe(algorithm: Any, rules: Rules, dtype: np.dtype) -> dict[str, Any]:
    plain = type(algorithm).__repr__ is object.__repr__
    configuration = f"{type(algorithm).__name__}({getattr(algorithm, '__dict__', '')})" if plain else repr(algorithm)
    return {
        "algorithm": re.sub(r" at 0x[0-9a-f]+", "", configuration),
        "budget": int(rules.budget),
        "patience": int(rules.patience),
        "target": float(rules.target) if np.isfinite(rules.target) else None,
        "stop_at_target": bool(rules.stop_at_target),
        "dtype": dtype.name,
        "versions": {
            "jcopt": __version__,
            "jax": jax.__version__,
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
    }


def _identify(problem: Problem, model: Model, metadata: dict[str, Any], rules: Rules, jobs: Jobs) -> dict[str, str]:
    data = partition(problem.args, model.floor.dtype)[0]  # the model may hold only a handle
    return {
        "dtype": metadata["dtype"],
        "problem (bounds, tolerances or data)": fingerprint("", (dataclasses.replace(model, args=data), jobs.swept)),
        "problem formula": fingerprint(model.function.digest, ()),
        "algorithm": metadata["algorithm"],
        "budget, target or history": fingerprint("", rules),
        "list of seeds or x0": fingerprint("", (jobs.seeds, jobs.x0)),
    }
