"""SciPy's constraints as one vector of values, and how that maps to jcopt's (g, h)."""

import numpy as np

from jcopt.local.differences.on_host import Stencil
from jcopt.modelling.from_scipy import Range
from jcopt.scipy.objective import read_jacobian, read_values


class Constraints:
    """Entry i of (g, h) is `signs[i] * (values[rows[i]] - limits[i])`."""

    def __init__(self, ranges: list[Range], x: np.ndarray) -> None:
        self.ranges = ranges
        self._counts = [len(_values(each, x)) if each.lower.size == 1 else each.lower.size for each in ranges]
        inequalities, equalities, first = [], [], 0
        for each, count in zip(ranges, self._counts, strict=True):
            pairs = list(enumerate(np.broadcast_to(np.stack([each.lower, each.upper], 1), (count, 2)), first))
            kept = each.keep_feasible
            inequalities += [(row, -1, low, kept) for row, (low, high) in pairs if -np.inf < low < high]
            inequalities += [(row, 1, high, kept) for row, (low, high) in pairs if low < high < np.inf]
            equalities += [(row, 1, low, False) for row, (low, high) in pairs if low == high]
            first += count
        rows, self.signs, self.limits, kept_rows = np.reshape(inequalities + equalities, (-1, 4)).T
        self.rows, self.kept, self.n_ineq = rows.astype(int), kept_rows > 0, len(inequalities)

    def __len__(self) -> int:
        return len(self.rows)

    def values(self, x: np.ndarray) -> list[np.ndarray]:
        """An array for each range."""
        return [_counted_values(each, count, x) for each, count in zip(self.ranges, self._counts, strict=True)]

    def sides(self, x: np.ndarray) -> np.ndarray:
        """(g, h)."""
        return self.sides_of(self.values(x), 1)[0]

    def sides_of(self, values: list[np.ndarray], points: int) -> np.ndarray:
        """A row of (g, h) for each point, from the `values` at one after another."""
        joined = np.concatenate(values).reshape(points, -1) if values else np.zeros((points, 0))
        return self.signs * (joined.take(self.rows, axis=1) - self.limits)

    def allow(self, x: np.ndarray) -> bool:
        """Whether the objective may be called at `x`."""
        return not self.kept.any() or bool((self.sides(x)[self.kept] <= 0).all())

    def jacobians(self, x: np.ndarray, stencil: Stencil) -> list[np.ndarray]:
        """One for each range. Differences stand in for one that is not given, or not finite."""
        return [_jacobian(each, count, x, stencil) for each, count in zip(self.ranges, self._counts, strict=True)]

    def jacobian(self, x: np.ndarray, stencil: Stencil) -> np.ndarray:
        """That of (g, h)."""
        return self.signs[:, None] * np.concatenate([x[None][:0], *self.jacobians(x, stencil)])[self.rows]

    def sizes(self, x: np.ndarray, stencil: Stencil) -> np.ndarray:
        """Of the terms that make up each of (g, h), so that tolerances can follow the user's units."""
        terms = np.abs(self.jacobian(x, stencil)) @ np.maximum(np.abs(x), stencil.scales)
        sizes = terms + np.abs(self.sides(x)) + np.abs(self.limits)
        return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1)

    def violations(self, sides: np.ndarray) -> np.ndarray:
        """At one point, or at each of a stack."""
        return np.where(np.arange(len(self)) < self.n_ineq, np.maximum(sides, 0), np.abs(sides))

    def hold(self, sides: np.ndarray, tolerances: np.ndarray | float) -> np.ndarray:
        """For each of a stack of points."""
        return np.asarray((self.violations(sides) <= tolerances).all(axis=1))

    def multipliers(self, of_sides: np.ndarray) -> list[np.ndarray]:
        """One array for each range, in the sign in which they are added to f."""
        stacked = np.bincount(self.rows, self.signs * of_sides, sum(self._counts))
        return np.split(stacked, np.cumsum(self._counts, dtype=int))[:-1]


def _values(constraint: Range, x: np.ndarray) -> np.ndarray:
    return read_values("what a constraint returned", constraint.function(x.copy()))


def _counted_values(constraint: Range, count: int, x: np.ndarray) -> np.ndarray:
    """One NaN may stand for them all."""
    if len(values := _values(constraint, x)) == count:
        return values
    if not np.isnan(values).all():
        raise ValueError(f"a constraint returned {len(values)} values, but {count} are expected")
    return np.full(count, np.nan)


def _jacobian(constraint: Range, count: int, x: np.ndarray, stencil: Stencil) -> np.ndarray:
    given = constraint.jacobian(x.copy()) if constraint.jacobian else constraint.matrix
    if given is not None and np.isfinite(matrix := read_jacobian("a constraint's jac", given, (count, len(x)))).all():
        return matrix
    return np.broadcast_to(stencil.jacobian(lambda x: _values(constraint, x), x), (count, len(x)))
