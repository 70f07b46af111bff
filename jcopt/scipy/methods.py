"""What SciPy's methods differ in, as seen from outside: the meaning of their options, and their status codes."""

from typing import Any, NamedTuple

import numpy as np

from jcopt.primitives.limits import MAX_BUDGET
from jcopt.scipy.conventions import OUT_OF_ITERATIONS, SUCCESS, UNBOUNDED
from jcopt.scipy.search import Settings
from jcopt.status import Status


class Codes(NamedTuple):
    converged: int = 0
    iterations: int = 1
    budget: int = 1
    stalled: int = 2
    infeasible: int = 2
    undefined: int = 3
    stopped: int = 99


CODES = {
    "slsqp": Codes(iterations=9, budget=9, stalled=8, infeasible=4, undefined=4),
    "nelder-mead": Codes(iterations=2, stalled=3, infeasible=3),
    "powell": Codes(iterations=2, stalled=3, infeasible=4),
    "l-bfgs-b": Codes(undefined=2),
    "tnc": Codes(converged=1, iterations=3, budget=3, stalled=6, infeasible=-1, undefined=4, stopped=7),
    "cobyla": Codes(iterations=20, budget=3, stalled=7, infeasible=0, undefined=-2, stopped=30),
    "cobyqa": Codes(iterations=6, budget=5, stalled=-2, infeasible=-1, undefined=-2, stopped=99),
    "trust-constr": Codes(converged=1, iterations=0, budget=0, stalled=4, infeasible=4, undefined=4, stopped=3),
    **dict.fromkeys(("bfgs", "cg", "newton-cg", "dogleg", "trust-ncg", "trust-exact", "trust-krylov"), Codes()),
}
ENDINGS = {
    Status.CONVERGED: ("converged", SUCCESS),
    Status.INFEASIBLE: ("infeasible", "No feasible point was found."),
    Status.NO_FINITE_VALUE: ("undefined", "The functions were NaN or infinite at every point."),
    Status.UNBOUNDED: ("stalled", UNBOUNDED),
    Status.STALLED: ("stalled", "No further progress was possible, and the point could not be shown to be stationary."),
    Status.ITERATIONS: ("iterations", OUT_OF_ITERATIONS),
    Status.BUDGET: ("budget", "Maximum number of function evaluations has been exceeded."),
    Status.STOPPED: ("stopped", "`callback` raised `StopIteration`."),
}
DERIVATIVE_FREE = "nelder-mead", "powell", "cobyla", "cobyqa"
CONTENT_WITH_F = "slsqp", "l-bfgs-b", "tnc"  # these end once f gains less than `ftol`, whatever the gradient
TOLERANCES = "tol", "ftol", "gtol", "xtol", "xatol", "fatol", "xrtol", "final_tr_radius"


def default_method(has_bounds: bool, has_constraints: bool) -> str:
    return "slsqp" if has_constraints else "l-bfgs-b" if has_bounds else "bfgs"


def ending(method: str, status: Status) -> dict[str, object]:
    if status == Status.TARGET:
        return {"success": True, "status": 1, "message": "The target value of the objective has been reached."}
    kind, message = ENDINGS[status]
    return {"success": status == Status.CONVERGED, "status": getattr(CODES[method], kind), "message": message}


def take_settings(method: str, tol: float | None, options: dict[str, Any]) -> Settings:
    """Removes from `options` those that it reads."""

    def taken(*names: str) -> list[float]:
        return [value for name in names if (value := options.pop(name, None)) is not None]

    def count(*names: str) -> int | None:
        return min((int(np.clip(value, 1, MAX_BUDGET)) for value in taken(*names)), default=None)

    counts_calls = ["maxiter"] * (method == "cobyla")
    target = taken("f_target") if method in ("cobyla", "cobyqa") else []
    tolerances = {name: value for name in TOLERANCES for value in taken(name)} or {"tol": tol or 0}
    least = min(tolerances, key=tolerances.__getitem__)
    return Settings(
        evaluations=count("maxfev", "maxfun", *counts_calls) or MAX_BUDGET,
        iterations=count("maxiter"),
        tolerance=max(tolerances[least], 0),
        tolerance_is_on_f=method in CONTENT_WITH_F and least in ("tol", "ftol"),
        constraint_tolerance=min(taken("catol", "feasibility_tol"), default=None),
        target=target[0] if target and np.isfinite(target[0]) else None,
        derivative_free=method in DERIVATIVE_FREE,
        interior=method == "trust-constr",
        follows_calls=method == "cobyqa",
        workers=None if callable(options.get("workers")) else options.pop("workers", None),
    )
