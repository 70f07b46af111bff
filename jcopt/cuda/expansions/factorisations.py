"""Triangular factors of small matrices, a column at a time, with LAPACK's pivots and signs."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.cuda.expansions.arrays import steps
from jcopt.cuda.nodes import NoKernelError
from jcopt.xla import loops
from jcopt.xla.control import put, select, take

Pair = tuple[Array, Array]
T = TypeVar("T")


def each_matrix(function: Callable[..., T], *stacks: Array, rank: int = 2) -> T:
    """`function` over the axes that precede the last `rank` of the first stack."""
    for _ in range(stacks[0].ndim - rank):
        function = jax.vmap(function)
    return function(*stacks)


def _swapped(count: int, a: Array, b: Array) -> Array:
    """The order in which rows `a` and `b` change places."""
    rows = lax.iota(np.int32, count)
    return jnp.where(rows == a, b, jnp.where(rows == b, a, rows))


def cholesky(stack: Array) -> Array:
    """All NaN unless the matrix is definite."""
    rows = lax.iota(np.int32, stack.shape[-1])

    def eliminate(k: Array, matrix: Array) -> Array:
        column = take(matrix.T, k)
        pivot = take(column, k)
        root = jnp.sqrt(jnp.where(pivot > 0, pivot, np.nan))
        column = jnp.where(rows == k, root, column / root)
        return jnp.where(rows > k, matrix - column[:, None] * column, jnp.where(rows == k, column[:, None], matrix))

    def factor(matrix: Array) -> Array:
        lower = steps(len(rows), eliminate, matrix)
        return jnp.where(jnp.isnan(lower[-1, -1]), np.nan, jnp.tril(lower))

    return each_matrix(factor, stack)


def lu(stack: Array) -> tuple[Array, Array, Array]:
    """Both factors in one matrix, the pivots, and the order of the rows."""
    rows, columns = (lax.iota(np.int32, length) for length in stack.shape[-2:])

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, pivots, order = carry
        chosen = lax.argmax(jnp.where(rows >= k, jnp.abs(take(matrix.T, k)), -1), 0, np.int32)
        matrix, order = take((matrix, order), _swapped(len(rows), k, chosen))
        row, column = take(matrix, k), take(matrix.T, k)
        pivot = take(row, k)
        ratios = (column / jnp.where(pivot == 0, 1, pivot))[:, None]
        below = jnp.where(columns > k, matrix - ratios * row, jnp.where(columns == k, ratios, matrix))
        return jnp.where(rows[:, None] > k, below, matrix), jnp.where(rows[: len(pivots)] == k, chosen, pivots), order

    count = min(stack.shape[-2:])
    return each_matrix(lambda matrix: steps(count, eliminate, (matrix, rows[:count], rows)), stack)


def pivots_to_permutation(stack: Array, *, permutation_size: int) -> Array:
    def permutation(pivots: Array) -> Array:
        def swap(k: Array, order: Array) -> Array:
            return take(order, _swapped(permutation_size, k, take(pivots, k)))

        return steps(len(pivots), swap, lax.iota(np.int32, permutation_size))

    return each_matrix(permutation, stack, rank=1)


def qr(stack: Array, *, full_matrices: bool, pivoting: bool = False, **_: object) -> tuple[Array, Array]:
    """By Householder's reflections."""
    if pivoting:
        raise NoKernelError("a QR factorisation with pivoting has no translation")
    height, width = stack.shape[-2:]
    rows, count = lax.iota(np.int32, height), min(height, width)
    kept = height if full_matrices else count

    def reflect(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, normals = carry
        column = take(matrix.T, k)
        top, below = take(column, k), jnp.where(rows > k, column, 0)
        size = jnp.abs(below).max()
        length = jnp.copysign(jnp.hypot(top, size * jnp.linalg.norm(below / size)), top)
        normal = jnp.where(rows == k, top + length, below) / length
        normal = jnp.where(size == 0, 0, normal / jnp.sqrt(1 + top / length))  # of length sqrt(2)
        return matrix - normal[:, None] * (normal @ matrix), put(normals, k, normal)

    def factors(matrix: Array) -> tuple[Array, Array]:
        upper, normals = steps(count, reflect, (matrix, jnp.zeros((count, height), matrix.dtype)))

        def undo(k: Array, basis: Array) -> Array:
            normal = take(normals, count - 1 - k)
            return basis - normal[:, None] * (normal @ basis)

        return steps(count, undo, jnp.eye(height, kept, dtype=matrix.dtype)), jnp.triu(upper[:kept])

    return each_matrix(factors, stack)


def triangular_solve(
    stack: Array, sides: Array, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: object
) -> Array:
    transposes = transpose_a == left_side
    rows, forwards = lax.iota(np.int32, stack.shape[-1]), lower != transposes

    def solve(matrix: Array, side: Array) -> Array:
        def substitute(count: Array, rest: Array) -> Array:
            k = count if forwards else len(rows) - 1 - count
            column = take(matrix if transposes else matrix.T, k)
            known = take(rest, k) if unit_diagonal else take(rest, k) / take(column, k)
            is_open = rows > k if forwards else rows < k
            return jnp.where(
                is_open[:, None], rest - column[:, None] * known, jnp.where(rows[:, None] == k, known, rest)
            )

        solved = steps(len(rows), substitute, (side if left_side else side.T).reshape(len(rows), -1))
        return (solved if left_side else solved.T).reshape(side.shape)

    return each_matrix(solve, stack, sides)


def tridiagonal_solve(*stacks: Array, perturb_singular: bool = False) -> Array:
    """By elimination with row exchanges, so that a row may reach two places past the diagonal."""
    if perturb_singular:
        raise NoKernelError("a tridiagonal solve that perturbs its matrix has no translation")

    def eliminate(held: Pair, following: Pair) -> tuple[Pair, Pair]:
        exchanges = jnp.abs(following[0][0]) > jnp.abs(held[0][0])
        (pivot, pivot_side), (other, side) = select(exchanges, (following, held), (held, following))
        ratio = other[0] / pivot[0]
        return (jnp.pad((other - ratio * pivot)[1:], (0, 1)), side - ratio * pivot_side), (pivot, pivot_side)

    def substitute(known: Pair, equation: Pair) -> tuple[Pair, Array]:
        row, side = equation
        found = (side - row[1] * known[0] - row[2] * known[1]) / row[0]
        return (found, known[0]), found

    def solve(below: Array, diagonal: Array, above: Array, sides: Array) -> Array:
        rows = jnp.stack([below, diagonal, jnp.pad(above[:-1], (0, 1))], axis=1)
        last, upper = loops.scan(eliminate, (jnp.pad(rows[0, 1:], (0, 1)), sides[0]), (rows[1:], sides[1:]))
        upper = jax.tree.map(lambda most, one: jnp.concatenate([most, one[None]]), upper, last)
        return loops.scan(substitute, (jnp.zeros_like(sides[0]),) * 2, upper, reverse=True)[1]

    return each_matrix(solve, *stacks, rank=1)
