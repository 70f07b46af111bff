"""The cost of many known rows, and of a long log with its checkpoint and its CSV file."""

import tempfile
import time
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np

import jcopt
from benchmarks.process import Cell

VARIABLES = 5


def simulate(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (np.sin(1e3 * x) + x**2).sum(axis=1), x[:, 0] - 1


def measure(kind: str, rows: int) -> Cell:
    """CPU seconds, and in a second call the peak of what Python and NumPy allocate."""
    problem = jcopt.Problem.from_simulation(simulate, -5, [5] * VARIABLES, vectorized=True)
    x = np.random.default_rng(0).uniform(-5, 5, (rows, VARIABLES))
    table = dict(zip([*(f"x[{i}]" for i in range(VARIABLES)), "f", "ineq[0]"], [*x.T, *simulate(x)], strict=True))

    def call(budget: int) -> None:
        with tempfile.TemporaryDirectory() as folder:
            files = {"checkpoint": Path(folder, "run"), "log": Path(folder, "log.csv")}
            options: dict[str, Any] = {"known": table, "budget": 500} if kind == "known" else files | {"budget": budget}
            log = jcopt.minimize(problem, "de", **options).log
            assert log is not None and len(log["f"]) == options["budget"]

    call(100)
    began = time.process_time()
    call(rows)
    seconds = time.process_time() - began
    tracemalloc.start()
    call(rows)
    return {"seconds": seconds, "bytes": tracemalloc.get_traced_memory()[1]}
