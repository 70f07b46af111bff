"""The covariance of a least-squares fit: the inverse of J'J, times the residuals' variance."""

from typing import NamedTuple

import numpy as np

EXACT_RANK, DIFFERENCED_RANK = 1e-11, 1e-7  # singular values below these shares of the largest count as zero
SAFETY = 10  # between those, the share is so many times the differences' own error
SHORT = 0.3  # of a standard error
INVOLVED = 1e-4  # the least part that a parameter has in a direction that the data do not see


class Uncertainty(NamedTuple):
    covariance: np.ndarray
    undetermined: np.ndarray
    degrees_of_freedom: int
    converged: bool  # whether a Gauss-Newton step would be short beside the errors


def uncertainty(
    residuals: np.ndarray,
    jacobian: np.ndarray,
    free: np.ndarray,
    normals: np.ndarray,
    jacobian_error: float,
    rounding: float,
) -> Uncertainty:
    """Only the `free` parameters move, and only at right angles to the `normals` of the active constraints.

    Rows and columns of the others are NaN. An undetermined parameter has the variance inf.
    `rounding` is the length of residuals that are as good as zero.
    """
    from scipy.linalg import null_space  # importing jcopt does not wait for SciPy

    n, threshold = len(free), float(np.clip(SAFETY * jacobian_error, EXACT_RANK, DIFFERENCED_RANK))
    lengths = np.linalg.norm(jacobian[:, free], axis=0)
    lengths[lengths == 0] = 1
    normals = normals[:, free] / lengths
    normals = normals[normals.any(axis=1)]
    unit_normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    tangents = null_space(unit_normals, threshold) if len(normals) else np.eye(len(lengths))

    # The triangle has the singular values of the Jacobian, at a cost that is linear in the residuals.
    triangle = np.asarray(np.linalg.qr(np.c_[jacobian[:, free] / lengths, residuals], mode="r"))
    images, values, turns = np.linalg.svd(triangle[:, :-1] @ tangents)
    rank = int((values > threshold).sum())
    directions = tangents @ turns.T
    observed = (residuals != 0) | jacobian.any(axis=1)  # a row of weight zero is no observation
    freedom = int(observed.sum()) - rank
    undetermined = np.zeros(n, bool)
    undetermined[free] = np.linalg.norm(directions[:, rank:], axis=1) > INVOLVED

    root = directions[:, :rank] / values[:rank] / lengths[:, None]
    covariance = np.full((n, n), np.nan)
    with np.errstate(over="ignore", invalid="ignore"):
        covariance[np.ix_(free, free)] = root @ root.T * (residuals @ residuals / freedom) if freedom else np.inf
    covariance[undetermined] = covariance[:, undetermined] = np.nan
    covariance[undetermined, undetermined] = np.inf
    reducible = np.linalg.norm(triangle[:, -1] @ images[:, :rank])
    converged = reducible * np.sqrt(freedom) <= SHORT * np.linalg.norm(residuals) or reducible <= rounding
    return Uncertainty(
        covariance=covariance, undetermined=undetermined, degrees_of_freedom=freedom, converged=bool(converged)
    )
