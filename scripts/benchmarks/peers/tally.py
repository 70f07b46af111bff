"""One run of a peer: counts its evaluations, keeps its best feasible f, and ends it."""

import dataclasses
import math
import time

import numpy as np

from benchmarks.peers.problem import PeerProblem
from benchmarks.suite import EQ_TOL


class Finished(Exception):
    """The run has reached its target, its budget or its deadline."""


@dataclasses.dataclass
class Tally:
    problem: PeerProblem
    budget: float = math.inf
    target: float = -math.inf
    deadline: float = math.inf  # on the clock of time.perf_counter
    evaluations: int = 0
    best: float = math.inf
    best_x: np.ndarray | None = None

    def one(self, x: np.ndarray) -> np.ndarray:
        """The values at `x`."""
        values = self.problem.values(x)
        self.record(x, values, 1)
        return values

    def many(self, points: np.ndarray) -> np.ndarray:
        """The values at each row of `points`."""
        values = self.problem.batch(points)
        winner = np.where(self.problem.feasible(values), values[:, 0], np.inf).argmin()
        self.record(points[winner], values[winner], len(points))
        return values

    def record(self, x: np.ndarray, values: np.ndarray, evaluations: int) -> None:
        """Counts `evaluations`, of which the best was at `x`."""
        self.evaluations += evaluations
        if values[0] < self.best and self.is_feasible(values):
            self.best, self.best_x = float(values[0]), x.copy()
        if self.best <= self.target or self.evaluations >= self.budget or time.perf_counter() > self.deadline:
            raise Finished

    def is_feasible(self, values: np.ndarray) -> bool:
        # Plain floats, since this runs in the peer's time and NumPy is slow on a few numbers.
        numbers, n_eq = values.tolist(), self.problem.n_eq
        return (
            math.isfinite(numbers[0])
            and all(g <= 0 for g in numbers[1 + n_eq :])
            and all(abs(h) <= EQ_TOL for h in numbers[1 : 1 + n_eq])
        )
