"""Triangular factors of small matrices, and solves with them, as loops over their columns, with LAPACK's pivots.

A kernel cannot call LAPACK. Each form takes its primitive's operands and parameters, and needs rank promotion.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jcopt.xla.catalogue import RUNTIME_OPERATIONS, SCATTERS
from jcopt.xla.control import take
from jcopt.xla.jaxprs import equations, inner_programs, type_of
from jcopt.xla.loops import steps

LARGEST_ORDER = 10  # past which LAPACK is faster on a population, even from XLA's runtime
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


FORMS: dict[str, Callable[..., Array | Sequence[Array]]] = {
    "cholesky": cholesky,
    "lu": lu,
    "lu_pivots_to_permutation": pivots_to_permutation,
    "triangular_solve": triangular_solve,
}


def is_small(equation: core.JaxprEqn) -> bool:
    """Whether it has a form that repays on a CPU."""
    name = equation.primitive.name
    if name not in FORMS or not all(type_of(variable).size for variable in equation.invars):
        return False
    if name == "lu_pivots_to_permutation":
        return equation.params["permutation_size"] <= LARGEST_ORDER
    stack = type_of(equation.invars[0])
    return stack.dtype in (np.float32, np.float64) and max(stack.shape[-2:]) <= LARGEST_ORDER


def small_algebra(jaxpr: core.Jaxpr) -> set[core.JaxprEqn]:
    """Its small factorisations and solves, and the calls and loops around them. None, if others need LAPACK anyway."""
    names = RUNTIME_OPERATIONS - SCATTERS - {"sort", "top_k"}
    algebra = {equation for equation in equations(jaxpr) if equation.primitive.name in names}
    if not algebra or not all(map(is_small, algebra)):
        return set()

    def holds_some(equation: core.JaxprEqn) -> bool:
        return any(not algebra.isdisjoint(equations(inner)) for inner in inner_programs(equation))

    return algebra | set(filter(holds_some, equations(jaxpr)))
