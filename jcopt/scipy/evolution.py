"""`scipy.optimize.differential_evolution`."""

import functools
import warnings
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from jcopt.algorithms.hybrid import Hybrid
from jcopt.algorithms.warm_start import WarmStart
from jcopt.modelling.from_scipy import Range, read_ranges, translate
from jcopt.modelling.input.box import check_finite
from jcopt.modelling.input.values import as_numbers, read_array
from jcopt.modelling.model import DEFAULT_TOLERANCES
from jcopt.primitives.configuration import match_name
from jcopt.primitives.limits import MAX_BUDGET, MAX_POPULATION, whole_number
from jcopt.problem import Problem, definition_of
from jcopt.records.evaluation_cache import EvaluationCache
from jcopt.result import Result
from jcopt.run.arguments import FLOAT
from jcopt.run.monitor import Monitor
from jcopt.run.replay.driver import BlackBoxDriver
from jcopt.run.run_table import RunTable
from jcopt.run.workers.evaluators import Policy
from jcopt.scipy.conventions import (
    OUT_OF_ITERATIONS,
    SUCCESS,
    UNBOUNDED,
    BoundsLike,
    Callback,
    ConstraintsLike,
    Function,
    Mapper,
    NotScalarError,
    WithArgs,
    as_rows,
    asks_to_stop,
    not_honoured,
    one_run,
    read_workers,
    scalar_objective,
)
from jcopt.scipy.objective import Objective
from jcopt.scipy.search import LocalSearch, Settings
from jcopt.status import Status

Seed = int | np.random.Generator | np.random.RandomState | np.random.SeedSequence | None
Strategy = Callable[..., np.ndarray]
Polish = Callable[..., OptimizeResult]

PATIENCE = 50  # iterations without a gain, at the least, after which the search has converged
PATIENCE_A_VARIABLE = 400  # and evaluations, since a small population does not make `hybrid` any quicker
LEAST_PATIENCE = 3  # the same at `maxiter`, if SciPy's own test of the population holds
STRATEGIES = [
    f"{base}{crossover}"
    for base in ("best1", "best2", "rand1", "rand2", "randtobest1", "currenttobest1")
    for crossover in ("bin", "exp")
]
DEFAULT_ITERATIONS = 1000


def differential_evolution(
    func: Function,
    bounds: BoundsLike,
    args: Iterable[object] | None = (),
    strategy: str | Strategy = "best1bin",
    maxiter: int | None = DEFAULT_ITERATIONS,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: float | tuple[float, float] = (0.5, 1),
    recombination: float = 0.7,
    rng: Seed = None,
    callback: Callback | None = None,
    disp: bool = False,
    polish: bool | Polish = True,
    init: str | ArrayLike = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: int | Mapper = 1,
    constraints: ConstraintsLike = (),
    x0: ArrayLike | None = None,
    *,
    integrality: ArrayLike | None = None,
    vectorized: bool = False,
    seed: Seed = None,
) -> OptimizeResult:
    """The global optimum, by jcopt's `hybrid`. The arguments are SciPy's.

    An iteration is as many evaluations as SciPy's population has members, and `population` is the best so many points.
    The search has converged once 50 iterations, and half of the run, have gained no more than `atol + tol * abs(f)`.
    `strategy`, `mutation` and `recombination` get an `OptimizeWarning`, since `hybrid` adapts its own.
    """
    if rng is not None and seed is not None:
        raise TypeError("give rng or its older name seed, not both")
    not_honoured(_tuning(strategy, mutation, recombination), "it adapts its own search")
    columns = _takes_columns(vectorized, updating, workers)
    args = () if args is None else tuple(args)
    generator = _generator(seed if rng is None else rng)
    ranges = read_ranges(constraints)
    processes, mapped = read_workers(workers, func, args)
    stacked = _Columns(func) if columns else None
    problem = _problem(stacked or mapped or func, bounds, ranges, integrality, args, columns, mapped is not None)
    population = _first_population(problem, init, popsize, x0, generator)
    iterations = DEFAULT_ITERATIONS if maxiter is None else min(maxiter, MAX_BUDGET)
    budget = int(min((whole_number("maxiter", iterations, 0, MAX_BUDGET) + 1) * len(population), MAX_BUDGET))
    first = definition_of(problem).box(FLOAT).snap(population, np)
    call = one_run(problem, WarmStart(Hybrid(), first), budget, int(generator.integers(2**63)), first[0])
    pointwise = [_pointwise(each) for each in ranges] if columns else ranges
    generations = _Generations(population.shape, tol, atol, callback, disp, pointwise)
    monitor = Monitor(callback=generations, progress=False, interruptible=False, milestone=generations.milestone)
    simulations = BlackBoxDriver(call, monitor, Policy(processes))
    generations.cache = simulations.cache
    with scalar_objective():
        run = simulations.run()[0]
    result = generations.state(run)
    result.nfev = stacked.calls if stacked else result.nfev
    cut_short = generations.ending != SUCCESS and (generations.ending or run.evaluations >= budget)
    settled = not cut_short or generations.has_settled(result.population_energies)
    result.message = generations.ending or (SUCCESS if settled else OUT_OF_ITERATIONS)
    objective = (lambda x: func(x[:, None], *args)) if columns else WithArgs(func, args)
    if callable(polish):
        _polish(functools.partial(polish, objective, constraints=constraints), problem, result)
    elif polish and run.feasible:
        _polish(functools.partial(_refined, objective, pointwise, generations.first_f), problem, result)
    result.update(_violations(pointwise, result.x))
    result.success = result.message == SUCCESS and bool(run.feasible)
    if run.status == Status.NO_FINITE_VALUE:
        result.message = "No finite value was seen."
    elif not run.feasible:
        result.message = f"No feasible point was found: MAXCV = {result.maxcv}"
    return result


