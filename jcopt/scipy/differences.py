"""Finite differences of one function at a time, for those that come without a `jac` where others have one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

EPS = np.finfo(float).eps


class Stencil(NamedTuple):
    """Where differences are taken. No point leaves the box."""

    lower: np.ndarray
    upper: np.ndarray
    scales: np.ndarray
    accurate: bool = False  # of the second order, at twice the cost

    def steps(self, x: np.ndarray) -> np.ndarray:
        feature = np.minimum(self.scales, np.maximum(np.abs(x), self.scales / 100))
        rounding = EPS * np.maximum(np.abs(x), feature)
        steps = np.cbrt(rounding * feature**2) if self.accurate else np.sqrt(rounding * feature)
        return np.minimum(steps, (self.upper - self.lower) / 4)

    def jacobian(self, function: Callable[[np.ndarray], Any], x: np.ndarray, wanted: Any = True) -> np.ndarray:
        """The `wanted` columns, and zeros. A column is NaN if the function is undefined on both sides."""
        centre, steps = np.atleast_1d(function(x)), self.steps(x)
        jacobian = np.zeros((len(centre), len(x)))
        for variable in np.flatnonzero((steps > 0) & wanted):
            jacobian[:, variable] = self._column(function, x, centre, int(variable), steps[variable])
        return jacobian

    def _column(self, function: Any, x: np.ndarray, centre: np.ndarray, variable: int, step: float) -> Any:
        moves, slopes = [], []
        for multiple in (1, -1, 2, -2):
            moved = x.copy()
            moved[variable] += multiple * step
            if not self.lower[variable] <= moved[variable] <= self.upper[variable]:
                continue
            if not np.isfinite(values := np.atleast_1d(function(moved))).all():
                continue
            moves.append(moved[variable] - x[variable])
            slopes.append((values - centre) / moves[-1])
            if not self.accurate:
                break
            if len(moves) == 2:  # the slope at x of the parabola through the three points
                return (moves[1] * slopes[0] - moves[0] * slopes[1]) / (moves[1] - moves[0])
        return slopes[0] if slopes else np.nan
