"""Each loss as residuals whose squares add up to it, so that one solver serves all; and the scale of its errors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

LOSSES = ("squares", "huber", "soft-l1", "cauchy", "absolute", "poisson")
MEDIAN_REACH = 1.96  # standard errors of the median, over which the residuals' density is measured


class Scatter(NamedTuple):
    variance: np.ndarray  # times the inverse of J'J, it is the covariance
    rise: np.ndarray  # of the loss, one standard error from the answer


class Robust(NamedTuple):
    """Functions of z, the square of a residual in units of the scale. The loss is rho(z), as in SciPy."""

    share: Callable[[Array], Array]  # rho / z
    weight: Callable[[np.ndarray], np.ndarray]  # rho'
    curvature: Callable[[np.ndarray], np.ndarray]  # rho' + 2 z rho''


def _huber_share(z: Array) -> Array:
    far = jnp.where(z > 1, z, 1)
    return (2 * jnp.sqrt(far) - 1) / far


def _cauchy_share(z: Array) -> Array:
    z = jnp.where(z > jnp.finfo(z.dtype).eps, z, jnp.finfo(z.dtype).eps)
    return jnp.log1p(z) / z


ROBUST = {
    "huber": Robust(_huber_share, lambda z: np.maximum(z, 1) ** -0.5, lambda z: 1.0 * (z <= 1)),
    "soft-l1": Robust(lambda z: 2 / (1 + jnp.sqrt(1 + z)), lambda z: (1 + z) ** -0.5, lambda z: (1 + z) ** -1.5),
    "cauchy": Robust(_cauchy_share, lambda z: 1 / (1 + z), lambda z: (1 - z) / (1 + z) ** 2),
}


def robust_residuals(loss: str, residuals: Array, scale: float) -> Array:
    return residuals * jnp.sqrt(ROBUST[loss].share((residuals / scale) ** 2))


def deviance_residuals(expected: Array, counts: Array) -> Array:
    """The signed root of 2 (mu - y + y log(y / mu)). It is NaN for a negative mu."""
    y = jnp.where(counts > 0, counts, 1)
    excess = (expected - y) / y
    near = jnp.abs(excess) < jnp.finfo(y.dtype).eps ** 0.2
    far = jnp.where(near | (counts == 0), 2 * y, expected) / y
    series = 1 + excess * (-2 / 3 + excess * (1 / 2 + excess * (-2 / 5 + excess / 3)))
    share = jnp.where(near, series, 2 * (far - 1 - jnp.log(far)) / (far - 1) ** 2)
    without_counts = jnp.sqrt(2 * jnp.where((expected == 0) | (counts > 0), 1, expected)) * (expected != 0)
    return jnp.where(counts > 0, excess * jnp.sqrt(y * share), without_counts)


def pearson_residuals(expected: Array, counts: Array) -> Array:
    """With their weights held, so that J'J is Fisher's information."""
    variance = jax.lax.stop_gradient(expected)
    return (expected - counts) * jnp.where(variance > 0, jax.lax.rsqrt(variance), 0)


def robust_scatter(loss: str, residuals: np.ndarray, scale: float, rank: np.ndarray) -> Scatter:
    """Huber's covariance of an M-estimate, with his correction for small samples. Missing residuals are NaN."""
    present, z = ~np.isnan(residuals), (residuals / scale) ** 2
    count, curvatures = present.sum(axis=1), ROBUST[loss].curvature(z)
    mean = curvatures.sum(axis=1, where=present) / count
    unevenness = (curvatures**2).sum(axis=1, where=present) / count / mean**2 - 1
    pulls = ((residuals * ROBUST[loss].weight(z)) ** 2).sum(axis=1, where=present) / (count - rank)
    variance = np.where(mean > 0, (1 + rank / count * unevenness) ** 2 * pulls / mean**2, np.inf)
    return Scatter(variance, np.where(mean > 0, variance * mean, np.inf))


def median_scatter(residuals: np.ndarray, rank: np.ndarray) -> Scatter:
    """From the spacing of the middle residuals, but for those that the fit has made zero (McKean and Schrader)."""
    by_size = np.take_along_axis(residuals, np.argsort(np.abs(residuals), axis=1), axis=1)
    ordered = np.sort(np.where(np.arange(residuals.shape[1]) < rank[:, None], np.nan, by_size), axis=1)
    count = (~np.isnan(ordered)).sum(axis=1)
    low = np.maximum(np.round((count - 1) / 2 - MEDIAN_REACH * np.sqrt(count) / 2), 0).astype(int)
    high = np.maximum(count - 1 - low, 0)
    rows = np.arange(len(ordered))
    sparsity = (ordered[rows, high] - ordered[rows, low]) * (count + 1) / (high - low)  # 1 / the density at zero
    sparsity = np.where(high > low, sparsity, np.inf)
    return Scatter((sparsity / 2) ** 2, sparsity / 4)
