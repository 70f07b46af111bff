"""A slow black box, evaluated by one worker and by several."""

import time

import numpy as np

import jcopt
from benchmarks.machine import timed
from benchmarks.process import Cell

VARIABLES, TARGET, BUDGET = 8, 1e-6, 20_000


def valley(x: np.ndarray, seconds: float) -> float:
    """Rosenbrock's function."""
    time.sleep(seconds)
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def ellipsoid(x: np.ndarray, seconds: float) -> tuple[float, float]:
    """A stretched bowl inside a ball, whose edge holds the optimum, 0, at x = 1/2."""
    time.sleep(seconds)
    return np.sum(np.arange(1, len(x) + 1) * (x - 0.5) ** 2) + np.sum(0.5 - x), x @ x - len(x) / 4


def measure(name: str, workers: int, seconds: float, seeds: int) -> Cell:
    """The rate of one timed run, with the start of its processes, and the evaluations of many that do not sleep."""
    problem = jcopt.Problem.from_simulation(globals()[name], [-2] * VARIABLES, 2, args=(0.0,))
    options = {"budget": BUDGET, "target": TARGET, "workers": workers, "progress": False}
    counted = jcopt.minimize(problem, seeds=seeds, **options)  # type: ignore[arg-type]
    elapsed, run = timed(
        jcopt.minimize,
        problem.replace(args=(seconds,)),
        **options | {"target": None, "budget": 1000 if seconds > 0.01 else 50},
    )
    solved = int(np.sum(counted.evaluations_to_target >= 0))
    return {
        "rate": int(run.evaluations.sum()) / elapsed,
        "solved": solved,
        "evaluations": int(counted.evaluations.sum()) / max(solved, 1),
    }
