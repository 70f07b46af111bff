"""The front door for several objectives."""

import concurrent.futures
import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from jcopt.core.algorithm import Algorithm
from jcopt.engine.back_ends.choice import Devices
from jcopt.front import ESTIMATES, Front
from jcopt.modelling.input.box import check_finite
from jcopt.modelling.input.functions import NORMS
from jcopt.modelling.replay_log import Known as Given
from jcopt.multiobjective.enumeration import Enumeration, count_points
from jcopt.multiobjective.noisy.algorithm import NoisyFrontSearch
from jcopt.multiobjective.search import FrontSearch
from jcopt.primitives.limits import MAX_BUDGET, MAX_MODELLED_VARIABLES, whole_number
from jcopt.problem import Problem, definition_of, with_several_objectives
from jcopt.ranking.fronts import best_spread
from jcopt.records.known import Known
from jcopt.result import Result
from jcopt.run import arguments
from jcopt.run.arguments import Seeds, Start
from jcopt.run.minimize import minimize
from jcopt.run.monitor import attached_result
from jcopt.status import Status
from jcopt.xla.arrays import PyTree, is_traced

DEFAULT_SIZE, MAX_SIZE = 100, 1000
LEAST_DEFAULT_BUDGET, ITERATIONS_A_POINT = 20_000, 20
BREACHES_A_POINT = 20  # that a reliability allows among the default evaluations for each point
Fronts: TypeAlias = Any  # a `Front`, in a list for `seeds`, and in one more for `sweep`


def pareto(
    problem: Problem,
    *,
    size: int = DEFAULT_SIZE,
    budget: float | None = None,
    seed: int | None = None,
    seeds: Seeds | None = None,
    x0: Start | None = None,
    sweep: PyTree = None,
    time_limit: float | None = None,
    callback: Callable[[Fronts], object] | None = None,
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
) -> Fronts:
    """The `Front` of a problem whose objective returns two to five values; with `seeds`, a list of one for each.

    Args:
        size: the most points that the front may have, from 2 to 1,000.
        budget: the evaluations for the whole front. The default is 20 size (n + 2), at least 20,000,
            and at least 20 size / (1 - reliability).
        seed: that of a single run; the default is 0.
        seeds: in place of `seed`, a count or a list. The runs share the cores, and each has the whole budget.
        sweep: as for `minimize`. The call then returns a list, with what it would return for each row.
        callback: is given what the call would return so far. Returning True stops it.

    The other arguments are those of `minimize`. `known` may also be a `Front`, its `table` or its file.
    """
    if seed is not None and seeds is not None:
        raise ValueError("give seed for one front, or seeds for a list of fronts, but not both")
    problem, algorithm, size, budget = plan_front(problem, size, budget)

    def fronts(result: Result) -> Fronts:
        if np.ndim(result.fun) > 1:
            return [fronts(row) for row in result]
        found = [front_of(problem, run, size) for run in result]
        return found[0] if seeds is None else found

    try:
        result = minimize(
            problem,
            algorithm,
            seeds=arguments.read_seed(seed or 0) if seeds is None else seeds,
            budget=budget,
            x0=x0,
            sweep=sweep,
            dtype=dtype,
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


def plan_front(problem: Problem, size: int, budget: float | None) -> tuple[Problem, Algorithm, int, int]:
    """The problem, the algorithm, the size and the budget of the call that finds a front."""
    _check(problem)
    size = whole_number("size", size, 2, MAX_SIZE)
    if budget is None:
        a_point = ITERATIONS_A_POINT * (len(problem.steps) + 2)
        if (share := definition_of(problem).greatest_reliability) is not None:
            a_point = max(a_point, round(BREACHES_A_POINT / (1 - share)))
        budget = max(LEAST_DEFAULT_BUDGET, min(size * a_point, MAX_BUDGET))
    budget = whole_number("budget", budget, 1, MAX_BUDGET)
    return with_several_objectives(problem), algorithm_for(problem, size, budget), size, budget


def _check(problem: Problem) -> None:
    arguments.check_problem(problem)
    definition = definition_of(problem)
    if is_traced(problem.lower, problem.upper, problem.args, definition.tolerances):
        raise TypeError("pareto runs on the host and cannot be traced: call it outside jit, vmap and grad")
    if definition.functions.combination in NORMS:
        raise ValueError("a fit has one objective: use jcopt.minimize, or give Problem a function that returns several")


def algorithm_for(problem: Problem, size: int, budget: int) -> Algorithm:
    definition = definition_of(problem)
    box, layout = definition.box(np.dtype(float)), definition.functions.layout
    check_finite(box, layout.labels() if layout else ())
    if definition.functions.noisy:
        return NoisyFrontSearch(size=size)
    if (points := count_points(box)) <= budget:
        return Enumeration(size=size, points=int(points))
    return FrontSearch(size=size, refines=bool(box.continuous.any()) and len(box.lower) <= MAX_MODELLED_VARIABLES)


def front_of(problem: Problem, run: Result, size: int, given: tuple[Given, np.ndarray] | None = None) -> Front:
    """That of one run. Points that were `given`, with their violations, join it."""
    info = dict(run.info)
    if not np.isfinite(run.violation):  # a run that has not begun has a blank row
        info["violation"] = np.full_like(info["violation"], np.inf)
    is_noisy = definition_of(problem).functions.noisy
    given = None if is_noisy else given  # single draws
    if given:
        known, violations = given
        more = {"x": known.x, "objectives": known.components, "constraints": known.values[:, 1:]}
        more |= {"violation": violations, "converged": np.zeros(len(violations), bool)}
        info |= {name: np.concatenate([info[name], rows]) for name, rows in more.items()}
    objectives, violations = info["objectives"], info["violation"]
    (rows,) = np.isfinite(violations).nonzero()
    if len(rows) > size or given:
        rows = rows[best_spread(objectives[rows], violations[rows], size)]
    if is_noisy and len(rows):  # the final draws may have shown some to be infeasible
        feasible = violations[rows] == 0
        rows = rows[feasible] if feasible.any() else rows[[violations[rows].argmin()]]
    rows = rows[np.lexsort(objectives[rows].T[::-1])]
    violation = float(violations[rows].max()) if len(rows) else np.inf
    status = Status(run.status)
    if status == Status.INFEASIBLE and violation == 0:  # the means are feasible, though no one draw was
        status = Status.BUDGET
    if status in (Status.BUDGET, Status.STALLED):
        status = Status.INFEASIBLE if violation > 0 else Status.CONVERGED if info.get("complete") else status
    if not len(rows) and isinstance(problem.maximize, tuple):  # a black box may not have told how many there are
        objectives = np.zeros((0, len(problem.maximize)))
    signs = definition_of(problem).functions.signs(objectives.shape[1])
    ineq, eq = np.split(info["constraints"][rows], [run.ineq.shape[-1]], axis=1)
    return Front(
        x=info["x"][rows],
        fun=objectives[rows] * signs.astype(objectives.dtype) + 0.0,
        ineq=ineq,
        eq=eq,
        converged=info["converged"][rows],
        violation=violation,
        evaluations=int(run.evaluations),
        seed=int(run.seed),
        status=status,
        metadata=run.metadata | {"maximized": (signs < 0).tolist()},
        _log=run._log,  # noqa: SLF001
        **{name: info[name][rows] for name in ESTIMATES if name in info},
    )
