"""The front door for several objectives."""

import concurrent.futures
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from jcopt.front import Front
from jcopt.modelling.input.box import check_finite
from jcopt.modelling.input.functions import NORMS
from jcopt.multiobjective.enumeration import Enumeration, count_points
from jcopt.multiobjective.search import FrontSearch
from jcopt.primitives.limits import MAX_BUDGET, MAX_MODELLED_VARIABLES, whole_number
from jcopt.problem import Problem, definition_of, with_several_objectives
from jcopt.ranking.fronts import best_spread
from jcopt.result import Result
from jcopt.run import arguments
from jcopt.run.minimize import minimize
from jcopt.run.monitor import attached_result
from jcopt.status import Status
from jcopt.xla.arrays import is_traced

MAX_SIZE = 1000
LEAST_DEFAULT_BUDGET, ITERATIONS_A_POINT = 20_000, 20


def pareto(
    problem: Problem,
    *,
    size: int = 100,
    budget: Any = None,
    seed: int | None = None,
    seeds: Any = None,
    x0: Any = None,
    time_limit: float | None = None,
    callback: Callable[[Any], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    device: Any = "auto",
    cores: int | None = None,
    workers: int | concurrent.futures.Executor | None = None,
    progress: bool | None = None,
    known: Any = None,
    timeout: float | None = None,
    errors: str = "raise",
    log: str | os.PathLike[str] | None = None,
) -> Any:
    """The `Front` of a problem whose objective returns two to five values; with `seeds`, a list of one for each.

    Args:
        size: the most points that the front may have, from 2 to 1,000.
        budget: the evaluations for the whole front. The default is 20 size (n + 2), and at least 20,000.
        seed: that of a single run; the default is 0.
        seeds: in place of `seed`, a count or a list. The runs share the cores, and each has the whole budget.
        callback: is given what the call would return so far. Returning True stops it.

    The other arguments are those of `minimize`. `known` may also be a `Front`, its `table` or its file.
    """
    _check(problem)
    if seed is not None and seeds is not None:
        raise ValueError("give seed for one front, or seeds for a list of fronts, but not both")
    size = whole_number("size", size, 2, MAX_SIZE)
    if budget is None:
        budget = max(LEAST_DEFAULT_BUDGET, min(ITERATIONS_A_POINT * size * (len(problem.steps) + 2), MAX_BUDGET))
    budget = whole_number("budget", budget, 1, MAX_BUDGET)

    def fronts(result: Result) -> Any:
        found = [_front(problem, result, run, size) for run in range(len(result.seed))]
        return found[0] if seeds is None else found

    try:
        result = minimize(
            with_several_objectives(problem),
            _algorithm(problem, size, budget),
            seeds=[whole_number("seed", seed or 0, 0, 2**63 - 1)] if seeds is None else seeds,
            budget=budget,
            x0=x0,
            time_limit=time_limit,
            callback=(lambda so_far: callback(fronts(so_far))) if callable(callback) else callback,
            checkpoint=checkpoint,
            device=device,
            cores=cores,
            workers=workers,
            progress=progress,
            known=known,
            timeout=timeout,
            errors=errors,
            log=log,
        )
    except BaseException as error:
        if (so_far := attached_result(error)) is not None:
            vars(error).update({name: fronts(so_far) for name, value in vars(error).items() if value is so_far})
        raise
    return fronts(result)


def _check(problem: Problem) -> None:
    arguments.check_problem(problem)
    definition = definition_of(problem)
    if is_traced(problem.lower, problem.upper, problem.args, definition.tolerances):
        raise TypeError("pareto runs on the host and cannot be traced: call it outside jit, vmap and grad")
    if definition.functions.combination in NORMS:
        raise ValueError("a fit has one objective: use jcopt.minimize, or give Problem a function that returns several")
    if definition.functions.noisy:
        raise ValueError("pareto takes no noisy problem, whose front would be its luckiest draws: fix the seed")


def _algorithm(problem: Problem, size: int, budget: int) -> Any:
    definition = definition_of(problem)
    box, layout = definition.box(np.dtype(float)), definition.functions.layout
    check_finite(box, layout.labels() if layout else ())
    if (points := count_points(box)) <= budget:
        return Enumeration(size=size, points=int(points))
    return FrontSearch(size=size, refines=bool(box.continuous.any()) and len(box.lower) <= MAX_MODELLED_VARIABLES)


def _front(problem: Problem, result: Result, run: int, size: int) -> Front:
    info = {name: rows[run] for name, rows in result.info.items()}
    objectives, violations = info["objectives"], info["violation"]
    # A run that has not begun has a blank row.
    (rows,) = (np.isfinite(violations) & np.isfinite(result.violation[run])).nonzero()
    if len(rows) > size:
        rows = rows[best_spread(objectives[rows], violations[rows], size)]
    rows = rows[np.lexsort(objectives[rows].T[::-1])]
    violation = float(violations[rows].max()) if len(rows) else np.inf
    status = Status(result.status[run])
    if status in (Status.BUDGET, Status.STALLED):
        status = Status.INFEASIBLE if violation > 0 else Status.CONVERGED if info.get("complete") else status
    if not len(rows) and isinstance(problem.maximize, tuple):  # a black box may not have told how many there are
        objectives = np.zeros((0, len(problem.maximize)))
    signs = definition_of(problem).functions.signs(objectives.shape[1])
    ineq, eq = np.split(info["constraints"][rows], [result.ineq.shape[-1]], axis=1)
    return Front(
        x=info["x"][rows],
        fun=objectives[rows] * signs + 0.0,
        ineq=ineq,
        eq=eq,
        converged=info["converged"][rows],
        violation=violation,
        evaluations=int(result.evaluations[run]),
        seed=int(result.seed[run]),
        status=status,
        metadata=result.metadata | {"maximized": (signs < 0).tolist()},
        _log=result._log,  # noqa: SLF001
    )
