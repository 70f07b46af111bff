"""The score by which CEC 2020 ranked its entrants. It runs from 0 to 1, and the lowest wins."""

from collections.abc import Sequence

import numpy as np

from jcopt.studies.competitions.entrants import Entrant

STATISTIC_WEIGHTS = {"Best": 0.5, "Mean": 0.3, "Median": 0.2}
SIZE_CLASSES = (10, 30, 50, 150)  # the most variables of a problem with weight 1, 2, 3 and 4; larger ones have 5


def summary(entrant: Entrant) -> np.ndarray:
    """Axes: f or violation; best, mean or median; problem. Runs are in the order of violation, then of f."""
    order = np.lexsort((entrant.f, entrant.violation))
    runs = np.take_along_axis(np.array([entrant.f, entrant.violation]), order[None], axis=2)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.stack([runs[..., 0], runs.mean(axis=2), runs[..., runs.shape[2] // 2]], axis=1)


def score_terms(entrants: Sequence[Entrant], sizes: Sequence[int]) -> np.ndarray:
    """The terms whose sum is each entrant's score. Axes: entrant; best, mean or median; problem."""
    f, violation = np.stack([summary(entrant) for entrant in entrants], axis=1)
    violation = np.where(np.isnan(f) & (violation == 0), np.nan, violation)  # with no f, it sets no bar for the others
    feasible = violation == 0
    worst_feasible = np.where(feasible, f, -np.inf).max(axis=0)
    adjusted = np.where(feasible, f, np.where(np.isfinite(worst_feasible), worst_feasible, 0) + violation)
    low, high = np.fmin.reduce(adjusted), np.fmax.reduce(adjusted)
    with np.errstate(invalid="ignore"):
        scaled = (adjusted - low) / np.where(high > low, high - low, 1)
    weights = 1 + np.searchsorted(SIZE_CLASSES, sizes)
    missing_is_worst = np.where(np.isnan(scaled), 1, scaled)
    return missing_is_worst * np.outer(list(STATISTIC_WEIGHTS.values()), weights / weights.sum())
