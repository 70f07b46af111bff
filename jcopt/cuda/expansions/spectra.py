"""Eigenvalues and singular values of small matrices, by Jacobi's rotations, many pairs at a time.

The signs of the vectors, which the factorisations leave open, may differ from LAPACK's.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.cuda.expansions.factorisations import Pair, qr
from jcopt.xla import loops
from jcopt.xla.control import take
from jcopt.xla.loops import steps
from jcopt.xla.rewriting.factorisations import each_matrix

MOST_SWEEPS = 40
Subset = tuple[int, int] | None
T = TypeVar("T")


def eigh(stack: Array, *, lower: bool, subset_by_index: Subset = None, **_: object) -> Pair:
    def rotate(partners: Array, carry: Pair) -> tuple[Pair, Array]:
        matrix, vectors = carry
        own, diagonal = lax.iota(np.int32, len(matrix)), jnp.diagonal(matrix)
        coupling = matrix[jnp.minimum(own, partners), jnp.maximum(own, partners)]
        turned, moves = _rotation(diagonal, coupling, partners, jnp.finfo(matrix.dtype).eps ** 2)
        return (turned(turned(matrix).T), turned(vectors)), moves

    def decompose(matrix: Array) -> Pair:
        half = jnp.tril(matrix if lower else matrix.T)
        size = _size(half)
        start = (half + jnp.tril(half, -1).T) / size, jnp.eye(len(half), dtype=half.dtype)
        matrix, vectors = _sweeps(rotate, start, len(half))
        order = jnp.argsort(jnp.diagonal(matrix))[slice(*subset_by_index or [None])]
        return take(vectors, order).T + 0 * size, take(jnp.diagonal(matrix), order) * size

    return each_matrix(decompose, stack)


def svd(
    stack: Array, *, full_matrices: bool, compute_uv: bool, subset_by_index: Subset = None, **_: object
) -> Array | Sequence[Array]:
    def rotate(partners: Array, carry: Pair) -> tuple[Pair, Array]:
        rows, basis = carry
        overlaps = (rows * take(rows, partners)).sum(1)
        turned, moves = _rotation((rows * rows).sum(1), overlaps, partners, jnp.finfo(rows.dtype).eps ** 4)
        return (turned(rows), turned(basis)), moves

    def of_a_tall_one(matrix: Array) -> tuple[Array, Array, Array]:
        size, width = _size(matrix), matrix.shape[1]
        rows, right = _sweeps(rotate, (matrix.T / size, jnp.eye(width, dtype=matrix.dtype)), width)
        lengths = jnp.linalg.norm(rows, axis=1)
        rows, right, lengths = take((rows, right, lengths), jnp.argsort(-lengths))
        left, upper = qr(rows.T, full_matrices=full_matrices)  # it completes the basis where a length is zero
        signs = jnp.pad(jnp.where(jnp.diagonal(upper) < 0, -1, 1), (0, left.shape[1] - width), constant_values=1)
        return lengths * size, left * signs.astype(left.dtype), right + 0 * size

    def decompose(matrix: Array) -> Array | Sequence[Array]:
        is_tall = matrix.shape[0] >= matrix.shape[1]
        values, left, right = of_a_tall_one(matrix if is_tall else matrix.T)
        left, right = (left, right) if is_tall else (right.T, left.T)
        wanted = slice(*subset_by_index or [None])
        return (values[wanted], left[:, wanted], right[wanted]) if compute_uv else values[wanted]

    return each_matrix(decompose, stack)


def _size(matrix: Array) -> Array:
    """The unit in which squares neither overflow nor vanish."""
    largest = jnp.abs(matrix).max()
    return jnp.where(largest == 0, 1, largest)


def _rotation(
    diagonal: Array, coupling: Array, partners: Array, least: float
) -> tuple[Callable[[Array], Array], Array]:
    """The function that turns each row with its partner so as to end their `coupling`, and whether any needs that."""
    own, other = lax.iota(np.int32, len(diagonal)), take(diagonal, partners)
    noise = jnp.maximum(2 * jnp.finfo(diagonal.dtype).eps * jnp.sqrt(jnp.abs(diagonal * other)), least)
    moves = (partners != own) & (jnp.abs(coupling) > noise)
    gap = other - diagonal
    direction = jnp.where((gap > 0) | ((gap == 0) & (own < partners)), 2, -2) * coupling
    tangent = jnp.where(moves, direction / (jnp.abs(gap) + jnp.hypot(gap, 2 * coupling)), 0)[:, None]
    cosine = 1 / jnp.sqrt(1 + tangent**2)
    return lambda rows: cosine * (rows - tangent * take(rows, partners)), moves.any()


def _sweeps(rotate: Callable[[Array, T], tuple[T, Array]], state: T, count: int) -> T:
    """In round r, row i is paired with row r - i, so a sweep of `count` rounds holds every pair once."""

    def one_round(number: Array, carry: tuple[T, Array]) -> tuple[T, Array]:
        state, moves = rotate(lax.rem(number + count - lax.iota(np.int32, count), np.int32(count)), carry[0])
        return state, moves | carry[1]

    def sweep(carry: tuple[T, Array, Array]) -> tuple[T, Array, Array]:
        return *steps(count, one_round, (carry[0], jnp.array(False))), carry[2] + 1

    return loops.while_loop(lambda c: c[1] & (c[2] < MOST_SWEEPS), sweep, (state, jnp.array(True), jnp.int32(0)))[0]
