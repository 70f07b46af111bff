"""pymoo's DE with its defaults, which rank feasible points first."""

from typing import Any

import numpy as np
from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.core.problem import Problem
from pymoo.core.termination import NoTermination

from benchmarks.peers.tally import Tally
from benchmarks.suite import EQ_TOL


class _Problem(Problem):
    def __init__(self, tally: Tally) -> None:
        problem = tally.problem
        constraints = problem.n_eq + problem.n_ineq
        super().__init__(n_var=len(problem.lower), n_ieq_constr=constraints, xl=problem.lower, xu=problem.upper)
        self.tally = tally

    def _evaluate(self, x: np.ndarray, out: dict[str, Any], *arguments: Any, **options: Any) -> None:
        values, n_eq = self.tally.many(x), self.tally.problem.n_eq
        out["F"] = np.where(np.isfinite(values[:, 0]), values[:, 0], np.inf)
        out["G"] = np.hstack([abs(values[:, 1 : 1 + n_eq]) - EQ_TOL, values[:, 1 + n_eq :]])


def run(tally: Tally, seed: int) -> None:
    algorithm = DE().setup(_Problem(tally), termination=NoTermination(), seed=seed)
    while True:
        algorithm.next()
