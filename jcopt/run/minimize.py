"""The front door on the host: many seeds, and many values of `args` or of the settings, in one call."""

import concurrent.futures
import os
from collections.abc import Callable, Sequence

from numpy.typing import DTypeLike

from jcopt.engine import notice
from jcopt.engine.back_ends.choice import Devices, read_request
from jcopt.primitives.configuration import match_name
from jcopt.primitives.limits import MAX_WORKERS, whole_number
from jcopt.problem import Problem, definition_of
from jcopt.records.known import Known
from jcopt.result import Result
from jcopt.run import arguments
from jcopt.run.arguments import AlgorithmLike, RuleArguments, Seeds, Start
from jcopt.run.batch.driver import drive
from jcopt.run.call import read_call
from jcopt.run.checkpoint.earlier_formats import as_checkpointed
from jcopt.run.grid import NEEDS_A_VALUE
from jcopt.run.monitor import Monitor, check_seconds
from jcopt.run.replay.driver import BlackBoxDriver, Records
from jcopt.run.workers.evaluators import Policy
from jcopt.storage.outputs import check_outputs
from jcopt.xla.arrays import PyTree, is_traced

DEFAULT_SEEDS = 8


def minimize(
    problem: Problem,
    algorithm: AlgorithmLike = arguments.DEFAULT_ALGORITHM,
    *,
    seeds: Seeds | None = None,
    budget: float | None = None,
    target: float | None = None,
    stop_at_target: bool = True,
    history: int | Sequence[int] | None = None,
    x0: Start | None = None,
    sweep: PyTree = None,
    time_limit: float | None = None,
    callback: Callable[[Result], object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    dtype: DTypeLike = "float64",
    device: Devices = "auto",
    cores: int | None = None,
    workers: int | concurrent.futures.Executor | None = None,
    progress: bool | None = None,
    known: Known | None = None,
    timeout: float | None = None,
    errors: str = "raise",
    log: str | os.PathLike[str] | None = None,
) -> Result:
    """Runs a global search once for each seed, on every core or device, and returns NumPy arrays.

    Args:
        algorithm: a name, a configuration such as `ICDE(mu=100)`, or your own `Algorithm`. Arrays in its float
            options are a grid of settings: every seed runs for every row, as in a sweep.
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
    seeds = arguments.read_seeds((1 if black_box else DEFAULT_SEEDS) if seeds is None else seeds)
    rule_arguments = RuleArguments(budget, target, stop_at_target, history)
    dtype = arguments.read_dtype(dtype)
    call = read_call(problem, algorithm, seeds, rule_arguments, x0=x0, sweep=sweep, dtype=dtype, takes_grid=True)
    if checkpoint is not None:
        call = as_checkpointed(call, checkpoint)
    quiet = notice.silenced.set(progress is False)
    try:
        if black_box:
            policy = Policy(workers=workers, threads=cores, timeout=timeout, forgiving=forgiving)
            return BlackBoxDriver(call, monitor, policy, Records(checkpoint=checkpoint, log=log, known=known)).run()
        return drive(call, monitor, request, checkpoint)
    except NEEDS_A_VALUE as error:
        if call.jobs.grid is None:
            raise
        raise call.jobs.grid.cannot_be_traced() from error
    finally:
        notice.silenced.reset(quiet)


def _refuse_for_jax(**options: object) -> None:
    for name, given in options.items():
        if given is not None:
            raise ValueError(f"{name} is for a black box: pass black_box=True to Problem, or leave {name} out")
