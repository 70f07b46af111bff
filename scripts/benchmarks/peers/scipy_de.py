"""SciPy's differential_evolution, vectorised, with its own constraint handling and default strategy."""

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, differential_evolution

from benchmarks.peers.tally import Tally


def run(tally: Tally, seed: int) -> None:
    problem, generator = tally.problem, np.random.default_rng(seed)
    floor = np.where(problem.tolerances > 0, -problem.tolerances, -np.inf)
    last_points, last_values = np.zeros((0, len(problem.lower))), np.zeros((0, 1 + len(floor)))

    def constraints(x: np.ndarray) -> np.ndarray:
        nonlocal last_points, last_values
        last_points = np.atleast_2d(x.T)
        last_values = tally.many(last_points)
        return last_values[:, 1:].T if x.ndim == 2 else last_values[0, 1:]

    def objective(x: np.ndarray) -> np.ndarray:
        # SciPy asks for f only at the feasible ones among the points that it has just checked.
        points, feasible = np.atleast_2d(x.T), problem.feasible(last_values)
        return (
            last_values[feasible, 0] if np.array_equal(points, last_points[feasible]) else problem.batch(points)[:, 0]
        )

    while True:  # a population that has collapsed starts again
        differential_evolution(
            objective,
            Bounds(problem.lower, problem.upper),
            constraints=NonlinearConstraint(constraints, floor, problem.tolerances),
            vectorized=True,
            updating="deferred",
            maxiter=10**9,
            tol=0,
            atol=1e-7,  # the default tolerance would stop it short of the target
            polish=False,
            seed=generator,
        )
