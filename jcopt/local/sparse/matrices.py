"""Where a matrix has entries, and the products that follow. The entries themselves are a plain array."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jcopt.local.linear import matvec, vecmat
from jcopt.local.sparse.sums import Sums, pick, pick_or_zero

MOST_PAIRS = 4_000_000  # of entries that share a row
SMALL_PRODUCT = 2_000_000  # multiplications, below which a library call does not pay
LARGE_TABLE = 200_000  # entries, above which a scatter is better than a table of places
PAIR_COST = 20  # of a product of two gathered entries, in multiplications of a dense product


def product(a: Array, b: Array) -> Array:
    """a times the transpose of b."""
    if a.size * len(b) <= SMALL_PRODUCT:
        return jnp.sum(a[:, None] * b[None], axis=2)
    return jnp.matmul(a, b.T, precision=lax.Precision.HIGHEST)


class Placement:
    """Adds terms into an array of `size` zeros, at `places`."""

    def __init__(self, places: np.ndarray, size: int) -> None:
        self._places, groups = np.unique(places, return_inverse=True)
        self._sums, self._size = Sums(groups, len(self._places)), size

    def __call__(self, terms: Array) -> Array:
        totals = self._sums(terms)
        if self._size > max(LARGE_TABLE, 4 * len(totals)):
            places = self._places.astype(np.int32)
            return (
                jnp.zeros(self._size, totals.dtype).at[places].set(totals, indices_are_sorted=True, unique_indices=True)
            )
        table = np.full(self._size, len(totals), np.int32)
        table[self._places] = np.arange(len(totals))
        return pick_or_zero(totals, table)


class Dense:
    def __init__(self, rows: int, columns: int) -> None:
        self.shape = self.stored = rows, columns
        self.size = rows * columns

    def outer(self, left: Array, right: Array) -> Array:
        """The entries of an outer product that lie in the pattern."""
        return left[:, None] * right[None]

    def times(self, entries: Array, vector: Array) -> Array:
        return matvec(entries, vector)

    def transposed_times(self, entries: Array, vector: Array) -> Array:
        return vecmat(vector, entries)

    def diagonal(self, entries: Array) -> Array:
        return pick(entries.ravel(), np.arange(len(entries)) * (len(entries) + 1))

    def from_dense(self, matrix: Array) -> Array:
        return matrix

    def to_dense(self, entries: Array) -> Array:
        return entries

    def gram(self, entries: Array, weights: Array) -> Array:
        """The lower triangle, at least, of the sum of each row's outer product with itself times its weight."""
        return product(entries.T * weights[None], entries.T)


class Sparse:
    """Entries are stored row by row."""

    def __init__(self, pattern: sparse.csr_array) -> None:
        self.pattern, self.shape, self.size, self.stored = pattern, pattern.shape, pattern.nnz, (pattern.nnz,)
        self.lengths = np.diff(pattern.indptr).astype(np.int64)
        self.rows = np.repeat(np.arange(self.shape[0]), self.lengths)
        self.columns = pattern.indices.astype(np.int64)

    def outer(self, left: Array, right: Array) -> Array:
        return pick(left, self.rows) * pick(right, self.columns)

    def times(self, entries: Array, vector: Array) -> Array:
        return self._by_row(entries * pick(vector, self.columns))

    def transposed_times(self, entries: Array, vector: Array) -> Array:
        return self._by_column(entries * pick(vector, self.rows))

    def diagonal(self, entries: Array) -> Array:
        places = np.full(self.shape[0], self.size)
        on = np.flatnonzero(self.rows == self.columns)
        places[self.rows[on]] = on
        return pick_or_zero(entries, places)

    def from_dense(self, matrix: Array) -> Array:
        return pick(matrix.ravel(), self.rows * self.shape[1] + self.columns)

    def to_dense(self, entries: Array) -> Array:
        size = self.shape[0] * self.shape[1]
        return Placement(self.rows * self.shape[1] + self.columns, size)(entries).reshape(self.shape)

    def gram(self, entries: Array, weights: Array) -> Array:
        m, n = self.shape
        if not self.pairs_pay:
            return Dense(m, n).gram(self.to_dense(entries), weights)
        first, second = self.pairs(np.ones(m, bool))
        terms = pick(entries * pick(weights, self.rows), first) * pick(entries, second)
        return Placement(self.columns[first] * n + self.columns[second], n * n)(terms).reshape(n, n)

    @property
    def pairs_pay(self) -> bool:
        return (self.lengths**2).sum() / 2 <= min(MOST_PAIRS, self.shape[0] * self.shape[1] ** 2 / PAIR_COST)

    def pairs(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each entry of the `chosen` rows, with itself and with each one before it in its row."""
        starts = self.pattern.indptr[self.rows]
        counts = (np.arange(self.size) - starts + 1) * chosen[self.rows]
        first = np.repeat(np.arange(self.size), counts)
        return first, starts[first] + np.arange(len(first)) - (np.cumsum(counts) - counts)[first]

    @functools.cached_property
    def _by_row(self) -> Sums:
        return Sums(self.rows, self.shape[0])

    @functools.cached_property
    def _by_column(self) -> Sums:
        return Sums(self.columns, self.shape[1])


Layout = Dense | Sparse