def _tuning(strategy: str | Strategy, mutation: float | tuple[float, float], recombination: float) -> list[str]:
    """The names of those that are not at their defaults."""
    if not callable(strategy):
        match_name("strategy", strategy, STRATEGIES)
    factors = as_numbers("mutation", mutation)
    if not np.all((factors >= 0) & (factors < 2)):
        raise ValueError(f"mutation must be a number from 0 to below 2, or a pair of them, not {mutation!r}")
    given = {
        "strategy": strategy != "best1bin",
        "mutation": not np.array_equal(mutation, (0.5, 1)),
        "recombination": recombination != 0.7,
    }
    return [name for name, differs in given.items() if differs]


def _takes_columns(vectorized: bool, updating: str, workers: int | Mapper) -> bool:
    immediate = match_name("updating", updating, ("immediate", "deferred")) == "immediate"
    if vectorized and workers != 1:
        warnings.warn("differential_evolution: the 'workers' keyword overrides 'vectorized'", UserWarning, 3)
    elif vectorized and immediate:
        warnings.warn("differential_evolution: the 'vectorized' keyword implies updating='deferred'", UserWarning, 3)
    return vectorized and workers == 1


def _generator(rng: Seed) -> np.random.Generator:
    """Without a seed, it draws one from NumPy's global generator, so that `np.random.seed` makes a run repeat."""
    if rng is None or rng is np.random:
        return np.random.default_rng(np.random.randint(2**31, size=4))
    return np.random.default_rng(rng.randint(2**31, size=4) if isinstance(rng, np.random.RandomState) else rng)


class _Columns:
    """An objective in SciPy's layout, (variables, points), as a function of rows."""

    def __init__(self, function: Function) -> None:
        self._function, self.calls = function, 0

    def __call__(self, x: np.ndarray, *args: object) -> np.ndarray:
        self.calls += 1
        values = read_array("the values", self._function(x.T, *args))
        if values.size != len(x):
            raise NotScalarError(
                f"The vectorized function returned {values.size} values for {len(x)} points: return one for each column"
            )
        return values.reshape(-1, 1)


def _pointwise(constraint: Range) -> Range:
    """A vectorized constraint, as a function of one point."""
    if constraint.matrix is not None:
        return constraint
    return constraint._replace(function=lambda x: constraint.function(x[:, None]), jacobian=None)


def _problem(
    objective: Function,
    bounds: BoundsLike,
    ranges: list[Range],
    integrality: ArrayLike | None,
    args: tuple[object, ...],
    columns: bool,
    mapped: bool,
) -> Problem:
    """As in SciPy, the objective is not called where an inequality is violated."""

    def stacked(each: Range) -> Function:
        if columns and each.matrix is None:
            return lambda x: read_array("the values", each.function(x.T)).reshape(-1, len(x)).T
        return (lambda x: as_rows(map(each.function, x))) if mapped else each.function

    kept = [each._replace(function=stacked(each), keep_feasible=True) for each in ranges]
    return Problem(**translate(objective, bounds, kept, integrality, args), vectorized=columns or mapped)


def _first_population(
    problem: Problem, init: str | ArrayLike, popsize: int, x0: ArrayLike | None, generator: np.random.Generator
) -> np.ndarray:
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


def _violations(ranges: list[Range], x: np.ndarray) -> dict[str, object]:
    """The fields that a result has if there are constraints."""
    if not ranges:
        return {}
    values = [np.ravel(each.function(x.copy())) for each in ranges]
    amounts = [np.maximum(np.maximum(r.lower - v, v - r.upper), 0) for r, v in zip(ranges, values, strict=True)]
    most = np.concatenate(amounts).max(initial=0)
    return {"constr": amounts, "maxcv": most, "constr_violation": most}


