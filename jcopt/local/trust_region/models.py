"""Quadratic models of f and of every constraint, fitted to evaluated points. Distances are in trust radii.

They are the models of least Frobenius norm (Powell, 2004), with an error allowed at each point, so that they regress
(Conn, Scheinberg and Vicente, 2009, chapters 4 and 5). The error at the offset s has the variance

    noise + remainder |s|^6

in units of that of a second derivative. Both shares follow the data, by MacKay's (1992) fixed-point rule.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.local.elimination import inverse
from jcopt.local.linear import dot, matmul, matvec, positive_or, vecmat
from jcopt.xla.barrier import computed_once

FIRST_NOISE, FIRST_REMAINDER = 1e-4, 0.03
MOST_NOISE, REMAINDER_RANGE = 1e4, (1e-6, 10.0)
FASTEST_CHANGE = 4.0  # of either share, in one iteration
SLOPE_VARIANCE = 1e8  # it only keeps the fit regular while there are too few points


class Variances(NamedTuple):
    noise: Array
    remainder: Array


def first_variances(dtype: np.dtype) -> Variances:
    return Variances(noise=jnp.asarray(FIRST_NOISE, dtype), remainder=jnp.asarray(FIRST_REMAINDER, dtype))


class Models(NamedTuple):
    """m(s) = constant + s @ linear + sum_i weights_i (directions_i . s)^2, with a column for each function."""

    constant: Array
    linear: Array
    weights: Array
    directions: Array
    noise: Array  # each function's standard deviation

    def at(self, step: Array) -> tuple[Array, Array]:
        """The values, and the Jacobian with one row a variable."""
        along = matvec(self.directions, step)
        bend = matmul(self.directions.T, along[:, None] * self.weights)
        return self.constant + vecmat(step, self.linear + bend), computed_once(self.linear + 2 * bend)

    def hessian(self, multipliers: Array) -> Array:
        """Of the Lagrangian."""
        weights = self.weights[:, 0] + matvec(self.weights[:, 1:], multipliers)
        return matmul(self.directions.T, 2 * weights[:, None] * self.directions)


def fit(
    offsets: Array, values: Array, used: Array, free: Array, variances: Variances, importance: Array
) -> tuple[Models, Variances]:
    """The models of `values` at the `used` points, and variances that suit the `importance` of each function better."""
    points, n = offsets.shape
    dtype, eps = offsets.dtype, float(jnp.finfo(offsets.dtype).eps)
    squares = computed_once((offsets**2).sum(axis=1))
    shrink = computed_once(jnp.where(used, 1 / (1 + squares), 0))  # of each row, so that a far one cannot overflow
    directions = computed_once(offsets * jnp.sqrt(shrink)[:, None])
    design = computed_once(jnp.concatenate([shrink[:, None], offsets * shrink[:, None]], axis=1))
    values = computed_once(jnp.where(used[:, None], values * shrink[:, None], 0))
    errors = Variances(
        noise=computed_once(variances.noise * shrink**2),
        remainder=computed_once(variances.remainder * (squares * shrink) ** 2 * squares),
    )

    # The linear terms change no solution here, but keep the leading block well conditioned.
    kernel = matmul(directions, directions.T) ** 2 + matmul(design, design.T)
    kernel += jnp.diag(errors.noise + errors.remainder + jnp.where(used, eps**0.7, 1))
    ridge = -max(1 / SLOPE_VARIANCE, eps**0.7) * jnp.eye(n + 1, dtype=dtype)
    solver = inverse(jnp.block([[kernel, design], [design.T, ridge]]))[:, :points]
    weights, coefficients = jnp.split(matmul(solver, values), [points])

    spare = (used.sum() - free.sum() - 1).astype(dtype)
    scatter = computed_once(jnp.maximum((weights * values).sum(axis=0), 0) / jnp.maximum(spare, 1))
    models = Models(
        constant=coefficients[0],
        linear=coefficients[1:],
        weights=weights,
        directions=directions,
        noise=jnp.where(spare > 0, jnp.sqrt(variances.noise * scatter), 0),
    )

    # A share grows where the weights are larger than it would lead one to expect.
    seen = matvec(weights**2, importance**2) / positive_or(dot(scatter, importance**2), 1)
    expected = computed_once((solver[:points] * jnp.eye(points, dtype=dtype)).sum(axis=1))
    pace = jnp.maximum(spare, 0) / (jnp.abs(spare) + n / 2)

    def adapted(share: Array, errors: Array, least: float, most: float) -> Array:
        ratio = positive_or(dot(errors, seen) / dot(errors, expected), 1)
        return jnp.clip(share * jnp.clip(ratio, 1 / FASTEST_CHANGE, FASTEST_CHANGE) ** pace, least, most)

    return models, Variances(
        noise=adapted(variances.noise, errors.noise, eps**0.4, MOST_NOISE),
        remainder=adapted(variances.remainder, errors.remainder, *REMAINDER_RANGE),
    )
