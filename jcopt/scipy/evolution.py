"""`scipy.optimize.differential_evolution`."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from jcopt.algorithms.hybrid import Hybrid
from jcopt.algorithms.warm_start import WarmStart
from jcopt.modelling.box import check_finite
from jcopt.modelling.from_scipy import Range, read_ranges, translate
from jcopt.modelling.model import DEFAULT_TOLERANCES
from jcopt.modelling.values import as_numbers, read_array
from jcopt.primitives.configuration import match_name
from jcopt.primitives.limits import MAX_BUDGET, MAX_POPULATION, whole_number
from jcopt.problem import Problem, definition_of
from jcopt.result import Result
from jcopt.run.black_box.evaluation_cache import EvaluationCache
from jcopt.run.black_box.evaluators import Policy
from jcopt.run.black_box.simulations import Simulations
from jcopt.run.monitor import Monitor
from jcopt.scipy.conventions import (
    FLOAT,
    OUT_OF_ITERATIONS,
    SUCCESS,
    WithArgs,
    as_rows,
    asks_to_stop,
    not_honoured,
    one_run,
    read_workers,
)
from jcopt.status import Status

PATIENCE = 50  # iterations without a gain, at the least, after which the search has converged


def differential_evolution(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    strategy: Any = "best1bin",
    maxiter: int = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: Any = (0.5, 1),
    recombination: float = 0.7,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: Any = True,
    init: Any = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: Any = 1,
    constraints: Any = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
) -> OptimizeResult:
    """The global optimum, by jcopt's `hybrid`. The arguments are SciPy's.

    An iteration is as many evaluations as SciPy's population has members, and `population` is the best so many points.
    The search has converged once 50 iterations, and half of its life, have gained no more than `atol + tol * abs(f)`.
    `strategy`, `mutation`, `recombination` and `polish=False` get an `OptimizeWarning`: `hybrid` adapts and refines.
    """
    if rng is not None and seed is not None:
        raise TypeError("give rng or its older name seed, not both")
    match_name("updating", updating, ("immediate", "deferred"))
    tuned = {"strategy": strategy != "best1bin", "mutation": not np.array_equal(mutation, (0.5, 1))}
    tuned |= {"recombination": recombination != 0.7, "polish=False": not polish}
    not_honoured([name for name, given in tuned.items() if given], "it adapts its own search, and refines as it goes")
    if vectorized and workers != 1:
        warnings.warn("workers overrides vectorized, as in SciPy", UserWarning, stacklevel=2)
    args = () if args is None else tuple(args)
    generator = _generator(seed if rng is None else rng)
    ranges = read_ranges(constraints)
    workers, mapped = read_workers(workers, func, args)
    problem = _problem(func, mapped, bounds, ranges, integrality, args, vectorized and workers == 1)
    population = _first_population(problem, init, popsize, x0, generator)
    budget = int(
        min((whole_number("maxiter", min(maxiter, MAX_BUDGET), 0, MAX_BUDGET) + 1) * len(population), MAX_BUDGET)
    )
    first = definition_of(problem).box(FLOAT).snap(population, np)
    call = one_run(problem, WarmStart(Hybrid(), first), budget, int(generator.integers(2**63)), first[0])
    generations = _Generations(len(population), tol, atol, callback, disp)
    simulations = Simulations(call, Monitor(callback=generations, progress=False, interruptible=False), Policy(workers))
    generations.cache = simulations.cache
    result = generations.state(run := simulations.run()[0])
    result.message = generations.ending or (OUT_OF_ITERATIONS if run.evaluations >= budget else SUCCESS)
    result.success = result.message == SUCCESS and bool(run.feasible)
    if callable(polish):
        _polish(polish, WithArgs(func, args), problem, constraints, result)
    if ranges:
        result.constr = [
            _violation(each, result.x[:, None] if vectorized and workers == 1 else result.x) for each in ranges
        ]
        result.maxcv = result.constr_violation = np.concatenate(result.constr).max()
    if not run.feasible:
        result.message = (
            "No finite value was seen." if run.status == Status.NO_FINITE_VALUE else "No feasible point was found."
        )
    return result


def _generator(rng: Any) -> np.random.Generator:
    return np.random.default_rng(rng.randint(2**31, size=4) if isinstance(rng, np.random.RandomState) else rng)


def _problem(
    func: Any, mapped: Any, bounds: Any, ranges: list[Range], integrality: Any, args: Any, columns: bool
) -> Problem:
    """As in SciPy, the objective is not called where an inequality is violated."""

    def stacked(function: Any) -> Any:
        if columns:  # SciPy's layout is (variables, points)
            return lambda x, *args: read_array("the values", function(x.T, *args)).reshape(-1, len(x)).T
        return function if mapped is None else lambda x: as_rows(map(function, x))

    kept = [each._replace(function=stacked(each.function), keep_feasible=True) for each in ranges]
    form = translate(mapped or stacked(func), bounds, kept, integrality, args)
    return Problem(**form, vectorized=columns or mapped is not None)


def _first_population(problem: Problem, init: Any, popsize: int, x0: Any, generator: np.random.Generator) -> np.ndarray:
    check_finite(definition_of(problem).box(FLOAT))
    lower, upper, n = problem.lower, problem.upper, len(problem.lower)
    size = whole_number("the population", max(5, popsize * max(1, np.sum(upper > lower))), 5, MAX_POPULATION)
    if not isinstance(init, str):
        population = as_numbers("init", init)
        if population.ndim != 2 or population.shape[1] != n or len(population) < 5:
            raise ValueError(f"init must have 5 or more rows of {n} values, not the shape {population.shape}")
    elif (init := match_name("init", init, ("latinhypercube", "sobol", "halton", "random"))) in ("sobol", "halton"):
        from scipy.stats import qmc

        sampler = (qmc.Sobol if init == "sobol" else qmc.Halton)(n, seed=generator)
        population = lower + (upper - lower) * sampler.random(1 << (size - 1).bit_length() if init == "sobol" else size)
    else:
        draws = generator.random((size, n))
        strata = generator.permuted(np.tile(np.arange(size), (n, 1)), axis=1).T
        population = lower + (upper - lower) * (draws if init == "random" else (strata + draws) / size)
    if x0 is not None:
        if np.size(x0) != n or np.any((as_numbers("x0", x0) < lower) | (as_numbers("x0", x0) > upper)):
            raise ValueError(f"x0 must be {n} values inside the bounds, not {x0!r:.80}")
        population[0] = x0
    return population


def _violation(constraint: Range, x: np.ndarray) -> np.ndarray:
    values = np.ravel(constraint.function(x))
    return np.maximum(np.maximum(constraint.lower - values, values - constraint.upper), 0)


def _polish(polish: Any, func: Any, problem: Problem, constraints: Any, result: OptimizeResult) -> None:
    lower, upper = (np.where(problem.steps > 0, result.x, end) for end in (problem.lower, problem.upper))
    polished = polish(func, result.x.copy(), bounds=Bounds(lower, upper), constraints=constraints)
    result.nfev += polished.get("nfev", 0)
    if polished.success and polished.fun < result.fun and np.all((lower <= polished.x) & (polished.x <= upper)):
        result.update(x=polished.x, fun=polished.fun, jac=polished.get("jac"))
        result.population[0], result.population_energies[0] = polished.x, polished.fun


class _Generations:
    """Follows the run in iterations of `size` evaluations: keeps the population, calls back, tests convergence."""

    cache: EvaluationCache

    def __init__(self, size: int, tol: float, atol: float, callback: Any, shows: bool) -> None:
        self._size, self._tol, self._atol, self._callback, self._shows = size, tol, atol, callback, shows
        self._iterations = self._gained_at = self._read = self._calls = 0
        self._record = np.inf, np.inf
        self._members: list[tuple[float, float, int]] = []
        self.ending = ""

    def __call__(self, so_far: Result) -> bool:
        run = so_far[0]
        while not self.ending and self._iterations < run.evaluations // self._size - 1:
            self._iterations += 1
            violation, f = self._record
            if run.violation < violation * (1 - self._tol) or run.fun + self._atol + self._tol * abs(run.fun) < f:
                self._record = (run.violation, np.inf if run.violation else run.fun)
                self._gained_at = self._iterations
            if self._shows:
                print(f"differential_evolution step {self._iterations}: f(x)= {run.fun}")
            if self._callback and asks_to_stop(self._callback, self.state(run), self._convergence, by_returning=True):
                self.ending = "callback function requested stop early"
            elif self._convergence >= 1 and run.feasible:
                self.ending = SUCCESS
        return bool(self.ending)

    @property
    def _convergence(self) -> float:
        return (self._iterations - self._gained_at) / max(PATIENCE, self._gained_at)

    def state(self, run: Result) -> OptimizeResult:
        inequalities = self.cache.columns.count("ineq")
        for key, values in enumerate(self.cache.column("values")[self._read :], self._read):
            outside = np.nansum(values[1 : 1 + inequalities].clip(0))
            past = np.abs(values[1 + inequalities :]) - DEFAULT_TOLERANCES[FLOAT.name]["eq_tol"]
            violation = outside + np.nansum(past.clip(0))
            self._members.append((np.inf if violation or np.isnan(values[0]) else values[0], violation, key))
            self._calls += not outside
        self._members = sorted(self._members)[: self._size]
        self._read = self.cache.count
        return OptimizeResult(
            x=run.x,
            fun=run.fun if run.feasible else np.float64(np.inf),
            nfev=self._calls,
            nit=self._iterations,
            message="in progress",
            success=bool(run.feasible),
            population=self.cache.column("x")[[key for *_, key in self._members]],
            population_energies=np.array([energy for energy, *_ in self._members]),
            convergence=self._convergence,
        )
