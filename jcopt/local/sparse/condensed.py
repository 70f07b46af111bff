"""Factors the matrix [[H + diag + V' S V, J'], [J, -softness]], by eliminating its constraints first.

What is left, H + diag + V' S V + J' J / softness, is positive definite just when the whole has the inertia of a
minimum, so no pivoting is needed. V has a few rows, and S is a sign for each.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.local.linear import matvec, vecmat
from jcopt.local.sparse import band, blocks
from jcopt.local.sparse.matrices import Dense, Layout, Placement, Sparse, product
from jcopt.local.sparse.ordering import LIBRARY_GAIN, WIDEST_NARROW, Ordering
from jcopt.local.sparse.sums import pick, pick_or_zero

LARGEST_NARROW = 128  # variables; a larger dense matrix goes to the library

Factor = band.Factor | blocks.Factor


class Matrix(NamedTuple):
    hessian: Array
    diagonal: Array
    jacobian: Array
    softness: Array  # positive
    vectors: Array
    signs: Array


class DenseSystem:
    def __init__(self, hessian: Layout, jacobian: Layout) -> None:
        self.hessian, self.jacobian, (m, n) = hessian, jacobian, jacobian.shape
        paired = isinstance(jacobian, Sparse) and jacobian.pairs_pay
        self.stored = 4 * n * n + (0 if paired else 2 * m * n)
        factoring = n**3 if n <= LARGEST_NARROW else n**3 / 3 / LIBRARY_GAIN + 20 * n * n
        self.work = factoring + (2 * (jacobian.lengths**2).sum() if paired else m * n * n / LIBRARY_GAIN)  # type: ignore[union-attr]

    def factor(self, matrix: Matrix) -> tuple[Factor, Array]:
        """The factor, and whether the inertia is right."""
        whole = self.hessian.to_dense(matrix.hessian) + jnp.diag(matrix.diagonal)
        if self.jacobian.size:
            whole += self.jacobian.gram(matrix.jacobian, 1 / matrix.softness)
        if len(matrix.vectors):
            whole += Dense(*matrix.vectors.shape).gram(matrix.vectors, matrix.signs)
        factor = band.factor_dense(whole) if len(whole) <= LARGEST_NARROW else blocks.factor_dense(whole)
        return factor, _has_inertia(factor.inverse_pivots, 0)

    def solve(self, matrix: Matrix, factor: Factor, top: Array, bottom: Array) -> tuple[Array, Array]:
        right = top + self.jacobian.transposed_times(matrix.jacobian, bottom / matrix.softness)
        x = factor.backward(factor.inverse_pivots * factor.forward(right))
        return x, (self.jacobian.times(matrix.jacobian, x) - bottom) / matrix.softness


class Bordered(NamedTuple):
    band: Factor
    coupling: Array | None  # L^-1 times the border's columns, one a row
    corner: band.Factor | None


class BandedSystem:
    """Long constraints are not eliminated. They join the border, with the crowded variables and the rows of V."""

    def __init__(self, hessian: Sparse, jacobian: Sparse, ordering: Ordering) -> None:
        self.hessian, self.jacobian, self._ordering, (m, n) = hessian, jacobian, ordering, jacobian.shape
        self._band = (band.Band if ordering.width <= WIDEST_NARROW else blocks.Blocks)(
            len(ordering.band), ordering.width
        )
        self._order = np.concatenate([ordering.band, ordering.border, n + ordering.long_rows])
        self._place = np.full(n + m, len(self._order))
        self._place[self._order] = np.arange(len(self._order))
        self._short = self._place[n:] == len(self._order)
        self._border = len(self._order) - len(ordering.band)
        self.work = ordering.work
        self.stored = 3 * (self._band.stored + self._border * len(self._order)) + 3 * ordering.pairs

    def factor(self, matrix: Matrix) -> tuple[Bordered, Array]:
        """The factor, and whether the inertia is right."""
        size, entries = self._band.size, self._assemble(matrix)
        factor = self._band.factor(entries[: self._band.stored])
        border = entries[self._band.stored :].reshape(self._border, len(self._order))
        if extra := len(matrix.vectors):
            vectors = jnp.pad(matrix.vectors, ((0, 0), (0, 1)))[:, np.minimum(self._order, len(matrix.diagonal))]
            border = jnp.block(
                [[border, jnp.zeros((len(border), extra), border.dtype)], [vectors, -jnp.diag(matrix.signs)]]
            )
        if not len(border):
            return Bordered(factor, None, None), _has_inertia(factor.inverse_pivots, 0)
        coupling = factor.forward(border[:, :size].T).T
        corner = band.factor_dense(border[:, size:] - product(coupling * factor.inverse_pivots[None], coupling))
        negative = len(self._ordering.long_rows) + (matrix.signs > 0).sum()
        pivots = jnp.concatenate([factor.inverse_pivots, corner.inverse_pivots])
        return Bordered(factor, coupling, corner), _has_inertia(pivots, negative)

    def solve(self, matrix: Matrix, factor: Bordered, top: Array, bottom: Array) -> tuple[Array, Array]:
        size, n, (band, coupling, corner) = self._band.size, len(top), factor
        top = top + self.jacobian.transposed_times(matrix.jacobian, jnp.where(self._short, bottom / matrix.softness, 0))
        right = pick(jnp.concatenate([top, bottom]), self._order)
        head, tail = band.forward(right[:size]), right[size:]
        if coupling is not None and corner is not None:
            tail = jnp.pad(tail, (0, len(matrix.vectors))) - matvec(coupling, band.inverse_pivots * head)
            tail = corner.backward(corner.inverse_pivots * corner.forward(tail))
            head -= vecmat(tail, coupling)
        solved = jnp.concatenate([band.backward(band.inverse_pivots * head), tail[: self._border]])
        x = pick(solved, self._place[:n])
        y = (self.jacobian.times(matrix.jacobian, x) - bottom) / matrix.softness
        return x, y if self._short.all() else jnp.where(self._short, y, pick_or_zero(solved, self._place[n:]))

    def _assemble(self, matrix: Matrix) -> Array:
        """The band as it is stored, and then the border's rows."""
        hessian = self.hessian
        jacobian = self.jacobian
        long = self._ordering.long_rows
        n = len(matrix.diagonal)
        lower = np.flatnonzero(hessian.rows >= hessian.columns)
        kept = np.flatnonzero(~self._short[jacobian.rows])
        first, second = jacobian.pairs(self._short)
        products = pick(matrix.jacobian / pick(matrix.softness, jacobian.rows), first) * pick(matrix.jacobian, second)
        parts: list[tuple[np.ndarray, np.ndarray, Array]] = [
            (hessian.rows[lower], hessian.columns[lower], pick(matrix.hessian, lower)),
            (np.arange(n), np.arange(n), matrix.diagonal),
            (jacobian.columns[first], jacobian.columns[second], products),
            (n + jacobian.rows[kept], jacobian.columns[kept], pick(matrix.jacobian, kept)),
            (n + long, n + long, -pick(matrix.softness, long)),
        ]
        rows, columns, terms = zip(*parts, strict=True)
        low, high = np.sort([self._place[np.concatenate(rows)], self._place[np.concatenate(columns)]], axis=0)
        in_border = self._band.stored + (high - self._band.size) * len(self._order) + low
        places = np.where(high < self._band.size, self._band.places(high, low), in_border)
        return Placement(places, self._band.stored + self._border * len(self._order))(jnp.concatenate(terms))


System = DenseSystem | BandedSystem


def _has_inertia(inverse_pivots: Array, negative: Array | int) -> Array:
    return jnp.isfinite(inverse_pivots).all() & ((inverse_pivots < 0).sum() == negative)
