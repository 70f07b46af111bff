"""Quadratic models of many functions, as a matrix of coefficients with one column a function, and their regression.

Each kind of term is shrunk by as much as the data suggest (MacKay, 1992), so that few points carry many terms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.local.elimination import inverse
from jcopt.local.linear import dot, matmul, matvec, positive_or, vecmat
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import take

MOST_COUPLED = 12  # variables, up to which each pair has a term
CONSTANT, ROUND, LINEAR, SQUARE, PRODUCT = range(5)  # the kinds of term; the round one is the sum of the squares
FIRST_RIDGES = np.array([0, 0.3, 0.01, 0.3, 3])
MOST_RIDGE = 1e4
REFITS, CLIPPINGS = 3, 3  # with new ridges; and for each, with outliers drawn in anew


def _pairs(n: int) -> tuple[np.ndarray, np.ndarray]:
    first, second = np.triu_indices(n if n <= MOST_COUPLED else 0, 1)
    return first.astype(np.int32), second.astype(np.int32)


def kinds(n: int) -> np.ndarray:
    return np.repeat(np.arange(5), [1, 1, n, n, len(_pairs(n)[0])])


def terms(s: Array) -> Array:
    first, second = _pairs(len(s))
    products = [take(s, first) * take(s, second)] if len(first) else []
    return jnp.concatenate([jnp.ones_like(s[:1]), dot(s, s)[None], s, s**2, *products])


def squared_distance_from(s: Array) -> Array:
    """Its coefficients."""
    return jnp.pad(
        jnp.concatenate([dot(s, s)[None], jnp.ones_like(s[:1]), -2 * s]), (0, int((kinds(len(s)) > LINEAR).sum()))
    )


def values_at(coefficients: Array, s: Array) -> Array:
    return vecmat(computed_once(terms(s)), coefficients)


def jacobian_at(coefficients: Array, s: Array) -> Array:
    """One row a function."""
    return matmul(coefficients.T, computed_once(jax.jacfwd(terms)(s)))


def bends(coefficients: Array, n: int) -> Array:
    """Half of the second derivative along each variable."""
    return coefficients[2 + n : 2 + 2 * n] + coefficients[ROUND][None]


def hessian_of(coefficients: Array, n: int) -> Array:
    """Of one function."""
    first, second = _pairs(n)
    diagonal = jnp.diag(2 * bends(coefficients, n))
    if not len(first):
        return diagonal
    places = np.zeros((n, n), np.int32)
    places[first, second] = places[second, first] = 2 + 2 * n + np.arange(len(first))
    return jnp.where(places > 0, take(coefficients, places), diagonal)


class Design(NamedTuple):
    """The points at which all functions have been drawn."""

    terms: Array  # one row a point
    nearness: Array  # 1 for a point that counts in full, 0 for an empty row
    counts: Array  # of the draws of which a row holds the mean
    gram: Array

    @staticmethod
    def of(offsets: Array, nearness: Array, counts: Array, filled: Array) -> "Design":
        """From blocks of points, of which only the first are `filled`."""
        rows = computed_once(jax.vmap(jax.vmap(terms))(offsets))
        size = rows.shape[-1]

        def add_block(number: Array, gram: Array) -> Array:
            block, weights = take((rows, nearness * counts), number)
            return gram + matmul(computed_once(block.T * weights[None]), block)

        gram = loops.fori_loop(np.int32(0), filled, add_block, jnp.zeros((size, size), rows.dtype))
        return Design(terms=rows.reshape(-1, size), nearness=nearness.ravel(), counts=counts.ravel(), gram=gram)

    def mean(self, values: Array) -> Array:
        return dot(self.nearness, values) / positive_or(self.nearness.sum(), 1)


class Fit(NamedTuple):
    coefficients: Array
    fitted: Array
    inflation: Array  # by which errors are greater than residuals, since the fit has followed the noise
    error: Array  # the mean size of one draw's


def regress(design: Design, values: Array, outlying: Array, n: int) -> Fit:
    """One function's model. A residual counts for no more than `outlying` times the mean size of all."""
    dtype, weights, roots = values.dtype, design.nearness * design.counts, jnp.sqrt(design.counts)
    members = (kinds(n)[None] == np.arange(5)[:, None]).astype(dtype)
    least_ridge = jnp.finfo(dtype).eps ** 0.6 * (1 + weights.sum())
    centre, points = design.mean(values), design.nearness.sum()
    values = computed_once(jnp.where(weights > 0, values - centre, 0))

    def refit(_: Array, carry: tuple[Array, Array, Fit]) -> tuple[Array, Array, Fit]:
        ridges, clipped, fit = carry
        penalties = vecmat(jnp.maximum(ridges, least_ridge), members)
        solver = inverse(design.gram + jnp.diag(penalties))
        determined = matvec(members, 1 - penalties * (solver * jnp.eye(len(solver), dtype=dtype)).sum(axis=1))
        spent = determined.sum() * design.mean(design.nearness)
        inflation = jnp.sqrt(points / jnp.maximum(points - spent, 0.5))

        def clip(_: Array, carry: tuple[Array, Fit]) -> tuple[Array, Fit]:
            coefficients = matvec(solver, vecmat(weights * carry[0], design.terms))
            fitted = matvec(design.terms, coefficients)
            error = inflation * design.mean(roots * jnp.abs(carry[0] - fitted))
            most = outlying * error / positive_or(roots, 1)
            return fitted + jnp.clip(values - fitted, -most, most), Fit(coefficients, fitted, inflation, error)

        clipped, fit = loops.fori_loop(0, CLIPPINGS, clip, (clipped, fit))
        sizes = matvec(members, (fit.coefficients / positive_or(fit.error, 1)) ** 2)
        ridges = jnp.minimum(np.pi / 2 * determined / positive_or(sizes, 1), MOST_RIDGE)
        return jnp.where(np.arange(5) == CONSTANT, 0, ridges), clipped, fit

    nothing = Fit(jnp.zeros(len(design.gram), dtype), jnp.zeros_like(values), points, points)
    fit = loops.fori_loop(0, REFITS, refit, (jnp.asarray(FIRST_RIDGES, dtype), values, nothing))[2]
    return fit._replace(coefficients=fit.coefficients + centre * members[CONSTANT], fitted=fit.fitted + centre)
