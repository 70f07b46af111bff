"""Reads a problem written for `scipy.optimize`. SciPy's classes are recognised by their attributes, not imported."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jcopt.box import as_numbers


@dataclasses.dataclass(eq=False)
class _Range:
    """SciPy's lower <= function(x) <= upper, as inequalities and equalities that share one call for each point."""

    function: Callable[[np.ndarray], Any]
    lower: np.ndarray
    upper: np.ndarray
    _last: tuple[bytes, np.ndarray] | None = None

    @property
    def has_eq(self) -> bool:
        return bool(np.any(self.lower == self.upper))

    @property
    def has_ineq(self) -> bool:
        return bool(np.any(self.lower < self.upper))

    def ineq(self, x: np.ndarray, *_: Any) -> np.ndarray:
        values, lower, upper = self._at(x, None)
        below, above = (lower < upper) & (lower > -np.inf), (lower < upper) & (upper < np.inf)
        return np.concatenate([lower[below] - values[below], values[above] - upper[above]])

    def eq(self, x: np.ndarray, *_: Any) -> np.ndarray:
        values, lower, upper = self._at(x, self._last if self.has_ineq else None)
        return values[lower == upper] - lower[lower == upper]

    def _at(self, x: np.ndarray, last: tuple[bytes, np.ndarray] | None) -> list[np.ndarray]:
        point = x.tobytes()
        values = last[1] if last and last[0] == point else np.ravel(self.function(x))
        self._last = point, values
        if self.lower.size not in (1, values.size):
            raise ValueError(f"a constraint returned {values.size} values, but has {self.lower.size} pairs of limits")
        return list(np.broadcast_arrays(values, self.lower, self.upper))


def translate(fun: Any, bounds: Any, constraints: Any, integrality: Any, args: Any) -> dict[str, Any]:
    """The arguments of `Problem`."""
    lower, upper = _read_bounds(bounds)
    listed = () if constraints is None else constraints if isinstance(constraints, list | tuple) else [constraints]
    ranges = [_read_constraint(f"constraints[{i}]", constraint) for i, constraint in enumerate(listed)]
    steps = None if integrality is None else as_numbers("integrality", integrality)
    if steps is not None and not np.isin(steps, (0, 1)).all():
        raise ValueError(f"integrality must hold booleans, one for each variable, not {integrality!r:.80}")
    return {
        "objective": fun,
        "lower": lower,
        "upper": upper,
        "ineq": [each.ineq for each in ranges if each.has_ineq],
        "eq": [each.eq for each in ranges if each.has_eq],
        "steps": steps if steps is None or steps.size > 1 else steps.reshape(()),
        "args": args,
        "black_box": True,
    }


def _read_bounds(bounds: Any) -> tuple[Any, Any]:
    if hasattr(bounds, "lb"):
        return bounds.lb, bounds.ub
    try:
        pairs = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in bounds]
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be (min, max) pairs, one for each variable, or a Bounds, not {bounds!r:.80}"
        ) from None
    return [low for low, _ in pairs], [high for _, high in pairs]


def _read_constraint(name: str, constraint: Any) -> _Range:
    # As in SciPy, a constraint does not get the objective's args.
    if isinstance(constraint, dict):
        kind, function, args = str(constraint.get("type")).lower(), constraint.get("fun"), constraint.get("args", ())
        if kind not in ("eq", "ineq") or not callable(function):
            raise ValueError(f'{name} needs a "type" of "eq" or "ineq", and a function as "fun"')
        return _Range(lambda x: function(x, *args), np.zeros(1), np.full(1, 0 if kind == "eq" else np.inf))
    if not hasattr(constraint, "lb"):
        raise TypeError(
            f"{name} must be a LinearConstraint, NonlinearConstraint, Bounds or dict, not {constraint!r:.60}"
        )
    lower, upper = np.broadcast_arrays(np.ravel(constraint.lb).astype(float), np.ravel(constraint.ub).astype(float))
    if not np.all(lower <= upper):
        raise ValueError(f"{name} has an lb that is NaN or above its ub: swap or correct them")
    if hasattr(constraint, "A"):
        return _Range(lambda x: constraint.A @ x, lower, upper)
    return _Range(getattr(constraint, "fun", lambda x: x), lower, upper)
