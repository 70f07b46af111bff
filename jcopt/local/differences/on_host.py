"""Finite differences of a Python function, for those who call it outside a run."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jcopt.local.differences.steps import step_sizes

Function = Callable[[np.ndarray], ArrayLike]


class Parabola(NamedTuple):
    """Each output's first and second derivative along one variable. What the points do not show is NaN."""

    slopes: np.ndarray
    bends: np.ndarray


class Stencil(NamedTuple):
    """Where differences are taken. No point leaves the box."""

    lower: np.ndarray
    upper: np.ndarray
    scales: np.ndarray
    central: bool = False  # of the second order, at twice the cost

    def holds(self, x: np.ndarray) -> bool:
        return bool(((self.lower <= x) & (x <= self.upper)).all())

    def steps(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(step_sizes(x, self.scales, self.central, np), (self.upper - self.lower) / 4)

    def jacobian(self, function: Function, x: np.ndarray, wanted: np.ndarray | bool = True) -> np.ndarray:
        """The `wanted` columns, and zeros. A column is NaN if the function is undefined on both sides."""
        centre, steps = np.atleast_1d(function(x)), self.steps(x)
        jacobian = np.zeros((len(centre), len(x)))
        for variable in np.flatnonzero((steps > 0) & wanted).tolist():
            jacobian[:, variable] = self.parabola(function, x, centre, variable, steps[variable]).slopes
        return jacobian

    def parabola(self, function: Function, x: np.ndarray, centre: np.ndarray, variable: int, step: float) -> Parabola:
        """Through a point on each side, or two on the one side where the function is defined."""
        moves: list[float] = []
        slopes: list[np.ndarray] = []
        for multiple in (1, -1, 2, -2):
            if len(moves) > self.central or (abs(multiple) == 2 and not (moves and moves[0] * multiple > 0)):
                continue
            point = moved(x, variable, multiple * step)
            move = point[variable] - x[variable]
            if move in (0, *moves) or not self.holds(point):
                continue
            if np.isfinite(values := np.atleast_1d(function(point))).all():
                moves.append(move)
                slopes.append((values - centre) / move)
        if len(moves) < 2:
            unknown = np.full(len(centre), np.nan)
            return Parabola(slopes=slopes[0] if slopes else unknown, bends=unknown)
        bends = 2 * (slopes[1] - slopes[0]) / (moves[1] - moves[0])
        return Parabola(slopes=slopes[0] - bends * moves[0] / 2, bends=bends)


def moved(x: np.ndarray, variable: int, move: float) -> np.ndarray:
    point = x.copy()
    point[variable] += move
    return point
