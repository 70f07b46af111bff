"""The front door on the host: many seeds, and many values of `args`, in one call."""

import concurrent.futures
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from jcopt.engine import notice
from jcopt.engine.back_ends.choice import read_request
from jcopt.primitives.configuration import match_name
from jcopt.primitives.limits import MAX_WORKERS, whole_number
from jcopt.problem import Problem, definition_of, with_functions
from jcopt.result import Result
from jcopt.run import arguments
from jcopt.run.batch.driver import drive
from jcopt.run.call import Call
from jcopt.run.checkpoint.file import stored_header, was_made_under
from jcopt.run.jobs import Jobs
from jcopt.run.monitor import Monitor, check_seconds
from jcopt.run.prepared_call import PreparedCall, prepared_for
from jcopt.run.replay.driver import BlackBoxDriver, Records
from jcopt.run.workers.evaluators import Policy
from jcopt.storage.outputs import check_outputs
from jcopt.xla.arrays import is_traced
from jcopt.xla.settings import own_settings

DEFAULT_SEEDS = 8
DTYPES = {name: np.dtype(name) for name in ("float64", "float32")}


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
    time_limit: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    dtype: Any = "float64",
    device: Any = "auto",
    cores: int | None = None,
    workers: int | concurrent.futures.Executor | None = None,
    progress: bool | None = None,
    known: Any = None,
    timeout: float | None = None,
    errors: str = "raise",
    log: str | os.PathLike[str] | None = None,
) -> Result:
    """Runs a global search once for each seed, on every core or device, and returns NumPy arrays.

    Args:
        algorithm: a name, a configuration such as `ICDE(mu=100)`, or your own `Algorithm`.
        seeds: a count (256 means seeds 0 to 255) or a list. The default is 8, or 1 for a black box.
        budget: the most evaluations of one run. Without it, a run ends when it has stopped improving.
        target: a run records when it first finds a feasible f this good, and stops unless `stop_at_target` is False.
        history: evaluation counts at which to record the best point, or how many to space logarithmically.
        x0: the first point that each run evaluates: one for all, or one for each run. It may be a dict of variables.
        sweep: a tuple like `problem.args`, each array with a new first axis. Every seed runs for every row.
        time_limit: the seconds after which the call returns what it has. Compiling counts, but is not cut short.
        callback: is given the result so far, as the runs advance. Returning True stops them.
        checkpoint: a file in which progress is kept. The same call resumes from it.
        dtype: "float64" or "float32".
        device: "cpu", "gpu", a `jax.Device` or a list of them. "auto" takes a GPU if there are runs enough to repay it.
        cores: how many CPU cores to use; the default is all. For a black box, how many threads may call it.
        workers: for a black box, a number of processes or any `concurrent.futures.Executor` to evaluate it with.
        progress: whether to show a bar, and a line while compiling. The default is to show them on a terminal.
        known: a black box's earlier evaluations, which cost no budget: a table like `Result.log`, a `Result`, the
            file of either, or a list of these.
        timeout: the seconds after which a call of a black box is ended, with its child processes, and has failed.
        errors: "fail" makes an exception from a black box a failure of that point, and the run goes on.
        log: a CSV file to which each evaluation of a black box is written as it ends.

    Ctrl-C returns what has been found, with a warning; unfinished runs have the status `INTERRUPTED`. An exception from
    a black box or the callback is raised as itself, with the results so far as its `result`.
    """
    arguments.check_problem(problem)
    definition = definition_of(problem)
    if is_traced(problem.lower, problem.upper, problem.args, definition.tolerances, x0, sweep, budget, target):
        raise TypeError("minimize runs on the host and cannot be traced: use jcopt.solve under jit, vmap or grad")
    monitor = Monitor(time_limit, callback, progress)
    black_box = definition.functions.black_box
    algorithm, dtype = arguments.read_algorithm(algorithm), _read_dtype(dtype)
    seeds = arguments.read_seeds((1 if black_box else DEFAULT_SEEDS) if seeds is None else seeds)
    cores = None if cores is None else whole_number("cores", cores, 1, MAX_WORKERS)
    request = read_request(device, cores)
    if workers is not None and not black_box and workers != 1:
        raise ValueError("workers is for a black box: a JAX function is compiled, and runs on every core already")
    check_seconds("timeout", timeout)
    forgiving = errors != "raise" and match_name("errors", errors, ("raise", "fail")) == "fail"
    if not black_box:
        _refuse_for_jax(known=known, timeout=timeout, errors=forgiving or None, log=log)
    if checkpoint is not None or log is not None:
        check_outputs({"checkpoint": checkpoint, "log": log}, {"known": known})
    stored = {} if checkpoint is None else stored_header(checkpoint)
    if stored and stored.get("sorts_keys", True):  # formats 1 and 2 hold a dict of constraints in sorted order
        problem = with_functions(problem.replace(), sorts_keys=True)
    # Each row of a sweep, and the file of a checkpoint, may differ from call to call.
    repeatable = sweep is None and checkpoint is None and not black_box
    wide = dtype.itemsize == 8
    prepared = (
        prepared_for(problem, algorithm, wide, budget, target, stop_at_target, history)
        if repeatable
        else PreparedCall()
    )
    with own_settings(wide):
        jobs = Jobs(problem, seeds, x0, sweep, dtype, prepared("box", lambda: definition_of(problem).box(dtype)))
        arguments.check_box(problem, jobs.box, algorithm, x0)
        given = budget, target, stop_at_target, history
        rules = prepared("rules", lambda: arguments.read_rules(problem, algorithm, dtype, *given, jobs.model))
    if budget is None and stored:  # one of format 1 keeps the default budget that it began with
        plain = arguments.read_rules(problem, algorithm, dtype, None, target, stop_at_target, history)
        rules = plain if plain.patience != rules.patience and was_made_under(stored, plain) else rules
    call = Call(problem, algorithm, rules, jobs, prepared)
    quiet = notice.silenced.set(progress is False)
    try:
        if black_box:
            policy = Policy(workers=workers, threads=cores, timeout=timeout, forgiving=forgiving)
            return BlackBoxDriver(call, monitor, policy, Records(checkpoint=checkpoint, log=log, known=known)).run()
        return drive(call, monitor, request, checkpoint)
    finally:
        notice.silenced.reset(quiet)


def _refuse_for_jax(**options: Any) -> None:
    for name, given in options.items():
        if given is not None:
            raise ValueError(f"{name} is for a black box: pass black_box=True to Problem, or leave {name} out")


def _read_dtype(dtype: Any) -> np.dtype:
    for name, known in DTYPES.items():
        if dtype is not None and (dtype == name or (not isinstance(dtype, str) and known == dtype)):
            return known
    raise ValueError(f'dtype must be "float64" or "float32", not {dtype!r}')
