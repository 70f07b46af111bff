"""Quadratic models of f and of every constraint, fitted to evaluated points. Distances are in trust radii.

They are the models of least Frobenius norm (Powell, 2004), with an error allowed at each point, so that they regress
(Conn, Scheinberg and Vicente, 2009, chapters 4 and 5). The error at the offset s has the variance

    noise + remainder |s|^6

in units of that of a second derivative. Most of the second term is a cubic's, so points on one side of the centre err
alike, and a cluster counts little more than one point. Both shares follow the data, by MacKay's (1992) fixed-point
rule: one pair of them for f, and one for the constraints.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.local.elimination import inverse
from jcopt.local.linear import dot, matmul, matvec, positive_or, vecmat
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once

FIRST_NOISE, FIRST_REMAINDER = 1e-4, 0.03
MOST_NOISE, REMAINDER_RANGE = 1e6, (1e-6, 1e4)
FASTEST_CHANGE = 10  # of either share, in one iteration
IDLE_IMPORTANCE = 0.02
CUBIC_SHARE = 0.9  # of the remainder
WILD = 10  # times the usual rate of change, from which a point is taken to lie by a pole
SLOPE_VARIANCE = 1e8  # it only keeps the fit regular while there are too few points


class Variances(NamedTuple):
    noise: Array
    remainder: Array

    def rescaled(self, factor: Array) -> "Variances":
        """For a radius that is this `factor` times the last."""
        return Variances(noise=self.noise / factor**4, remainder=self.remainder * factor**2)


def first_variances(constraints: int, dtype: np.dtype) -> Variances:
    groups = 2 if constraints else 1
    return Variances(noise=jnp.full(groups, FIRST_NOISE, dtype), remainder=jnp.full(groups, FIRST_REMAINDER, dtype))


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
    offsets: Array, values: Array, used: Array, free: Array, variances: Variances, binding: Array, most_noise: Array
) -> tuple[Models, Variances]:
    """The models of `values` at the `used` points, and better variances. Constraints that are `binding` count most."""
    is_f = np.arange(values.shape[1]) == 0
    importance = jnp.stack([is_f, jnp.append(0, jnp.where(binding, 1, IDLE_IMPORTANCE))]).astype(values.dtype)
    groups = variances, importance[: len(variances.noise)]
    models, variances = loops.map(lambda group: _fit_all(offsets, values, used, free, most_noise, *group), groups)

    def own(both: Array) -> Array:
        return jnp.concatenate([both[0][..., :1], both[-1][..., 1:]], axis=-1)

    columns = {name: own(getattr(models, name)) for name in ("constant", "linear", "weights", "noise")}
    return computed_once(Models(**columns, directions=models.directions[0])), variances


def _fit_all(
    offsets: Array, values: Array, used: Array, free: Array, most_noise: Array, variances: Variances, importance: Array
) -> tuple[Models, Variances]:
    points, n = offsets.shape
    dtype, eps = offsets.dtype, float(jnp.finfo(offsets.dtype).eps)
    squares = computed_once((offsets**2).sum(axis=1))
    shrink = computed_once(jnp.where(used, 1 / (1 + squares), 0))  # of each row, so that a far one cannot overflow
    directions = computed_once(offsets * jnp.sqrt(shrink)[:, None])
    design = computed_once(jnp.concatenate([shrink[:, None], offsets * shrink[:, None]], axis=1))
    values = computed_once(jnp.where(used[:, None], values * shrink[:, None], 0))
    products = matmul(directions, directions.T)
    lengths = jnp.sqrt(1 + squares)
    cubic = CUBIC_SHARE * products**3 * lengths[:, None] * lengths[None]
    shrunk_squares = squares * shrink
    own_share = 1 - CUBIC_SHARE + _wildness(values, shrunk_squares, shrink, importance)
    own = own_share * shrunk_squares**2 * squares
    errors = Variances(
        noise=computed_once(variances.noise * shrink**2),
        remainder=computed_once(variances.remainder * (cubic + jnp.diag(own))),
    )

    # The linear terms change no solution here, but keep the leading block well conditioned.
    kernel = products**2 + matmul(design, design.T) + errors.remainder
    kernel += jnp.diag(errors.noise + jnp.where(used, eps**0.7, 1))
    ridge = -max(1 / SLOPE_VARIANCE, eps**0.7) * jnp.eye(n + 1, dtype=dtype)
    solver = inverse(jnp.block([[kernel, design], [design.T, ridge]]))[:, :points]
    weights, coefficients = jnp.split(matmul(solver, values), [points])

    spare = (used.sum() - free.sum() - 1).astype(dtype)
    scatter = computed_once(jnp.maximum((weights * values).sum(axis=0), 0) / jnp.maximum(spare, 1))
    expected = computed_once((solver[:points] * jnp.eye(points, dtype=dtype)).sum(axis=1))
    nearby = vecmat(errors.noise, weights**2) / positive_or(dot(errors.noise, expected), 1)  # far points hardly count
    noise = jnp.where(spare > 0, jnp.sqrt(variances.noise * nearby), 0)
    models = Models(
        constant=coefficients[0],
        linear=coefficients[1:],
        weights=weights,
        directions=directions,
        noise=jnp.minimum(noise, most_noise),
    )

    # A share grows where the weights are larger than it would lead one to expect.
    importance = jnp.where(scatter > 0, importance, 0)
    worth = importance / positive_or(scatter, 1) / positive_or(importance.sum(), 1)
    noise_ratio = dot(vecmat(errors.noise, weights**2), worth) / dot(errors.noise, expected)
    seen = (weights * matmul(errors.remainder, weights)).sum(axis=0)
    remainder_ratio = dot(seen, worth) / (errors.remainder * solver[:points]).sum()
    pace = jnp.maximum(spare, 0) / (jnp.abs(spare) + n / 2)

    # What is more than the noise can be is the models' own error, which only nearer points can lessen.
    excesses = jnp.log(jnp.maximum(positive_or(noise / most_noise, 1), 1))
    excess = jnp.exp(dot(importance, excesses) / positive_or(importance.sum(), 1))

    def adapted(share: Array, ratio: Array, push: Array, least: float, most: float) -> Array:
        ratio = push * positive_or(ratio, 1)
        return jnp.clip(share * jnp.clip(ratio, 1 / FASTEST_CHANGE, FASTEST_CHANGE) ** pace, least, most)

    return models, Variances(
        noise=adapted(variances.noise, noise_ratio, excess**-2, eps**0.4, MOST_NOISE),
        remainder=adapted(variances.remainder, remainder_ratio, excess, *REMAINDER_RANGE),
    )


def _wildness(values: Array, squares: Array, shrink: Array, importance: Array) -> Array:
    """The further remainder of each point where a function has changed far faster than it does near the radius.

    The `values` and the `squares` of the offsets are shrunk. Fourth roots keep a pole out of the usual rate.
    """
    roots = computed_once(jnp.sqrt(jnp.sqrt(jnp.abs(values) / positive_or(jnp.sqrt(squares), 1)[:, None])))
    votes = jnp.where(roots > 0, (shrink * squares)[:, None], 0)
    usual = positive_or((votes * roots).sum(axis=0) / votes.sum(axis=0), 1)
    excess = jnp.where(importance[None] > 0, roots / usual[None], 0).max(axis=1) ** 4 / WILD
    return jnp.minimum(excess, float(jnp.finfo(values.dtype).eps) ** -0.5) ** 4
