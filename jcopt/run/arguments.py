"""Reads and checks the arguments that the front doors share."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jcopt.algorithms.hybrid import Hybrid
from jcopt.algorithms.registry import ALGORITHMS, read_search
from jcopt.core.algorithm import Algorithm, extras_of
from jcopt.core.budget import Allowance, Rules
from jcopt.local.choice import jacobians_an_iteration
from jcopt.local.refinement import Refinement
from jcopt.local.refiner import Refiner
from jcopt.local.registry import REFINERS, read_refiner
from jcopt.local.sqp.solver import SQP
from jcopt.modelling.input.box import Box, check_finite
from jcopt.modelling.input.values import as_numbers
from jcopt.modelling.model import Model
from jcopt.modelling.tracing.outline import FEWEST_VARIABLES
from jcopt.primitives.configuration import match_name
from jcopt.primitives.limits import MAX_BUDGET, MAX_HISTORY, MAX_RUNS, whole_number
from jcopt.problem import Problem, definition_of
from jcopt.result import Result
from jcopt.xla.arrays import PyTree, is_traced

DEFAULT_ALGORITHM = "hybrid"
SCARCE_ITERATIONS, SCARCE_ITERATIONS_A_VARIABLE = 40, 3  # that a quasi-Newton method may take
BUDGET_PER_VARIABLE, PATIENCE_PER_VARIABLE, LEAST_PATIENCE = 50_000, 2_000, 10_000
LEAST_SHOWINGS, AMPLE_SHOWINGS, DEFAULT_SHOWINGS = 2, 25, 200  # times the draws of which a reliability lets one be bad
FLOAT = np.dtype(np.float64)
DTYPES = {name: np.dtype(name) for name in ("float64", "float32")}

AlgorithmLike: TypeAlias = str | type | Algorithm | Refiner
Start: TypeAlias = ArrayLike | Mapping[str, object] | Result
Seeds: TypeAlias = int | Sequence[int] | np.ndarray


class RuleArguments(NamedTuple):
    """As the user gave them. Under `solve` the first three may be traced."""

    budget: ArrayLike | None = None
    target: ArrayLike | None = None
    stop_at_target: ArrayLike = True
    history: int | Sequence[int] | None = None


NO_RULES = RuleArguments()


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a jcopt.Problem, not {problem!r:.60}: "
            "use jcopt.Problem(objective, lower, upper) or jcopt.problems.get(name)"
        )


def read_algorithm(algorithm: AlgorithmLike) -> Algorithm:
    if isinstance(algorithm, str):
        return _by_name(algorithm)
    return Refinement(read_refiner(algorithm)) if hasattr(algorithm, "improve") else read_search(algorithm)


@functools.lru_cache(maxsize=64)
def _by_name(name: str) -> Algorithm:
    known = ALGORITHMS | REFINERS
    return read_algorithm(known[match_name("algorithm", name, known)])


def check_box(problem: Problem, box: Box, algorithm: Algorithm, x0: Start | None) -> None:
    """Only `Hybrid`, and a refiner with a start, can do without a finite box."""
    samples_box = x0 is None if isinstance(algorithm, Refinement) else not extras_of(algorithm).accepts_infinite_bounds
    if samples_box:
        layout = definition_of(problem).functions.layout
        check_finite(box, layout.labels() if layout else (), ', or use "hybrid", or jcopt.refine from a starting point')


def read_rules(
    problem: Problem,
    algorithm: Algorithm,
    dtype: np.dtype,
    given: RuleArguments,
    model: Callable[[], Model] | None = None,
) -> Rules:
    """`model` traces the problem. It is called only if the default budget depends on it."""
    budget: PyTree = given.budget
    n, (_, target, stop_at_target, history) = len(problem.steps), given
    needed = extras_of(algorithm).min_budget(n)
    showing = _draws_to_show(problem, algorithm)
    if budget is None:
        charge = _iteration_charge(problem, algorithm, model)
        budget = min(max(BUDGET_PER_VARIABLE * max(charge, 2), 100 * needed, DEFAULT_SHOWINGS * showing), MAX_BUDGET)
        patience = min(
            max(PATIENCE_PER_VARIABLE * charge, LEAST_PATIENCE, 10 * needed, DEFAULT_SHOWINGS * showing), budget
        )
    elif is_traced(budget):
        patience = budget
    else:
        patience = budget = whole_number("budget", budget, 1, MAX_BUDGET)
        if budget < needed:
            raise ValueError(
                f"budget={budget} is too small for {type(algorithm).__name__}, whose first population takes "
                f"{needed} evaluations: raise the budget or shrink the population"
            )
        if budget < LEAST_SHOWINGS * showing:
            raise ValueError(
                f"budget={budget} is too small to show a reliability that allows one bad draw in {showing:,}: "
                f"give at least {LEAST_SHOWINGS * showing:,}, and better {AMPLE_SHOWINGS * showing:,}"
            )
    target = (
        np.array(-np.inf) if target is None else definition_of(problem).functions.sign * as_numbers("target", target)
    )
    if target.ndim or (not is_traced(target) and np.isnan(target)):
        raise ValueError(f"target must be one number, not {target}")
    values = (budget, np.int32), (patience, np.int32), (target, dtype), (stop_at_target, bool)
    arrays = [(jnp if is_traced(value) else np).asarray(value, kind) for value, kind in values]
    allowance = Allowance(scarce=given.budget is not None and _is_scarce(problem, algorithm, budget))
    return Rules._make([*arrays, _read_history(history, budget), allowance])


def _is_scarce(problem: Problem, algorithm: Algorithm, budget: PyTree) -> bool:
    """It is said only where it changes the code, since a budget that crosses the line compiles again."""
    functions, n = definition_of(problem).functions, len(problem.steps)
    refines = isinstance(algorithm, Refinement | Hybrid)
    if functions.black_box or not (refines and (functions.ineq or functions.eq)):
        return False
    if isinstance(algorithm, Refinement) and not isinstance(algorithm.refiner, SQP):
        return True  # the others take far more iterations, or far dearer ones
    return is_traced(budget) or budget <= n * (SCARCE_ITERATIONS + SCARCE_ITERATIONS_A_VARIABLE * n)


def _draws_to_show(problem: Problem, algorithm: Algorithm) -> int:
    """How many draws the problem's reliability allows one bad one among, or 0. The algorithm must heed it."""
    if problem.reliability is not None and not extras_of(algorithm).heeds_reliability:
        name = type(algorithm.refiner if isinstance(algorithm, Refinement) else algorithm).__name__
        raise ValueError(
            f"{name} judges a point by one draw, so it cannot heed reliability: "
            'use minimize or solve with the default algorithm, "hybrid", which also takes x0'
        )
    share = definition_of(problem).greatest_reliability
    return 0 if share is None else round(1 / (1 - share))


