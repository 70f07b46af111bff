"""A CEC 2006 problem for the peers, from pygmo's C++ suite: they neither import JAX nor pay for calls into it."""

from collections.abc import Callable

import numpy as np
import pygmo

from benchmarks.peers.formulas import FORMULAS
from benchmarks.suite import EQ_TOL


class PeerProblem:
    """Its values are f, the equalities, then the inequalities.

    pygmo's g17 has the objective of the competition's C code, and its own optimum. With `as_reported`, `values` has
    the report's objective instead, as jcopt does; solvers inside pygmo cannot be given that one.
    """

    def __init__(self, name: str, as_reported: bool = False) -> None:
        source = pygmo.cec2006(int(name[1:]))
        self.name, self.native = name, pygmo.problem(source)
        self.lower, self.upper = self.native.get_bounds()
        self.n_eq, self.n_ineq = self.native.get_nec(), self.native.get_nic()
        self.native.c_tol = self.tolerances = np.repeat([EQ_TOL, 0.0], [self.n_eq, self.n_ineq])
        self.values: Callable[[np.ndarray], np.ndarray] = self.native.fitness
        self.optimum = float(self.values(source.best_known())[0])
        if as_reported and name == "g17":
            self.values, self.optimum = self._reported_g17, 8853.53387480648

    def batch(self, points: np.ndarray) -> np.ndarray:
        """The values at each row of `points`."""
        if self.name in FORMULAS and len(points) >= 40:  # for fewer, NumPy's overhead outweighs a loop over C++
            return np.array(FORMULAS[self.name](np, points.T)).T
        return np.array([self.values(x) for x in points])

    def feasible(self, values: np.ndarray) -> np.ndarray:
        """For one row of values or many."""
        equalities, inequalities = values[..., 1 : 1 + self.n_eq], values[..., 1 + self.n_eq :]
        return np.isfinite(values[..., 0]) & (abs(equalities) <= EQ_TOL).all(-1) & (inequalities <= 0).all(-1)

    def _reported_g17(self, x: np.ndarray) -> np.ndarray:
        values, x1, x2 = self.native.fitness(x), x[0], x[1]
        values[0] = (30 if x1 < 300 else 31) * x1 + (28 if x2 < 100 else 29 if x2 < 200 else 30) * x2
        return values