def _refined(objective: Function, ranges: list[Range], first_f: float, x: np.ndarray, bounds: Bounds) -> OptimizeResult:
    kept = [each._replace(keep_feasible=True) for each in ranges]
    settings = Settings(persists=False, first_f=first_f)
    search = LocalSearch(Objective(objective, (), None), kept, (bounds.lb, bounds.ub), x, settings)
    search.run()
    polished = OptimizeResult(x=search.x, fun=search.fun, success=search.feasible, nfev=search.nfev)
    polished.update(jac=search.gradient(), message=UNBOUNDED if search.status == Status.UNBOUNDED else "")
    return polished


def _polish(polish: Polish, problem: Problem, result: OptimizeResult) -> None:
    lower, upper = (np.where(problem.steps > 0, result.x, end) for end in (problem.lower, problem.upper))
    polished = polish(result.x.copy(), bounds=Bounds(lower, upper))
    if not isinstance(polished, OptimizeResult):
        raise ValueError(f"The result from a user defined polishing must be an OptimizeResult, not {polished!r:.60}")
    result.nfev += polished.get("nfev", 0)
    result.jac = polished.get("jac")
    if polished.get("message") == UNBOUNDED:
        result.message = UNBOUNDED
    if polished.success and polished.fun < result.fun and np.all((lower <= polished.x) & (polished.x <= upper)):
        result.update(x=polished.x, fun=polished.fun)
        result.population[0], result.population_energies[0] = polished.x, polished.fun


class _Generations:
    """Follows the run in iterations of one population of this `shape`: calls back, and tests convergence."""

    cache: EvaluationCache

    def __init__(
        self,
        shape: tuple[int, ...],
        tol: float,
        atol: float,
        callback: Callback | None,
        shows: bool,
        ranges: list[Range],
    ) -> None:
        size, n = shape
        self._patience = max(PATIENCE, PATIENCE_A_VARIABLE * n // size)
        self._size, self._tol, self._atol, self._callback, self._shows = size, tol, atol, callback, shows
        self._ranges = ranges
        self._iterations = self._gained_at = self._read = self._calls = 0
        self._record = np.inf, np.inf
        self._members: list[tuple[float, float, int]] = []
        self.ending, self.first_f = "", np.nan

    def __call__(self, so_far: Result) -> bool:
        run = so_far[0]
        if not np.isfinite(self.first_f):
            self.first_f = float(run.fun)
        while not self.ending and self._iterations < run.evaluations // self._size - 1:
            self._iterations += 1
            violation, f = self._record
            if run.violation < violation * (1 - self._tol) or run.fun + self._atol + self._tol * abs(run.fun) < f:
                self._record = (run.violation, np.inf if run.violation else run.fun)
                self._gained_at = self._iterations
            if self._shows:
                print(f"differential_evolution step {self._iterations}: f(x)= {run.fun}")
            if self._callback and self._is_told_to_stop(self._callback, run):
                self.ending = "callback function requested stop early"
            elif self._convergence >= 1 and run.feasible:
                self.ending = SUCCESS
        return bool(self.ending)

    def milestone(self, table: RunTable) -> int:
        """It need not look within an iteration, once it has seen a finite f."""
        return int(table.ledgers.evaluations[0]) // self._size if np.isfinite(self.first_f) else -table.posts

    def has_settled(self, energies: np.ndarray) -> bool:
        """Whether a run that has reached `maxiter` counts as converged.

        The best points seen agree as soon as one has been refined, so the search must also have gone on in vain.
        """
        idle = self._iterations - self._gained_at
        if idle < LEAST_PATIENCE or not np.isfinite(energies).all():
            return False
        agree = energies.std() <= self._atol + self._tol * abs(energies.mean())
        return bool(agree) or idle >= max(self._patience // 2, self._gained_at)

    def _is_told_to_stop(self, callback: Callback, run: Result) -> bool:
        state = OptimizeResult(self.state(run), **_violations(self._ranges, run.x))
        return asks_to_stop(callback, state, self._convergence, by_returning=True)

    @property
    def _convergence(self) -> float:
        return (self._iterations - self._gained_at) / max(self._patience, self._gained_at)

    def state(self, run: Result) -> OptimizeResult:
        inequalities = self.cache.columns.count("ineq")
        for key, values in enumerate(self.cache.asked(self._read).values, self._read):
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
            population=self.cache.asked().x[[key for *_, key in self._members]],
            population_energies=np.array([energy for energy, *_ in self._members]),
            convergence=self._convergence,
        )
