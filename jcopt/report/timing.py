"""The protocols' measure of an algorithm's overhead: T1, T2 and (T2 - T1) / T1."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jcopt.core.algorithm import Algorithm
from jcopt.problem import Problem, definition_of
from jcopt.report.interrupts import uninterrupted
from jcopt.run.minimize import minimize
from jcopt.xla import loops

EVALUATIONS = 10_000
REPEATS = 3


class Complexity(NamedTuple):
    """Seconds for 10,000 bare evaluations (T1), and for one run with that budget (T2)."""

    t1: float
    t2: float

    @property
    def overhead(self) -> float:
        """(T2 - T1) / T1."""
        return (self.t2 - self.t1) / self.t1


def complexity(
    problem: Problem, algorithm: Algorithm | str, *, history: int | Sequence[int] | None = None
) -> Complexity:
    """T1 and T2 on one core: the least of three timings each, without compilation.

    A `history` as long as that of an earlier call of `minimize` reuses that call's compiled code.
    """
    return compile_timer(problem, algorithm, history)()


def compile_timer(
    problem: Problem, algorithm: Algorithm | str, history: int | Sequence[int] | None
) -> Callable[[], Complexity]:
    """Compiling may share the machine with other work. The function that is returned should have it alone."""
    call = partial(minimize, problem, algorithm, seeds=1, budget=EVALUATIONS, history=history, cores=1, progress=False)
    uninterrupted(call)
    with jax.enable_x64(True):
        evaluate = _bare_evaluations(problem)
        evaluate()

    def measure() -> Complexity:
        run = _least_seconds(lambda: uninterrupted(call))
        with jax.enable_x64(True):
            return Complexity(_least_seconds(evaluate), run)

    return measure


def _bare_evaluations(problem: Problem) -> Callable[[], object]:
    """A loop over random points, one at a time, compiled if the problem is."""
    points = np.random.default_rng(0).uniform(problem.lower, problem.upper, (EVALUATIONS, len(problem.lower)))
    if definition_of(problem).functions.black_box:
        return lambda: [problem.evaluate(x) for x in points]
    key = jax.random.key(0, impl="threefry2x32") if definition_of(problem).functions.noisy else None
    on_device = jax.device_put(points)
    loop = jax.jit(lambda stack: loops.map(lambda x: problem.evaluate(x, key=key), stack))
    return lambda: jax.block_until_ready(loop(on_device))


def _least_seconds(work: Callable[[], object]) -> float:
    seconds = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return min(seconds)
