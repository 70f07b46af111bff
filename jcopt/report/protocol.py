"""The statistics of the CEC 2006 (Liang et al.) and CEC 2010 (Mallipeddi and Suganthan) protocols, and of MeABC."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jcopt.problem import Problem
from jcopt.result import Result, cost_of

VIOLATION_BINS = ((1.0, np.inf), (1e-2, 1.0), (1e-4, 1e-2))


@dataclasses.dataclass(frozen=True)
class CheckpointStatistics:
    """One block of a CEC table.

    Attributes:
        best, median, worst: of the runs in the protocol's order: feasible ones by f, then the rest by mean violation.
        violated: how many constraints each of those three runs violates.
        violation_counts: c, the median run's violations in (1, inf), (0.01, 1] and (0.0001, 0.01].
        mean_violation: v, of the median run.
        mean, std: over all runs, feasible or not.
        feasible_rate: the share of runs that have found a feasible point.
    """

    best: float
    median: float
    worst: float
    violated: tuple[int, ...]
    violation_counts: tuple[int, ...]
    mean_violation: float
    mean: float
    std: float
    feasible_rate: float


@dataclasses.dataclass(frozen=True)
class SuccessStatistics:
    """How often and how soon runs reached their target.

    Attributes:
        feasible_rate, success_rate: shares of the runs.
        best, median, worst, mean, std: of the evaluations that the successful runs needed; NaN if there are none.
        success_performance: `mean` over `success_rate`; infinite with no success.
        average_evaluations: AFE, the mean over all runs, where a failed run counts all that it spent.
    """

    feasible_rate: float
    success_rate: float
    best: float
    median: float
    worst: float
    mean: float
    std: float
    success_performance: float
    average_evaluations: float


class Spread(NamedTuple):
    best: float
    median: float
    worst: float
    mean: float
    std: float


def checkpoint_statistics(
    problem: Problem, result: Result, evaluations: int | None = None, *, optimum: float = 0.0
) -> CheckpointStatistics:
    """The statistics of f - `optimum` after `evaluations`, which must be in the result's history, or at the end.

    CEC 2006 and MeABC (ME is `mean`, SD is `std`) report errors: pass `optimum=problem.optimum`. CEC 2010 reports f.
    """
    check_runs(result)
    points = points_at(result, evaluations)
    violations = _violations(problem, points)
    order = np.lexsort(_ordering_keys(points, violations))
    shown = order[[0, _middle(len(order)), -1]]
    errors, middle = np.asarray(points.fun, float) - optimum, violations[shown[1]]
    best, median, worst = errors[shown].tolist()
    overall = spread(errors)
    return CheckpointStatistics(
        best=best,
        median=median,
        worst=worst,
        violated=tuple(np.count_nonzero(violations[shown], axis=1).tolist()),
        violation_counts=tuple(int(np.sum((low < middle) & (middle <= high))) for low, high in VIOLATION_BINS),
        mean_violation=float(middle.sum() / max(1, middle.size)),
        mean=overall.mean,
        std=overall.std,
        feasible_rate=float(np.mean(points.feasible)),
    )


def success_statistics(result: Result) -> SuccessStatistics:
    """The statistics of a call of `minimize` that had a `target`."""
    check_runs(result)
    if result.metadata.get("target", 0.0) is None:
        raise ValueError("these runs had no target, so none could succeed: pass target= to minimize")
    needed = np.asarray(result.evaluations_to_target)
    successful, rate = spread(needed[needed >= 0]), float(np.mean(needed >= 0))
    return SuccessStatistics(
        feasible_rate=float(np.mean(result.feasible)),
        success_rate=rate,
        **successful._asdict(),
        success_performance=successful.mean / rate if rate else np.inf,
        average_evaluations=float(np.mean(evaluations_spent(result))),
    )


def performance_index(
    success_rate: ArrayLike, evaluations: ArrayLike, error: ArrayLike, weights: Sequence[float] = (1 / 3, 1 / 3, 1 / 3)
) -> np.ndarray:
    """The performance index of each algorithm, from 0 to 1 (Bansal et al., section 5.3).

    Each table has a row for each problem and a column for each algorithm: the success rate from 0 to 1, AFE, and ME.
    The index is the mean over problems of k1 * rate + k2 * least AFE / AFE + k3 * least |ME| / |ME|, where `weights`
    is (k1, k2, k3) and the second term is 0 for an algorithm that never succeeded.
    """
    rate, cost, miss = (np.asarray(table, float) for table in (success_rate, evaluations, error))
    if rate.ndim != 2 or rate.size == 0 or not rate.shape == cost.shape == miss.shape:
        raise ValueError("success_rate, evaluations and error must have one shape: (problems, algorithms)")
    if not (np.all((rate >= 0) & (rate <= 1)) and np.all(cost > 0) and np.isfinite(miss).all()):
        raise ValueError("success rates must be from 0 to 1, evaluations positive, and errors finite")
    if len(weights) != 3 or min(weights) < 0 or not np.isclose(sum(weights), 1):
        raise ValueError(f"weights must be three numbers, none negative, that add up to 1, not {weights!r}")
    speed = np.where(rate > 0, cost.min(axis=1, keepdims=True) / cost, 0)
    miss = np.abs(miss)
    accuracy = np.divide(miss.min(axis=1, keepdims=True), miss, out=np.ones_like(miss), where=miss > 0)
    return np.mean(weights[0] * rate + weights[1] * speed + weights[2] * accuracy, axis=0)


def spread(values: ArrayLike) -> Spread:
    """The median is a member of the sample, as in the protocols, and `std` divides by n - 1."""
    values = np.sort(np.asarray(values, float))
    if values.size == 0:
        return Spread(*[np.nan] * 5)
    with np.errstate(invalid="ignore", over="ignore"):
        # Measured from a member, equal values have a deviation of exactly 0.
        std = np.std(values - values[0], ddof=1) if values.size > 1 else np.nan
        return Spread(*map(float, (values[0], values[_middle(values.size)], values[-1], values.mean(), std)))


def evaluations_spent(result: Result) -> np.ndarray:
    """For each run, the evaluations up to its success, or all of them."""
    to_target = np.asarray(result.evaluations_to_target)
    return np.where(to_target >= 0, to_target, np.asarray(result.evaluations))


def places(problem: Problem, *results: Result) -> list[np.ndarray]:
    """Each run's place when all the results' runs are put in the protocol's order. Equal runs share a place."""
    keys = np.concatenate([_ordering_keys(result, _violations(problem, result)) for result in results], axis=1)
    place = np.unique(keys[::-1].T, axis=0, return_inverse=True)[1].reshape(-1)
    return np.split(place, np.cumsum([len(result.fun) for result in results])[:-1])


