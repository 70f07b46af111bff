"""Places with ties for rounding, and Holm's test of mean ranks (Demšar, JMLR 7, 2006, section 3.2.2)."""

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
    count = len(mean_ranks)
    standard_error = math.sqrt(count * (count + 1) / (6 * problems))
    z = (np.array(mean_ranks[1:]) - mean_ranks[0]) / standard_error
    return z, 2 * stats.norm.sf(np.abs(z))


def holm(p_values: np.ndarray) -> np.ndarray:
    """The i-th least of m p-values is multiplied by m - i + 1, and may not fall below an earlier one."""
    order = np.argsort(p_values)
    scaled = p_values[order] * np.arange(len(order), 0, -1)
    adjusted = np.empty(len(order))
    adjusted[order] = np.minimum(np.maximum.accumulate(scaled), 1)
    return adjusted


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