def _iteration_charge(problem: Problem, algorithm: Algorithm, model: Callable[[], Model] | None) -> int:
    """What the derivatives of one refinement's iteration cost: n, and more with an exact Hessian."""
    n = len(problem.steps)
    if model is None or n < FEWEST_VARIABLES or definition_of(problem).functions.black_box:
        return n
    function = model().function
    refiner = extras_of(algorithm).refiner_for(function, n, bool(problem.steps.any()))
    return n if refiner is None else round(n * jacobians_an_iteration(refiner, function, n))


def _read_history(history: PyTree, budget: PyTree) -> np.ndarray:
    if history is None:
        return np.zeros(0, np.int32)
    if np.ndim(history) == 0:
        count = whole_number("history", history, 0, MAX_HISTORY)
        if is_traced(budget):
            raise ValueError("history must list its evaluation counts when the budget is traced")
        return np.geomspace(budget, 1, count)[::-1].round().astype(np.int32)
    whole_number("the length of history", len(history), 0, MAX_HISTORY)
    counts = np.array([whole_number("each count in history", count, 1, MAX_BUDGET) for count in history], np.int32)
    if np.any(np.diff(counts) < 0):
        raise ValueError("history must list evaluation counts in rising order")
    return counts


def read_dtype(dtype: DTypeLike) -> np.dtype:
    for name, known in DTYPES.items():
        if dtype is not None and (dtype == name or (not isinstance(dtype, str) and known == dtype)):
            return known
    raise ValueError(f'dtype must be "float64" or "float32", not {dtype!r}')


def read_seed(seed: int) -> np.ndarray:
    return np.array([whole_number("seed", seed, 0, 2**63 - 1)])


def read_seeds(seeds: PyTree) -> np.ndarray:
    if not hasattr(seeds, "__len__") or isinstance(seeds, str) or getattr(seeds, "shape", None) == ():
        return np.arange(whole_number("seeds", seeds, 1, MAX_RUNS), dtype=np.int64)
    whole_number("the number of seeds", len(seeds), 1, MAX_RUNS)
    array = np.asarray(seeds)
    if array.ndim == 1 and array.dtype.kind == "i" and not np.count_nonzero(array < 0):
        return array.astype(np.int64)
    return np.array([whole_number("each of seeds", seed, 0, 2**63 - 1) for seed in seeds], np.int64)


def best_run(earlier: Result) -> Result:
    if np.ndim(earlier.fun) > 1:
        raise ValueError("x0 has a best run for each row of a sweep or a grid: pass one, such as result[0]")
    return earlier.best


def read_start(problem: Problem, x0: Start, dtype: np.dtype, runs: tuple[int, ...] = ()) -> PyTree:
    """`x0` as one point for each of the runs. A `Result` gives its best point; for a sweep, that of each row."""
    if isinstance(x0, Result):
        x0 = x0.best.x[:, None] if np.ndim(x0.fun) == len(runs) == 2 else best_run(x0).x
    x0 = as_numbers("x0", definition_of(problem).flat("x0", x0))
    n = len(problem.steps)
    x0 = x0.reshape(1) if x0.ndim == 0 else x0
    xp = jnp if is_traced(x0) else np
    if xp is np and not np.isfinite(x0).all():
        raise ValueError(f"x0 must be finite, but variable {np.argwhere(~np.isfinite(x0))[0, -1]} is not")
    try:
        if x0.shape[-1] == n:
            return xp.broadcast_to(x0.astype(dtype), (*runs, n))
    except ValueError:
        pass
    each = f", or {(*runs, n)} for a start of each run" if runs else ""
    raise ValueError(f"x0 has shape {x0.shape}, but the problem has {n} variables: give shape {(n,)}{each}")
