"""`scipy.optimize.minimize`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from jax import Array
from scipy.optimize import OptimizeResult

from jcopt.local.refinement import Refinement, State
from jcopt.local.registry import SQP, ProjectedGradient
from jcopt.local.sqp.solver import State as SQPState
from jcopt.modelling.from_scipy import listed
from jcopt.primitives.configuration import configuration, match_name
from jcopt.primitives.limits import MAX_BUDGET, MAX_DENSE_VARIABLES
from jcopt.problem import Problem
from jcopt.result import Result
from jcopt.run.black_box.evaluators import Policy
from jcopt.run.black_box.simulations import Simulations
from jcopt.run.monitor import Monitor
from jcopt.scipy.conventions import OUT_OF_ITERATIONS, SUCCESS, asks_to_stop, not_honoured, one_run, read_workers
from jcopt.status import Status

METHODS = (
    *("slsqp", "nelder-mead", "powell", "cg", "bfgs", "newton-cg", "l-bfgs-b", "tnc", "cobyla", "cobyqa"),
    *("trust-constr", "dogleg", "trust-ncg", "trust-exact", "trust-krylov"),
)
ENDINGS = {  # the codes are SLSQP's, and 99 is that of every method
    Status.CONVERGED: (0, SUCCESS),
    Status.INFEASIBLE: (4, "No feasible point was found."),
    Status.NO_FINITE_VALUE: (4, "The functions were NaN or infinite at every point."),
    Status.UNBOUNDED: (8, "The iterates ran off towards infinity: the problem seems unbounded."),
    Status.STALLED: (8, "No further progress was possible, and the point could not be shown to be stationary."),
    Status.ITERATIONS: (9, OUT_OF_ITERATIONS),
    Status.BUDGET: (9, "Maximum number of function evaluations has been exceeded."),
    Status.STOPPED: (99, "`callback` raised `StopIteration`."),
}


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """The nearest optimum to `x0`, by jcopt's SQP with finite differences. The arguments are SciPy's.

    It iterates until rounding stops all progress; `tol`, `ftol` and `gtol` can loosen what then counts as success. The
    other options are `maxiter`, `maxfev` or `maxfun`, `disp` and `workers`. Other keywords get an `OptimizeWarning`.
    """
    if callable(method):  # the user's own solver, which leaves jcopt nothing to do
        return scipy.optimize.minimize(
            fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options
        )
    if (x0 := np.atleast_1d(np.asarray(x0, float))).ndim != 1:
        raise ValueError(f"x0 must have one dimension, not the shape {x0.shape}")
    method = match_name("method", method or "slsqp", METHODS)
    options = dict(options or {})
    constraints = listed(constraints)
    args = args if isinstance(args, tuple) else (args,)
    tolerance = max(value or 0 for value in (SQP.tolerance, tol, options.pop("ftol", 0), options.pop("gtol", 0)))
    iterations = options.pop("maxiter", None)
    budget = options.pop("maxfev", None) or options.pop("maxfun", None)
    shows, workers = options.pop("disp", False), options.pop("workers", None)
    if callable(workers):
        options["workers"], workers = workers, None
    not_honoured([f"method={method!r}"] * (method != "slsqp"), "it solves with its own SQP")
    not_honoured(_derivatives(jac, hess, hessp, constraints), "it takes finite differences")
    not_honoured([f"the option {name!r}" for name in options], "its SQP has no such setting")

    bounds = scipy.optimize.Bounds(-np.inf, np.inf) if bounds is None else bounds
    if hasattr(bounds, "lb"):
        bounds = scipy.optimize.Bounds(*(np.broadcast_to(end, x0.shape) for end in (bounds.lb, bounds.ub)))
    problem = Problem.from_scipy(fun, bounds, constraints, args=args, jac=jac is True)
    kind = SQP if len(x0) <= MAX_DENSE_VARIABLES else ProjectedGradient
    most = kind.max_iterations if iterations is None else int(np.clip(iterations, 1, MAX_BUDGET))
    refinement = _Reporting(kind(max_iterations=most, tolerance=min(tolerance, 1)))
    follow = _Follower(callback, method == "trust-constr")
    call = one_run(problem, refinement, int(min(budget or MAX_BUDGET, MAX_BUDGET)), 0, x0)
    monitor = Monitor(callback=callback and follow, progress=False, interruptible=False)
    simulations = Simulations(call, monitor, Policy(read_workers(workers, fun, args)[0]))
    run = simulations.run()[0]
    status = Status.STOPPED if monitor.stop else Status(run.status)
    if status == Status.STALLED and constraints and len(set(simulations.cache.column("values")[:, 0])) == 1:
        status = Status.CONVERGED  # f was the same everywhere, so a feasible point is all that was asked for
    result = OptimizeResult(_state(run), success=status == Status.CONVERGED)
    result.status, result.message = ENDINGS[status]
    if shows:
        counts = {"Current function value": result.fun, "Iterations": result.nit, "Function evaluations": result.nfev}
        print(result.message, *(f"         {name}: {value}" for name, value in counts.items()), sep="\n")
    return result


def _derivatives(jac: Any, hess: Any, hessp: Any, constraints: list[Any]) -> list[str]:
    given = {"jac": jac not in (None, False, "2-point"), "hess": hess is not None, "hessp": hessp is not None}
    for name in ("jac", "hess", "finite_diff_rel_step", "finite_diff_jac_sparsity"):
        values = [each.get(name) if isinstance(each, dict) else getattr(each, name, None) for each in constraints]
        given[f"a constraint's {name}"] = any(callable(v) or (v is not None and name[0] == "f") for v in values)
    return [name for name, is_given in given.items() if is_given]


@configuration
class _Reporting(Refinement):
    def info(self, state: State) -> dict[str, Array]:
        local = state.local
        estimated = local.estimate.in_own_units(local.scales) if isinstance(local, SQPState) and local.estimate else {}
        return super().info(state) | estimated


def _state(run: Result) -> OptimizeResult:
    inequalities, iterations = len(run.ineq), int(run.info["iterations"])
    violation = float(np.max([0, *run.ineq, *np.abs(run.eq)]))
    state = OptimizeResult(x=run.x, fun=run.fun, nit=iterations, nfev=int(run.evaluations), njev=iterations)
    # SLSQP puts equalities first, and subtracts its multipliers' terms from f.
    state.multipliers = np.concatenate([-run.multipliers[inequalities:], run.multipliers[:inequalities]]) + 0
    state.maxcv = state.constr_violation = violation
    if "gradient" in run.info:
        state.jac = run.info["gradient"]
        if not len(run.multipliers):
            state.hess_inv = run.info["inverse_hessian"]
    return state


class _Follower:
    """Calls the user back once for each iteration that has ended."""

    def __init__(self, callback: Any, with_state: bool) -> None:
        self._callback, self._with_state, self._iterations = callback, with_state, 0

    def __call__(self, so_far: Result) -> bool:
        state = _state(so_far[0])
        ended = state.nit
        while self._iterations < ended:
            self._iterations += 1
            state = OptimizeResult(state, nit=self._iterations)
            if asks_to_stop(self._callback, state, *[state] * self._with_state, by_returning=self._with_state):
                return True
        return False
