"""QR factors and tridiagonal solves, a column at a time, with LAPACK's pivots and signs."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.cuda.nodes import NoKernelError
from jcopt.xla import loops
from jcopt.xla.control import put, select, take
from jcopt.xla.loops import steps
from jcopt.xla.rewriting.factorisations import each_matrix

Pair = tuple[Array, Array]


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
