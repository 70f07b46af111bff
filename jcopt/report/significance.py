"""Two-sided significance tests, from SciPy."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

MOST_EXACT_WORK = 5e7  # additions: enough for 60 runs of each, or for any number of which few differ


class Significance(NamedTuple):
    """A test's outcome. `mean_ranks` has one entry for each algorithm, and 1 is the rank of the least value."""

    statistic: float
    p_value: float
    mean_ranks: tuple[float, ...]


def mann_whitney(first: ArrayLike, second: ArrayLike) -> Significance:
    """The Mann-Whitney (Wilcoxon rank-sum) test of two independent samples. The statistic is U of `first`.

    It is exact, with or without ties, unless the samples are large enough for the normal approximation.
    """
    first, second = _sample(first, 1), _sample(second, 1)
    if _all_equal(first, second):
        return Significance(len(first) * len(second) / 2, 1.0, _pooled_ranks(first, second))
    outcome = stats.mannwhitneyu(first, second, alternative="two-sided")
    p_value = _exact_rank_sum(first, second) or float(outcome.pvalue)
    return Significance(float(outcome.statistic), p_value, _pooled_ranks(first, second))


def _exact_rank_sum(first: np.ndarray, second: np.ndarray) -> float | None:
    """The share of all ways to deal out the pooled values that is as extreme. None if there are too many to count.

    Twice the ranks, less that of the commonest value, are whole numbers, and only those that are not 0 need counting.
    """
    doubled = (2 * stats.rankdata(np.concatenate([first, second]))).astype(int)
    scores = doubled - stats.mode(doubled).mode
    others, drawn, total = scores[scores != 0], len(first), len(scores)
    least, span = others[others < 0].sum(), np.abs(others).sum() + 1
    if len(others) * min(drawn, len(others)) * span > MOST_EXACT_WORK:
        return None
    ways = np.zeros((min(drawn, len(others)) + 1, span))  # to take so many of the others, with this sum
    ways[0, -least] = 1
    for score in others:
        ways[1:] += np.roll(ways[:-1], score, axis=1)
    chances = stats.hypergeom.pmf(np.arange(len(ways)), total, len(others), drawn) / ways.sum(axis=1)
    gaps = np.abs(total * (least + np.arange(span)) - drawn * scores.sum())
    return min(1.0, float(chances @ ways[:, gaps >= gaps[scores[:drawn].sum() - least]].sum(axis=1)))


def t_test(first: ArrayLike, second: ArrayLike, *, equal_variances: bool = True) -> Significance:
    """Student's t-test of two independent samples, or Welch's if not `equal_variances`."""
    first, second = _sample(first, 2), _sample(second, 2)
    if not (np.isfinite(first).all() and np.isfinite(second).all()):
        raise ValueError("the t-test needs finite values: mann_whitney can rank infinite ones")
    if _all_equal(first, second):
        return Significance(0.0, 1.0, _pooled_ranks(first, second))
    # The test is the same for any origin and unit, but squares of tiny or huge values leave the range of floats.
    exponent = np.frexp(np.abs([*first, *second]).max())[1]
    scaled = [np.ldexp(sample, -exponent) - np.ldexp(first[0], -exponent) for sample in (first, second)]
    moments = [moment for sample in scaled for moment in (sample.mean(), sample.std(ddof=1), len(sample))]
    outcome = stats.ttest_ind_from_stats(*moments, equal_var=equal_variances)
    return Significance(float(outcome.statistic), float(outcome.pvalue), _pooled_ranks(first, second))


def friedman(scores: ArrayLike) -> Significance:
    """Friedman's test of a table with a row for each problem and a column for each algorithm."""
    scores = np.asarray(scores, float)
    if scores.ndim != 2 or scores.shape[0] < 2 or scores.shape[1] < 3 or np.isnan(scores).any():
        raise ValueError("scores must have a row for each of 2 or more problems, 3 or more columns, and no NaN")
    ranks = stats.rankdata(scores, axis=1)
    mean_ranks = tuple(ranks.mean(axis=0).tolist())
    if _all_equal(ranks):
        return Significance(0.0, 1.0, mean_ranks)
    outcome = stats.friedmanchisquare(*ranks.T)
    return Significance(float(outcome.statistic), float(outcome.pvalue), mean_ranks)


def _sample(values: ArrayLike, least: int) -> np.ndarray:
    sample = np.asarray(values, float)
    if sample.ndim != 1 or sample.size < least or np.isnan(sample).any():
        raise ValueError(f"a sample must be a flat list of {least} or more numbers, with no NaN")
    return sample


def _all_equal(*samples: np.ndarray) -> bool:
    """Optimisers often tie on every run, where the tests divide 0 by 0."""
    return np.unique(np.concatenate(samples)).size == 1


def _pooled_ranks(first: np.ndarray, second: np.ndarray) -> tuple[float, ...]:
    ranks = stats.rankdata(np.concatenate([first, second]))
    return float(ranks[: len(first)].mean()), float(ranks[len(first) :].mean())
