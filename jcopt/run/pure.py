"""`solve` and `refine`: whole runs as pure JAX functions, for `jit`, `vmap` and `grad`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.black_box import BlackBox, failures_kept
from jcopt.box import check_finite, is_traced
from jcopt.budget import Rules
from jcopt.limits import MAX_BUDGET
from jcopt.local import read_refiner
from jcopt.local.refinement import Refinement
from jcopt.local.sensitivity import with_derivatives
from jcopt.model import Model
from jcopt.partition import Skeleton, partition
from jcopt.problem import Problem
from jcopt.random import raw_key
from jcopt.result import Result
from jcopt.run import arguments, loop
from jcopt.run.jobs import drawn_start
from jcopt.run.kernel import lower_for, shape_on


def solve(
    problem: Problem,
    algorithm: Any,
    key: Array,
    *,
    budget: Any = None,
    target: Any = None,
    stop_at_target: Any = True,
    history: Any = None,
    x0: Any = None,
) -> Result:
    """One run of a global search, in the caller's precision. The options are those of `minimize`.

    `x` and `fun` can be differentiated with respect to the problem's data and bounds, through the KKT conditions.
    The derivative is NaN where the point is infeasible, not stationary or degenerate.
    """
    arguments.check_problem(problem)
    algorithm, dtype, key = arguments.read_algorithm(algorithm), jnp.result_type(float), _read_key(key)
    box = problem._box(dtype)
    check_finite(box)
    rules = arguments.read_rules(algorithm, len(box.lower), dtype, budget, target, stop_at_target, history)
    if x0 is not None:
        x0 = arguments.read_start(x0, len(box.lower), dtype)
    elif problem._functions.black_box and not is_traced(box, key):
        x0 = drawn_start(box, np.asarray(key))
    return _solve(problem, algorithm, rules, key, x0)


def refine(problem: Problem, x0: Any, refiner: Any = "sqp", *, budget: Any = None, history: Any = None) -> Result:
    """Local refinement from `x0`, in the caller's precision. Bounds may be infinite; stepped variables stay put.

    The result has `multipliers` and `kkt_residual`, and can be differentiated like that of `solve`.
    """
    arguments.check_problem(problem)
    algorithm, dtype, n = Refinement(read_refiner(refiner)), jnp.result_type(float), len(problem.steps)
    rules = arguments.read_rules(algorithm, n, dtype, MAX_BUDGET if budget is None else budget, None, True, history)
    return _solve(problem, algorithm, rules, np.zeros(2, np.uint32), arguments.read_start(x0, n, dtype))


def _read_key(key: Any) -> Array:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not ((typed and shape == ()) or (dtype == np.uint32 and shape == (2,))):
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0), not {key!r:.60}; use vmap for several")
    return raw_key(key)


def _solve(problem: Problem, algorithm: Any, rules: Rules, key: Any, x0: Any) -> Result:
    dtype = rules.target.dtype
    hyperparameters, skeleton = partition(algorithm, dtype)
    model = problem._model(dtype, None if is_traced(x0) else x0)
    inputs = hyperparameters, model, rules, key, x0
    # Inside a transformation even an operation on constants gives a tracer.
    if is_traced(inputs, lax.iota(np.int32, 1)) or jax.default_backend() != "cpu":
        if isinstance(model.function, BlackBox):
            model.function.in_compiled_code.append(problem._held)
        return _run(skeleton, *inputs)
    device = jax.local_devices()[0]
    leaves, structure = jax.tree.flatten(inputs)
    compiled = _compile(skeleton, structure, tuple(shape_on(device, leaf) for leaf in leaves), device)
    with failures_kept(model.function) as failures:
        result = jax.block_until_ready(compiled(*jax.device_put(inputs, device)))
    if failures:
        raise failures[0]
    return result


@functools.lru_cache(maxsize=64)
def _compile(skeleton: Skeleton, structure: Any, shapes: tuple[Any, ...], device: Any) -> Callable[..., Result]:
    return lower_for(device, functools.partial(_run, skeleton), *structure.unflatten(shapes))()


@functools.partial(jax.jit, static_argnums=0)
def _run(skeleton: Skeleton, hyperparameters: Any, model: Model, rules: Rules, key: Array, x0: Any) -> Result:
    hyperparameters, frozen, rules, x0 = lax.stop_gradient((hyperparameters, model, rules, x0))
    algorithm = skeleton.fill(hyperparameters)
    with jax.numpy_dtype_promotion("standard"):
        run = loop.advance(algorithm, frozen, rules, key, x0, loop.start(algorithm, frozen, rules, key, x0))
        ledger = run.ledger._replace(best=with_derivatives(model, run.ledger.best))
        return loop.to_result(jnp, ledger, rules, model.function.n_ineq, loop.information(algorithm, run))
