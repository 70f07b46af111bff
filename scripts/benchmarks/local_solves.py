"""Measures one local solve from each of the same random starts, by jcopt's SQP or by SLSQP."""

import functools
from collections.abc import Callable

import numpy as np

import jcopt
from benchmarks.judge import judge
from benchmarks.machine import CORES, best_of, pin, timed
from benchmarks.process import Cell
from jcopt.problems import get as get_problem


def measure(solver: str, name: str, starts: int, patience: float) -> Cell:
    problem = get_problem(f"cec2006/{name}")
    points = np.random.default_rng(0).uniform(problem.lower, problem.upper, (starts, len(problem.lower)))
    solve = functools.partial(_sqp, problem) if solver == "sqp" else _slsqp(name)
    pin(CORES)
    first_call, _ = timed(solve, points[:1])
    pin(1)
    seconds, ends = best_of(lambda: solve(points), patience)
    pin(CORES)
    verdict = judge(problem, ends)
    shares = {field: float(getattr(verdict, field).mean()) for field in ("optimal", "feasible", "best_known")}
    failed = np.flatnonzero(~verdict.optimal).tolist()
    return {"solves_per_second": starts / seconds, "first_call_seconds": first_call, **shares, "failed_starts": failed}


def _sqp(problem: jcopt.Problem, starts: np.ndarray) -> np.ndarray:
    return jcopt.minimize(problem, jcopt.SQP(), x0=starts, seeds=len(starts), cores=1, progress=False).x


def _slsqp(name: str) -> Callable[[np.ndarray], np.ndarray]:
    from benchmarks.peers import slsqp
    from benchmarks.peers.problem import PeerProblem

    problem = PeerProblem(name, as_reported=True)
    return lambda starts: np.array([slsqp.refine(problem, start) for start in starts])
