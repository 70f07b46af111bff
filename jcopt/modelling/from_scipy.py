"""Reads a problem written for `scipy.optimize`. SciPy's classes are recognised by their attributes, not imported.

The functions made here are closures, which a worker process can take without importing jcopt.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jcopt.modelling.input.values import as_numbers, read_array
from jcopt.modelling.input.wrappers import Kept
from jcopt.xla.arrays import PyTree

Function = Callable[..., PyTree]


class Range(NamedTuple):
    """SciPy's lower <= function(x) <= upper."""

    function: Function
    lower: np.ndarray
    upper: np.ndarray
    keep_feasible: bool = False
    jacobian: Function | None = None
    matrix: Any = None  # of a linear one

    def sides(self) -> tuple[Function | None, Function | None]:
        """Its inequalities and its equalities, which share one call for each point."""
        function, lower, upper = self.function, self.lower, self.upper
        has_ineq = bool(np.any(lower < upper))
        has_eq = bool(np.any(lower == upper))
        waiting: dict[bytes, np.ndarray] = {}
        # Which values have each kind of limit. One pair of limits holds for any number of values.
        kinds = (lower < upper) & (lower > -np.inf), (lower < upper) & (upper < np.inf), lower == upper
        below, above, level = (slice(None if kind[0] else 0) if kind.size == 1 else kind for kind in kinds)
        lowest, highest, levels = (
            limits if limits.size == 1 else limits[rows]
            for limits, rows in [(lower, below), (upper, above), (lower, level)]
        )

        def at(x: np.ndarray) -> np.ndarray:
            if (values := function(x)) is None:
                values = np.full((*x.shape[:-1], lower.size), np.nan)
            values = read_array("what a constraint returned", values).reshape(*x.shape[:-1], -1)
            if lower.size not in (1, count := values.shape[-1]):
                raise ValueError(f"a constraint returned {count} values, but has {lower.size} pairs of limits")
            return values

        def ineq(x: np.ndarray, *_: object) -> np.ndarray:
            point = x.tobytes()
            values = at(x)
            if has_eq:
                if len(waiting) > 1000:  # left by points at which no more was asked
                    waiting.clear()
                waiting[point] = values
            return np.concatenate([lowest - values[..., below], values[..., above] - highest], axis=-1)

        def eq(x: np.ndarray, *_: object) -> np.ndarray:
            values = waiting.pop(x.tobytes(), None)
            return (at(x) if values is None else values)[..., level] - levels

        inequality = Kept(ineq) if self.keep_feasible else ineq
        return inequality if has_ineq else None, eq if has_eq else None


def translate(
    fun: Any, bounds: Any, ranges: list[Range], integrality: object, args: PyTree, jac: object = None
) -> dict[str, Any]:
    """The arguments of `Problem`."""
    lower, upper = read_bounds(bounds)
    steps = None if integrality is None else as_numbers("integrality", integrality)
    if steps is not None and not np.isin(steps, (0, 1)).all():
        raise ValueError(f"integrality must hold booleans, one for each variable, not {integrality!r:.80}")
    sides = [each.sides() for each in ranges]
    return {
        "objective": _without_slope(fun) if jac is True else fun,
        "lower": lower,
        "upper": upper,
        "ineq": [ineq for ineq, _ in sides if ineq],
        "eq": [eq for _, eq in sides if eq],
        "steps": steps if steps is None or steps.size > 1 else steps.reshape(()),
        "args": args,
        "black_box": True,
    }


def _without_slope(fun: Function) -> Function:
    def objective(x: np.ndarray, *args: PyTree) -> Any:
        both = fun(x, *args)
        try:
            return None if both is None else (both[0], both[1])[0]
        except (TypeError, LookupError):
            raise TypeError(f"with jac=True the objective must return (value, gradient), not {both!r:.60}") from None

    return objective


def read_bounds(bounds: Any) -> tuple[Any, Any]:
    if hasattr(bounds, "lb"):
        return bounds.lb, bounds.ub
    try:
        pairs = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in bounds]
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be (min, max) pairs, one for each variable, or a Bounds, not {bounds!r:.80}"
        ) from None
    return [low for low, _ in pairs], [high for _, high in pairs]


def listed(constraints: Any) -> list[Any]:
    single = isinstance(constraints, dict) or not hasattr(constraints, "__iter__")
    return [] if constraints is None else [constraints] if single else list(constraints)


def read_ranges(constraints: Any) -> list[Range]:
    return [_read_range(f"constraints[{i}]", constraint) for i, constraint in enumerate(listed(constraints))]


def _read_range(name: str, constraint: Any) -> Range:
    # As in SciPy, a constraint does not get the objective's args.
    if isinstance(constraint, dict):
        kind = str(constraint.get("type")).lower()
        function = constraint.get("fun")
        args = constraint.get("args", ())
        if kind not in ("eq", "ineq") or not callable(function):
            raise ValueError(f'{name} needs a "type" of "eq" or "ineq", and a function as "fun"')
        jacobian: Any = constraint.get("jac")
        return Range(
            function=lambda x: function(x, *args),
            lower=np.zeros(1),
            upper=np.full(1, 0 if kind == "eq" else np.inf),
            jacobian=(lambda x: jacobian(x, *args)) if callable(jacobian) else None,
        )
    if not hasattr(constraint, "lb"):
        raise TypeError(
            f"{name} must be a LinearConstraint, NonlinearConstraint, Bounds or dict, not {constraint!r:.60}"
        )
    lower, upper = np.broadcast_arrays(np.ravel(constraint.lb).astype(float), np.ravel(constraint.ub).astype(float))
    if not np.all(lower <= upper):
        raise ValueError(f"{name} has an lb that is NaN or above its ub: swap or correct them")
    kept = bool(np.any(getattr(constraint, "keep_feasible", False)))
    if (matrix := getattr(constraint, "A", None)) is not None:
        return Range(function=lambda x: (matrix @ x.T).T, lower=lower, upper=upper, keep_feasible=kept, matrix=matrix)
    jacobian = getattr(constraint, "jac", None)
    return Range(
        function=getattr(constraint, "fun", lambda x: x),
        lower=lower,
        upper=upper,
        keep_feasible=kept,
        jacobian=jacobian if callable(jacobian) else None,
    )
