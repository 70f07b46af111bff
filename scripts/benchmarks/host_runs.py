"""What a call costs outside its compiled code."""

import functools

import numpy as np

import jcopt
from benchmarks.machine import best_of, device_megabytes, peak_megabytes
from benchmarks.process import Cell
from benchmarks.suite import BUDGET, SUCCESS

ROW = 25  # numbers
PATIENCE = 5.0


def idle_runs(kind: str, runs: int, device: str) -> Cell:
    """Runs of a single evaluation cost next to nothing, so their time is the driver's."""
    data = np.random.default_rng(0).random((runs if kind == "rows" else 1, ROW))
    bowl = jcopt.Problem(lambda x, row: ((x - row[:5]) ** 2).sum(), [-9] * 5, [9] * 5, args=(data[0],))
    minimize = functools.partial(jcopt.minimize, bowl, "sqp", budget=1, cores=1, device=device, progress=False)

    def call(count: int) -> None:
        minimize(sweep=(data[:count],), seeds=1) if kind == "rows" else minimize(seeds=count)

    call(min(runs, 10**5))
    before = peak_megabytes() or 0
    seconds, _ = best_of(functools.partial(call, runs), PATIENCE)
    return {"seconds": seconds, "megabytes": (peak_megabytes() or 0) - before, "device_megabytes": device_megabytes()}


def grid_of_settings(rows: int, seeds: int) -> Cell:
    """The seconds of a grid, and of as many seeds of one setting, timed in turns. Every run takes its whole budget."""
    minimize = functools.partial(jcopt.minimize, jcopt.problems.get("g07"), budget=2000, progress=False)
    grid = jcopt.DE(scale=np.linspace(0.4, 0.9, rows), crossover=np.linspace(1, 0.5, rows))  # type: ignore[arg-type]
    calls = functools.partial(minimize, grid, seeds=seeds), functools.partial(minimize, "de", seeds=rows * seeds)
    turns = [[best_of(call, PATIENCE)[0] for call in calls] for _ in range(3)]
    return dict(zip(("grid", "plain"), np.min(turns, axis=0).tolist(), strict=True))


def short_runs(name: str, seeds: int, cores: list[int]) -> Cell:
    """The seconds on each number of cores, timed in turns."""
    problem = jcopt.problems.get(name)
    assert problem.optimum is not None
    options = {"seeds": seeds, "budget": BUDGET, "target": problem.optimum + SUCCESS, "device": "cpu"}
    calls = [functools.partial(jcopt.minimize, problem, cores=count, progress=False, **options) for count in cores]
    turns = [[best_of(call, PATIENCE)[0] for call in calls] for _ in range(10)]
    return {"seconds": dict(zip(map(str, cores), np.min(turns, axis=0).tolist(), strict=True))}
