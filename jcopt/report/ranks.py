"""Places with ties for rounding, and Holm's and Nemenyi's tests of mean ranks (Demšar, JMLR 7, 2006, section 3.2.2)."""

import bisect
import math
from collections.abc import Sequence

import numpy as np
from scipy import stats

ROUNDING = 1e-12  # large values that agree to this share differ only by rounding


def tied_places(keys: Sequence[Sequence[float]], tolerances: Sequence[float]) -> np.ndarray:
    """Each row's place, from 0. The first column decides, and each later one breaks the ties that are left."""
    places = np.zeros(len(keys), int)
    for values, tolerance in zip(np.array(keys, float).T, tolerances, strict=True):
        places = _break_ties(places, values, tolerance)
    return places


def against_control(mean_ranks: Sequence[float], problems: int) -> tuple[np.ndarray, np.ndarray]:
    """z and the two-sided p-value of each later algorithm against the first. z is positive where it ranks behind."""
    z = (np.array(mean_ranks[1:]) - mean_ranks[0]) / _standard_error(len(mean_ranks), problems)
    return z, 2 * stats.norm.sf(np.abs(z))


def critical_difference(algorithms: int, problems: int, level: float) -> float:
    """Nemenyi's: the least gap between two mean ranks that is significant, where every pair is tested."""
    quantile = stats.studentized_range.isf(level, algorithms, np.inf) / math.sqrt(2)
    return float(quantile * _standard_error(algorithms, problems))


def undivided_groups(mean_ranks: Sequence[float], difference: float) -> list[tuple[float, float]]:
    """The first and last rank of each largest group in which no two are as much as `difference` apart."""
    ranks, groups, reached = sorted(mean_ranks), [], 0
    for first, rank in enumerate(ranks):
        last = bisect.bisect_left(ranks, rank + difference) - 1
        if last > max(first, reached):
            groups.append((rank, ranks[last]))
            reached = last
    return groups


def holm(p_values: np.ndarray) -> np.ndarray:
    """The i-th least of m p-values is multiplied by m - i + 1, and may not fall below an earlier one."""
    order = np.argsort(p_values)
    scaled = p_values[order] * np.arange(len(order), 0, -1)
    adjusted = np.empty(len(order))
    adjusted[order] = np.minimum(np.maximum.accumulate(scaled), 1)
    return adjusted


def _standard_error(algorithms: int, problems: int) -> float:
    """Of the difference between two mean ranks."""
    return math.sqrt(algorithms * (algorithms + 1) / (6 * problems))


def _break_ties(places: np.ndarray, values: np.ndarray, tolerance: float) -> np.ndarray:
    """A row ties with the best of its group, not with its neighbour, so that small gaps cannot add up to a tie."""
    order = np.lexsort((values, places))
    refined, leader, place = np.empty_like(places), order[0], 0
    for row in order:
        close = math.isclose(values[row], values[leader], rel_tol=ROUNDING, abs_tol=tolerance)
        if places[row] != places[leader] or not close:
            leader, place = row, place + 1
        refined[row] = place
    return refined
