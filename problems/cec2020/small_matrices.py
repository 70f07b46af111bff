"""Linear algebra for small positive definite matrices, in plain array operations.

`jnp.linalg` calls LAPACK on a CPU, and with its batched solves a run of RC33 hung on two cores.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_JACOBI_SWEEPS = 8  # they converge quadratically; an 8 x 8 matrix needs about 6


def product(A: Array, B: Array) -> Array:
    """A @ B, in a form that fuses with its neighbours and keeps its precision on a GPU."""
    return jnp.sum(A[:, :, None] * B[None], axis=1)


def solve(A: Array, B: Array) -> Array:
    """The matrix X with A X = B, by Gauss-Jordan elimination."""

    def eliminate(k: Array, rows: Array) -> Array:
        pivot_row = rows[k][None] / rows[k, k]
        return jnp.where(jnp.arange(len(A))[:, None] == k, pivot_row, rows - rows[:, k, None] * pivot_row)

    return lax.fori_loop(0, len(A), eliminate, jnp.hstack([A, B]))[:, len(A) :]


def eigenvalues(K: Array, M: Array) -> Array:
    """The values of lambda in K u = lambda M u, in rising order. The size must be even."""
    n = len(K)
    # Rows i and i + n / 2 are a pair. Reordering them so, n - 1 times, pairs every row with every other.
    next_pairs = np.r_[0, n // 2, 1 : n // 2 - 1, n // 2 + 1 : n, n // 2 - 1]

    def jacobi_round(_: Array, A: Array) -> Array:
        return _decouple_pairs(A)[next_pairs][:, next_pairs]

    W = _inverse_cholesky(M)
    diagonal = lax.fori_loop(0, _JACOBI_SWEEPS * (n - 1), jacobi_round, product(product(W, K), W.T))
    return jnp.sort(jnp.diag(diagonal))


def _inverse_cholesky(M: Array) -> Array:
    """The lower triangular W with W M W' = I."""
    n = len(M)

    def eliminate(k: Array, rows: Array) -> Array:
        is_below = jnp.arange(n)[:, None] > k
        return rows - jnp.where(is_below, rows[:, k, None] / rows[k, k], 0) * rows[k][None]

    rows = lax.fori_loop(0, n, eliminate, jnp.hstack([M, jnp.eye(n, dtype=M.dtype)]))
    return rows[:, n:] / jnp.sqrt(jnp.diag(rows))[:, None]


def _decouple_pairs(A: Array) -> Array:
    """Rotate the symmetric A so that the entry (i, i + n / 2) is 0 for every i."""
    first, second = jnp.split(jnp.diag(A), 2)
    coupling, gap = jnp.diag(A, len(A) // 2), second - first
    angle = jnp.arctan(2 * coupling / jnp.where(gap == 0, jnp.finfo(A.dtype).eps * first, gap))[:, None] / 2
    cos, sin = jnp.cos(angle), jnp.sin(angle)

    def rotate_rows(B: Array) -> Array:
        top, bottom = jnp.split(B, 2)
        return jnp.vstack([cos * top - sin * bottom, sin * top + cos * bottom])

    return rotate_rows(rotate_rows(A).T)
