"""The covariance of a least-squares fit: the inverse of J'J, times the residuals' variance."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jcopt.local.marquardt.spread import DIFFERENCED_RANK, EXACT_RANK, INVOLVED
from jcopt.xla.arrays import Array

SAFETY = 10  # between those two ranks, the threshold is so many times the differences' own error
SHORT = 0.3  # of a standard error


class Uncertainty(NamedTuple):
    covariance: np.ndarray
    undetermined: np.ndarray
    degrees_of_freedom: int | None  # a likelihood needs none
    converged: bool  # whether a Newton step would be short beside the errors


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
    n, threshold = len(free), float(np.clip(SAFETY * jacobian_error, EXACT_RANK, DIFFERENCED_RANK))
    lengths = np.linalg.norm(jacobian[:, free], axis=0)
    lengths[lengths == 0] = 1
    tangents = tangents_of(normals[:, free] / lengths, threshold)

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
    with np.errstate(over="ignore", invalid="ignore"):
        covariance = marked(
            root @ root.T * (residuals @ residuals / freedom) if freedom else np.inf, free, undetermined
        )
    reducible = np.linalg.norm(triangle[:, -1] @ images[:, :rank])
    converged = reducible * np.sqrt(freedom) <= SHORT * np.linalg.norm(residuals) or reducible <= rounding
    return Uncertainty(
        covariance=covariance, undetermined=undetermined, degrees_of_freedom=freedom, converged=bool(converged)
    )


def tangents_of(normals: np.ndarray, threshold: float) -> np.ndarray:
    """An orthonormal basis, in columns, of the directions at right angles to the `normals`."""
    from scipy.linalg import null_space  # importing jcopt does not wait for SciPy

    normals = normals[normals.any(axis=1)]
    unit_normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    return null_space(unit_normals, threshold) if len(normals) else np.eye(normals.shape[1])


def marked(of_the_free: np.ndarray | float, free: np.ndarray, undetermined: np.ndarray) -> np.ndarray:
    covariance = np.full((len(free), len(free)), np.nan)
    covariance[np.ix_(free, free)] = of_the_free
    covariance[undetermined] = covariance[:, undetermined] = np.nan
    covariance[undetermined, undetermined] = np.inf
    return covariance


def covariances(root: np.ndarray, unseen: np.ndarray, variance: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Those of a batch, marked in the same way, from its `Spread`, its residuals' variance, and its scaled errors."""
    root, has_error, diagonal = np.where(unseen[:, None], 0, root), np.isfinite(errors), np.arange(errors.shape[1])
    with np.errstate(all="ignore"):
        covariance = root @ root.transpose(0, 2, 1) * variance[:, None, None]
        covariance[~(has_error[:, None] & has_error[:, :, None])] = np.nan
        covariance[:, diagonal, diagonal] = errors**2
    return covariance


def is_vague(errors: np.ndarray, ranges: Array, variance: ArrayLike) -> np.ndarray:
    """An error beyond the whole range says as little as none, unless it is only the `variance` that is not known."""
    return (errors > ranges) & np.expand_dims(np.isfinite(np.asarray(variance)), -1)
