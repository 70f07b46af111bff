"""Dominance among several objectives, on the host."""

import numpy as np


def best_spread(objectives: np.ndarray, violations: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` feasible rows that no other dominates, as far apart as can be; or else the least violating."""
    import moocore

    (rows,) = (violations == 0).nonzero()
    if not len(rows):
        return np.argsort(violations, kind="stable")[:count]
    rows = rows[moocore.is_nondominated(objectives[rows])]
    spans = np.ptp(objectives[rows], axis=0)
    scaled = objectives[rows] / np.where(spans > 0, spans, 1)
    ends, chosen, gaps = scaled.argmin(axis=0), list[int](), np.full(len(rows), np.inf)
    while len(chosen) < count and gaps.any():
        chosen.append(int(next((end for end in ends if gaps[end]), gaps.argmax())))
        gaps = np.minimum(gaps, ((scaled - scaled[chosen[-1]]) ** 2).sum(axis=1))
    return rows[chosen]
