"""Solves a KKT system accurately, with the factor of a softened one as the preconditioner.

Softening the constraints lets them be eliminated, and makes dependent ones harmless (Golub and Greif 2003).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.local.linear import dot, matvec, norm, positive_or, vecmat
from jcopt.local.sparse.condensed import Matrix, System
from jcopt.xla import loops
from jcopt.xla.arrays import PyTree
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import put

MOST_STEPS = 16
FACTORED_SOFTNESS, SOLVED_SOFTNESS = 0.55, 0.9  # as powers of the rounding error
CONSTRAINTS_WEIGHT = 100.0


class Factored(NamedTuple):
    matrix: Matrix  # as it is to be solved
    softness: Array  # as it was factored
    weights: Array  # that make the equations comparable
    factor: PyTree  # as its system makes it
    regular: Array  # whether the inertia is that of a minimum


def factor(system: System, matrix: Matrix, least_stiffness: Array | float = 1.0) -> Factored:
    """The softness of `matrix` may be zero. Curvature far below a variable's `least_stiffness` is lost in rounding."""
    eps = jnp.finfo(matrix.diagonal.dtype).eps
    stiffness = jnp.maximum(jnp.abs(system.hessian.diagonal(matrix.hessian)) + matrix.diagonal, least_stiffness)
    # How far each constraint would give under a unit multiplier, if its variables were not coupled.
    give = positive_or(system.jacobian.times(matrix.jacobian**2, 1 / stiffness), 1)
    softness = computed_once(matrix.softness + eps**FACTORED_SOFTNESS * give)
    found, regular = system.factor(matrix._replace(softness=softness))
    weights = lax.rsqrt(jnp.concatenate([stiffness, (give + matrix.softness) / CONSTRAINTS_WEIGHT**2]))
    matrix = matrix._replace(softness=matrix.softness + eps**SOLVED_SOFTNESS * give)
    return Factored(matrix=matrix, softness=softness, weights=computed_once(weights), factor=found, regular=regular)


def times(system: System, matrix: Matrix, vector: Array) -> Array:
    x, y = jnp.split(vector, [len(matrix.diagonal)])
    top = system.hessian.times(matrix.hessian, x) + matrix.diagonal * x
    top += system.jacobian.transposed_times(matrix.jacobian, y)
    if len(matrix.vectors):
        top += vecmat(matrix.signs * matvec(matrix.vectors, x), matrix.vectors)
    return jnp.concatenate([top, system.jacobian.times(matrix.jacobian, x) - matrix.softness * y])


class _Krylov(NamedTuple):
    steps: Array
    solution: Array
    residual: Array
    directions: Array
    images: Array  # orthonormal


def solve(system: System, factored: Factored, right: Array, accuracy: float) -> tuple[Array, Array]:
    """The solution and its relative residual, by generalised conjugate residuals (Eisenstat, Elman and Schultz)."""
    matrix, weights, n = factored.matrix, factored.weights, len(factored.matrix.diagonal)
    softened = matrix._replace(softness=factored.softness)
    size = positive_or(norm(weights * right), 1)

    def step(s: _Krylov) -> _Krylov:
        top, bottom = jnp.split(computed_once(s.residual / weights), [n])
        direction = computed_once(jnp.concatenate(system.solve(softened, factored.factor, top, bottom)))
        image = computed_once(weights * times(system, matrix, direction))

        def orthogonalise(i: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            overlap = dot(s.images[i], pair[1])
            return pair[0] - overlap * s.directions[i], pair[1] - overlap * s.images[i]

        direction, image = loops.fori_loop(np.int32(0), s.steps, orthogonalise, (direction, image))
        length = positive_or(norm(image), 1)
        direction, image = computed_once((direction / length, image / length))
        along = dot(image, s.residual)
        stored = put((s.directions, s.images), s.steps, (direction, image))
        return _Krylov(s.steps + 1, s.solution + along * direction, s.residual - along * image, *stored)

    empty = jnp.zeros((MOST_STEPS, len(right)), right.dtype)
    start = _Krylov(
        steps=jnp.int32(0),
        solution=jnp.zeros_like(right),
        residual=weights * right / size,
        directions=empty,
        images=empty,
    )
    end = loops.while_loop(lambda s: (s.steps < MOST_STEPS) & (norm(s.residual) > accuracy), step, start)
    return size * end.solution, norm(end.residual)
