"""`scipy.optimize.minimize`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike
from scipy.optimize import HessianUpdateStrategy, OptimizeResult

from jcopt.modelling.from_scipy import listed, read_bounds, read_ranges
from jcopt.modelling.input.values import as_numbers
from jcopt.primitives.configuration import match_name
from jcopt.scipy.conventions import (
    BoundsLike,
    Callback,
    Constraint,
    ConstraintsLike,
    Function,
    asks_to_stop,
    not_honoured,
    read_workers,
    scalar_objective,
)
from jcopt.scipy.fields import result_of, state_of
from jcopt.scipy.methods import CODES, default_method, ending, take_settings
from jcopt.scipy.objective import Objective
from jcopt.scipy.search import LocalSearch

TRUST_CONSTR_GTOL = 1e-8


def minimize(
    fun: Function,
    x0: ArrayLike,
    args: object = (),
    method: str | Callable[..., OptimizeResult] | None = None,
    jac: Function | str | bool | None = None,
    hess: Function | str | HessianUpdateStrategy | None = None,
    hessp: Function | None = None,
    bounds: BoundsLike | None = None,
    constraints: ConstraintsLike = (),
    tol: float | None = None,
    callback: Callback | None = None,
    options: Mapping[str, object] | None = None,
) -> OptimizeResult:
    """The nearest optimum to `x0`, by jcopt's SQP, and by CMA-ES where f is not smooth. The arguments are SciPy's.

    `method` sets the meaning of the options, the callback, the status and the result's fields. Without a tolerance it
    iterates until rounding stops all progress. A keyword that has no counterpart gets an `OptimizeWarning`.
    """
    if callable(method):  # the user's own solver, which leaves jcopt nothing to do
        return scipy.optimize.minimize(
            fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options
        )
    x0, constraints = _read_start(x0), listed(constraints)
    unread: dict[str, Any] = dict(options or {})
    args = args if isinstance(args, tuple) else (args,)
    method = match_name("method", method or default_method(bounds is not None, bool(constraints)), CODES)
    gtol = unread.get("gtol") or tol or TRUST_CONSTR_GTOL
    settings = take_settings(method, tol, unread)
    settings = dataclasses.replace(settings, workers=read_workers(settings.workers, fun, args)[0])
    shows = any([unread.pop("disp", False), unread.pop("verbose", 0)])
    follower = _Follower(callback, method, bounds is not None, x0, unread.pop("return_all", False))
    not_honoured(_unused_derivatives(hess, hessp, constraints), "it sizes its own differences, and learns curvature")
    not_honoured([f"the option {name!r}" for name in unread], "its solvers have no such setting")

    jac = jac if callable(jac) else None if isinstance(jac, str) else bool(jac) or None
    box = _read_box(bounds, len(x0))
    with scalar_objective():
        search = LocalSearch(Objective(fun, args, jac), read_ranges(constraints), box, x0, settings, follower or None)
        search.run()
    follower(search)
    result = OptimizeResult(**ending(method, search.status), **result_of(search, method, bounds is not None))
    if method == "trust-constr" and result.success and not result.optimality < gtol:
        result.status = 2  # its steps have vanished instead
    if follower.iterates:
        result.allvecs = follower.iterates
    if shows:
        counts = {"Current function value": result.fun, "Iterations": result.nit, "Function evaluations": result.nfev}
        print(result.message, *(f"         {name}: {value}" for name, value in counts.items()), sep="\n")
    return result


def _read_start(x0: ArrayLike) -> np.ndarray:
    x0 = np.atleast_1d(np.array(as_numbers("x0", x0), float))
    if x0.ndim != 1 or not x0.size:
        raise ValueError(f"x0 must have one dimension, and not be empty, but has the shape {x0.shape}")
    if not np.isfinite(x0).all():
        raise ValueError(f"x0 must be finite, but variable {np.argmin(np.isfinite(x0))} is not")
    return x0


def _read_box(bounds: BoundsLike | None, n: int) -> tuple[np.ndarray, np.ndarray]:
    """A single pair holds for every variable, and None or NaN is no bound."""
    ends = (
        (-np.inf, np.inf)
        if bounds is None or (isinstance(bounds, list | tuple) and not bounds)
        else read_bounds(bounds)
    )
    lower, upper = (np.hstack([np.zeros(0), *end] if isinstance(end, list) else [end]).astype(float) for end in ends)
    if {len(lower), len(upper)} - {1, n}:
        raise ValueError(f"there are {len(lower)} bounds for the {n} variables of x0: give one pair, or one each")
    lower, upper = np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
    if (empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        raise ValueError(f"An upper bound is less than the corresponding lower bound: see variable {empty.argmax()}.")
    return np.resize(lower, n), np.resize(upper, n)


def _unused_derivatives(hess: object, hessp: object, constraints: list[Constraint]) -> list[str]:
    given = {"hess": callable(hess), "hessp": hessp is not None}
    given["a constraint's hess"] = any(callable(getattr(each, "hess", None)) for each in constraints)
    for name in ("finite_diff_rel_step", "finite_diff_jac_sparsity"):
        given[f"a constraint's {name}"] = any(getattr(each, name, None) is not None for each in constraints)
    return [name for name, is_given in given.items() if is_given]


class _Follower:
    """Calls the user back once for each iteration that has ended; for COBYQA, once for each evaluation."""

    def __init__(
        self, callback: Callback | None, method: str, has_bounds: bool, x0: np.ndarray, keeps_iterates: bool
    ) -> None:
        self._callback, self._method, self._has_bounds = callback, method, has_bounds
        self.iterates = [x0] if keeps_iterates else []
        self._reported, self._stopped = 0, False

    def __bool__(self) -> bool:
        """Whether there is anything to follow. trust-constr reports the length of its last step."""
        return bool(self._callback or self.iterates or self._method == "trust-constr")

    def __call__(self, search: LocalSearch) -> bool:
        by_call, with_state = search.settings.follows_calls, self._method == "trust-constr"
        while not self._stopped and self._reported < (search.nfev if by_call else search.iterations):
            self._reported += 1
            if self.iterates:
                self.iterates.append(search.x.copy())
            if self._callback:
                state = state_of(search, self._method, self._has_bounds)
                state.nit = state.nit if by_call else self._reported
                self._stopped = asks_to_stop(self._callback, state, *[state] * with_state, by_returning=with_state)
        return self._stopped