def mean_violations(problem: Problem, points: Result) -> np.ndarray:
    """For each run, the mean over the constraints. It is infinite without a finite f, so only a feasible run has 0."""
    violations = _violations(problem, points)
    return np.where(np.isfinite(points.fun), violations.sum(axis=1) / max(1, violations.shape[1]), np.inf)


def infeasible(violation: float) -> str:
    """A table's entry in place of f."""
    return f"infeasible ({violation:.1e})"


def median_violations(problem: Problem, points: Result) -> np.ndarray:
    """By how much the median run violates each constraint."""
    violations = _violations(problem, points)
    return violations[np.lexsort(_ordering_keys(points, violations))[_middle(len(violations))]]


def check_runs(result: Result) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"expected a jcopt.Result, not {result!r:.60}")
    if np.ndim(result.fun) != 1 or np.size(result.fun) == 0:
        raise ValueError(
            f"expected one row for each seed, but the result has shape {np.shape(result.fun)}: "
            "use minimize, and take one row of a sweep with result[i]"
        )


def points_at(result: Result, evaluations: int | None) -> Result:
    if evaluations is None:
        return result
    counts = np.asarray(result.history.evaluations)[0].tolist()
    if evaluations not in counts:
        raise ValueError(f"the history has no record at {evaluations} evaluations: list it in minimize's history=")
    column = counts.index(evaluations)
    fields = ("x", "fun", "feasible", "violation", "ineq", "eq")
    return dataclasses.replace(result, **{name: getattr(result.history, name)[:, column] for name in fields})


def _middle(count: int) -> int:
    return (count - 1) // 2


def _violations(problem: Problem, points: Result) -> np.ndarray:
    """g or |h| where it is past its tolerance, which the protocols do not subtract, and 0 elsewhere."""
    parts = (np.asarray(points.ineq, float), problem.ineq_tol), (np.abs(np.asarray(points.eq, float)), problem.eq_tol)
    sizes = np.concatenate([np.where(values <= tolerance, 0, values) for values, tolerance in parts], axis=1)
    return np.where(np.asarray(points.feasible)[:, None], 0, np.where(np.isnan(sizes), np.inf, sizes))


def _ordering_keys(points: Result, violations: np.ndarray) -> np.ndarray:
    """Rows for `lexsort`, the last deciding first. A run that saw no finite f is the worst."""
    infeasible = ~np.asarray(points.feasible)
    total = np.where(np.isfinite(points.fun), violations.sum(axis=1), np.inf)
    return np.stack([np.where(infeasible, total, cost_of(points)), infeasible])
