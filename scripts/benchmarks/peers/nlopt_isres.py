"""NLopt's ISRES with its default population, and each equality as a band."""

import contextlib

import nlopt
import numpy as np

from benchmarks.peers.tally import Finished, Tally
from benchmarks.suite import EQ_TOL


def run(tally: Tally, seed: int) -> None:
    problem = tally.problem
    values = np.zeros(1 + len(problem.tolerances))
    solver = nlopt.opt(nlopt.GN_ISRES, len(problem.lower))

    def objective(x: np.ndarray, gradient: np.ndarray) -> float:
        nonlocal values
        try:
            values = tally.one(x)
        except Finished:
            solver.force_stop()
        return values[0]

    def constraints(result: np.ndarray, x: np.ndarray, gradient: np.ndarray) -> None:
        # ISRES asks for the constraints straight after f, at the same point.
        result[:] = values[1:]
        if problem.n_eq:
            result[: problem.n_eq] = abs(result[: problem.n_eq]) - EQ_TOL

    nlopt.srand(seed)
    solver.set_lower_bounds(problem.lower)
    solver.set_upper_bounds(problem.upper)
    solver.set_min_objective(objective)
    solver.add_inequality_mconstraint(constraints, np.zeros(len(problem.tolerances)))
    with contextlib.suppress(nlopt.ForcedStop):
        solver.optimize(np.random.default_rng(seed).uniform(problem.lower, problem.upper))
