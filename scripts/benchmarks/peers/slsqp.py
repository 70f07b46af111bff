"""SciPy's SLSQP, set up well: in the unit box, f scaled, each equality a band, aiming just inside every constraint.

One evaluation serves f and all constraints, and one set of forward differences serves all their slopes.
"""

import numpy as np
from scipy.optimize import minimize

from benchmarks.peers.problem import PeerProblem
from benchmarks.peers.tally import Tally
from benchmarks.suite import EQ_TOL

MARGIN = 1e-9
STEP = 1.5e-8  # the square root of the machine epsilon, as in SciPy
OPTIONS = {"ftol": 1e-10, "maxiter": 200}  # ftol also bounds the violation, so it must be below the margin


def run(tally: Tally, seed: int, scaled: bool = True) -> None:
    """Restarts from random points until the tally ends the run."""
    problem, generator = tally.problem, np.random.default_rng(seed)
    while True:
        descend(tally, generator.uniform(problem.lower, problem.upper), scaled)


def run_unscaled(tally: Tally, seed: int) -> None:
    run(tally, seed, scaled=False)


def refine(problem: PeerProblem, start: np.ndarray) -> np.ndarray:
    """Where one local solve ends or, if that is infeasible, the best feasible point on its way."""
    tally = Tally(problem)
    end = descend(tally, start)
    return end if tally.best_x is None or tally.is_feasible(problem.values(end)) else tally.best_x


def descend(tally: Tally, start: np.ndarray, scaled: bool = True) -> np.ndarray:
    """The point at which one local solve ends."""
    model = _UnitModel(tally)
    u = (start - model.lower) / model.width
    slope = np.linalg.norm(model.slopes(u)[0])
    # SLSQP's first Hessian is the identity. Scaling f to match it doubles the share of starts that converge.
    weight = 1 / slope if scaled and 1 < slope < np.inf else 1.0
    result = minimize(
        lambda u: weight * model.values(u)[0],
        u,
        jac=lambda u: weight * model.slopes(u)[0],
        method="SLSQP",
        bounds=[(0.0, 1.0)] * len(start),
        constraints={"type": "ineq", "fun": lambda u: model.values(u)[1:], "jac": lambda u: model.slopes(u)[1:]},
        options=OPTIONS,
    )
    return model.point(result.x)


class _UnitModel:
    """f, then the slack of each inequality and each side of each band; remembered at the last point."""

    def __init__(self, tally: Tally) -> None:
        problem = tally.problem
        self.tally, self.lower, self.upper = tally, problem.lower, problem.upper
        self.width = self.upper - self.lower
        n_eq, n_ineq = problem.n_eq, problem.n_ineq
        self.rows = np.r_[: 1 + n_eq + n_ineq, 1 : 1 + n_eq]
        self.signs = np.repeat([1.0, -1.0, 1.0], [1, n_eq + n_ineq, n_eq])
        self.offsets = np.repeat([0.0, EQ_TOL - MARGIN, -MARGIN, EQ_TOL - MARGIN], [1, n_eq, n_ineq, n_eq])
        self._values_at = self._slopes_at = b""

    def point(self, u: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(self.lower + self.width * u, self.lower), self.upper)

    def values(self, u: np.ndarray) -> np.ndarray:
        if (key := u.tobytes()) != self._values_at:
            self._values_at, self._x = key, self.point(u)
            self._raw = self.tally.one(self._x)
            self._values = self._raw[self.rows] * self.signs + self.offsets
        return self._values

    def slopes(self, u: np.ndarray) -> np.ndarray:
        if (key := u.tobytes()) != self._slopes_at:
            self.values(u)
            steps = np.where(u + STEP > 1, -STEP, STEP)
            moved = self.tally.problem.batch(self._x + np.diag(steps * self.width))
            self.tally.evaluations += len(u)
            self._slopes_at = key
            self._slopes = np.ascontiguousarray(((moved - self._raw)[:, self.rows] * self.signs).T / steps)
        return self._slopes
