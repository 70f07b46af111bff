"""Gaussian elimination without pivoting, as plain loops: a call to LAPACK would end the single kernel."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import take


def inverse_factor(matrix: Array) -> tuple[Array, Array]:
    """Z such that Z Z' is the inverse of a symmetric matrix, and whether that is positive definite, as it must be."""
    n = len(matrix)
    index = jnp.arange(n, dtype=np.int32)

    def eliminate(k: Array, rows: Array) -> Array:
        row = computed_once(take(rows, k))
        factors = computed_once(jnp.where(index > k, row[:n] / take(row, k), 0))
        return rows - factors[:, None] * row[None]

    augmented = jnp.concatenate([matrix, jnp.eye(n, dtype=matrix.dtype)], axis=1)
    rows = loops.fori_loop(np.int32(0), np.int32(n), eliminate, augmented)
    pivots = computed_once(jnp.where(index[:, None] == index[None], rows[:, :n], 0).sum(axis=1))
    return computed_once(rows[:, n:].T * lax.rsqrt(pivots)[None]), (pivots > 0).all()


def inverse(matrix: Array) -> Array:
    """That of a symmetric matrix whose leading blocks are all regular."""
    return -loops.fori_loop(np.int32(0), np.int32(len(matrix)), swept, matrix)


def swept(k: Array, rows: Array) -> Array:
    """The sweep operator (Goodnight, 1979). A block that has been swept on each of its rows holds minus its inverse."""
    row, here = take(rows, k), jnp.arange(len(rows), dtype=np.int32) == k
    pivot = take(row, k)
    row = computed_once(jnp.where(here, -1, row))
    kept = jnp.where(here[:, None] | here[None], 0, rows)
    return kept - computed_once(row / pivot)[:, None] * row[None]
