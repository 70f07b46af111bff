"""`solve` and `refine`: one run, as a pure JAX function."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jcopt.algorithms.warm_start import WarmRefinement
from jcopt.core.algorithm import Algorithm
from jcopt.engine.pure import run_whole
from jcopt.local.refinement import Refinement
from jcopt.local.refiner import Refiner
from jcopt.local.registry import read_refiner
from jcopt.modelling.model import Model
from jcopt.primitives.limits import MAX_BUDGET
from jcopt.primitives.random import raw_key
from jcopt.problem import Problem, definition_of
from jcopt.result import Result, map_arrays
from jcopt.run import arguments
from jcopt.run.arguments import AlgorithmLike, RuleArguments, Start
from jcopt.run.call import read_call
from jcopt.run.grid import refuse_grid
from jcopt.run.jobs import drawn_start
from jcopt.run.monitor import Monitor
from jcopt.run.replay.driver import BlackBoxDriver
from jcopt.run.results import in_users_sign, problem_form
from jcopt.xla.arrays import PyTree, is_key, is_traced
from jcopt.xla.settings import is_transformed


def solve(
    problem: Problem,
    algorithm: AlgorithmLike,
    key: Array,
    *,
    budget: ArrayLike | None = None,
    target: ArrayLike | None = None,
    stop_at_target: ArrayLike = True,
    history: int | Sequence[int] | None = None,
    x0: Start | None = None,
) -> Result:
    """One run of a global search, in the caller's precision. The options are those of `minimize`.

    `x` and `fun` can be differentiated with respect to the problem's data and bounds, through the KKT conditions.
    The derivative is NaN where the point is infeasible, unconverged or not isolated; `regularity` says which.
    """
    arguments.check_problem(problem)
    algorithm, key = arguments.read_algorithm(algorithm), _read_key(key)
    x0 = arguments.best_run(x0).x if isinstance(x0, Result) else x0
    return _solve(problem, algorithm, RuleArguments(budget, target, stop_at_target, history), key, x0)


def refine(
    problem: Problem,
    x0: Start,
    refiner: str | Refiner = "sqp",
    *,
    budget: ArrayLike | None = None,
    history: int | Sequence[int] | None = None,
) -> Result:
    """Local refinement from `x0`, in the caller's precision. Bounds may be infinite; stepped variables stay put.

    `x0` may be the `Result` of a similar problem, whose best run then gives the start and the first multipliers.
    The result has `multipliers` and `kkt_residual`, and can be differentiated like that of `solve`.
    """
    arguments.check_problem(problem)
    if x0 is None:
        raise ValueError("x0 must be a starting point, not None: use jcopt.minimize to search without one")
    algorithm = Refinement(read_refiner(refiner))
    if isinstance(x0, Result):
        algorithm, x0 = _warmed(algorithm, earlier := arguments.best_run(x0)), earlier.x
    rule_arguments = RuleArguments(budget=MAX_BUDGET if budget is None else budget, history=history)
    return _solve(problem, algorithm, rule_arguments, np.zeros(2, np.uint32), x0)


def _warmed(refinement: Refinement, earlier: Result) -> Refinement:
    """The multipliers of a run that ended infeasible are only the prices of its violations."""
    if earlier.multipliers is None or not earlier.multipliers.size:
        return refinement
    xp = jnp if is_traced(earlier.multipliers, earlier.feasible) else np
    return WarmRefinement(refinement.refiner, xp.where(earlier.feasible, earlier.multipliers, 0))


def _read_key(key: Array) -> Array:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if not ((is_key(key) and shape == ()) or (dtype == np.uint32 and shape == (2,))):
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0), not {key!r:.60}; use vmap for several")
    return raw_key(key)


def _model(problem: Problem, dtype: np.dtype, x0: PyTree = None) -> Model:
    with jax.disable_jit(False):
        return definition_of(problem).model(dtype, x0)


def _on_host(problem: Problem, algorithm: Algorithm, given: RuleArguments, key: PyTree, x0: Start | None) -> Result:
    """A black box outside any transformation is run as `minimize` runs it, in float64."""
    seed = np.asarray(key).astype(">u4").view(">i8").astype(np.int64)
    call = read_call(problem, algorithm, seed, given, x0=x0)
    result = BlackBoxDriver(call, Monitor(progress=False, interruptible=False)).run()
    # Without x64, JAX would round the arrays at their first use.
    xp = jnp if jax.enable_x64.value else np
    return map_arrays(xp.asarray, dataclasses.replace(result[0], seed=None))


def _solve(problem: Problem, algorithm: Algorithm, given: RuleArguments, key: PyTree, start: Start | None) -> Result:
    refuse_grid(algorithm, ", or jax.vmap over a function that makes the algorithm")
    definition, dtype = definition_of(problem), jnp.result_type(float)
    if definition.functions.black_box and not is_transformed(problem, (algorithm, key, given[:3], start)):
        return _on_host(problem, algorithm, given, key, start)
    box = definition.box(dtype)
    arguments.check_box(problem, box, algorithm, start)
    rules = arguments.read_rules(problem, algorithm, dtype, given, functools.partial(_model, problem, dtype))
    x0 = None if start is None else arguments.read_start(problem, start, dtype)
    if x0 is None and definition.functions.black_box and not is_traced(box, key):
        x0 = drawn_start(box, np.asarray(key))
    model = _model(problem, dtype, x0)
    result = run_whole(algorithm, model, rules, key, x0)
    return in_users_sign(dataclasses.replace(result, metadata=problem_form(problem, algorithm, model.function)))
