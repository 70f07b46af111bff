"""What every suite shares: the form of a registry entry, and the rule for feasibility."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jcopt import Problem


class Benchmark(NamedTuple):
    """A problem that is not built until it is asked for."""

    build: Callable[..., Problem]
    tolerance: float | None = None  # a run succeeds when f - optimum is at most this
    dims: tuple[int, ...] = ()  # sizes that `build` takes, default first; empty if it takes none


def suite_problem(objective: Callable[..., Any], lower: Any, upper: Any, **options: Any) -> Problem:
    """A problem under the CEC rule, for which the optima were published: feasible means g <= 0 and |h| <= 1e-4."""
    return Problem(objective, lower, upper, eq_tol=1e-4, ineq_tol=0.0, **options)
