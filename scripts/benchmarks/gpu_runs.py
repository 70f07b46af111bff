"""Calls of `minimize` on a GPU and on the CPU beside it. A process is given one, and is timed when all are ready."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jcopt
from benchmarks.machine import best_of, peak_megabytes, timed
from benchmarks.process import Cell
from jcopt import problems

TO_TARGET = "hybrid", "mcea"
GOOD_FIT = 540  # 60 times the variance of a pixel's noise
REPEATS, SECONDS = 5, 1.0
_call: Callable[[], jcopt.Result]
_first_seconds: float
_good: float


def prepare(job: str, algorithm: str, runs: int, budget: int, device: str) -> Cell:
    """Makes the first call."""
    global _call, _first_seconds, _good
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the processes share the GPU
    if job == "spots":
        problem, options, _good = *_spots(runs), GOOD_FIT
    else:
        problem = problems.get(f"cec2006/{job}")
        _good = problem.optimum + 1e-4
        options = {"seeds": runs, "budget": budget} | ({"target": _good} if algorithm in TO_TARGET else {})
    _call = functools.partial(jcopt.minimize, problem, algorithm, device=device, progress=False, **options)
    _first_seconds, _ = timed(_call)
    return {}


def measure(**_: Any) -> Cell:
    seconds, result = best_of(_call, SECONDS, REPEATS)
    return {
        "first": _first_seconds,
        "seconds": seconds,
        "good": float(np.mean(result.feasible & (result.fun <= _good))),
        "back_end": result.metadata["back_end"],
        "megabytes": peak_megabytes(),
    }


def _spots(count: int) -> tuple[jcopt.Problem, dict[str, Any]]:
    """Fits of a Gaussian spot's height, place, width and background to 5 x 5 pixels."""
    across, down = (axis.ravel() for axis in np.meshgrid(np.arange(5.0), np.arange(5.0)))

    def spot(p: Any, xp: Any) -> Any:
        return p[0] * xp.exp(-((across - p[1]) ** 2 + (down - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]

    random = np.random.default_rng(0)
    truth = random.uniform([400, 1.5, 1.5, 0.8, 5], [600, 2.5, 2.5, 1.2, 15], (count, 5))
    images = spot(truth.T[:, :, None], np) + random.normal(0, 3, (count, 25))
    lower, upper = [0, 0, 0, 0.2, -100], [2000, 4, 4, 4, 100]
    problem = jcopt.Problem.from_residuals(lambda p, image: spot(p, jnp) - image, lower, upper, args=(images[0],))
    return problem, {"sweep": (images,), "seeds": 1, "x0": [450, 2, 2, 1.1, 8]}
