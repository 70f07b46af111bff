"""The Jacobian of (f, g, h), put together from the `jac` functions that are given and from differences of the rest."""

import numpy as np

from jcopt.local.differences.on_host import Stencil
from jcopt.scipy.constraints import Constraints
from jcopt.scipy.objective import Objective

NEAR = 1e-4  # of the scales: after so short a move, forward differences are too rough
ROOM = 4  # difference steps by which a point is moved off a corner


class Jacobian:
    def __init__(self, objective: Objective, constraints: Constraints, stencil: Stencil) -> None:
        self._objective, self._constraints, self.stencil = objective, constraints, stencil
        self._x: np.ndarray | None = None
        self._matrix = np.zeros(0)
        self.calls = 0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self._x is not None and (x == self._x).all() and (self.stencil.central or self._objective.jac):
            return self._matrix
        near = self._x is not None and bool((np.abs(x - self._x) <= NEAR * self.stencil.scales).all())
        self.stencil = self.stencil._replace(central=near)
        normals = self._constraints.jacobian(x, self.stencil)
        self._x, self._matrix = x, np.vstack([self._gradient(x, normals), normals])
        self.calls += 1
        return self._matrix

    def _gradient(self, x: np.ndarray, normals: np.ndarray) -> np.ndarray:
        if self._objective.jac and np.isfinite(given := self._objective.gradient(x)).all():
            return given
        gradient = self.stencil.jacobian(self._allowed_value, x)[0]
        if (blocked := np.isnan(gradient)).any() and self._constraints.kept.any():
            inside = x + self._way_in(x, np.nan_to_num(normals))
            inside = np.clip(inside, self.stencil.lower, self.stencil.upper)
            gradient[blocked] = self.stencil.jacobian(self._allowed_value, inside, blocked)[0, blocked]
        return gradient

    def _allowed_value(self, x: np.ndarray) -> float:
        return self._objective(x) if self._constraints.allow(x) else np.nan

    def _way_in(self, x: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """At a corner of the bounds and the kept constraints, a short move after which each variable has room."""
        steps, kept = self.stencil.steps(x), self._constraints.kept
        rows = normals[kept] * steps[None]
        reach = np.abs(rows).max(axis=1)
        near = (self._constraints.sides(x)[kept] > -ROOM * reach) & (reach > 0)
        faces = (self.stencil.upper - x < steps) * 1.0 - (x - self.stencil.lower < steps)
        outward = np.vstack([rows[near] / reach[near, None], np.diag(faces)[faces != 0]])
        return steps * np.linalg.lstsq(outward, np.full(len(outward), -ROOM), rcond=None)[0]
