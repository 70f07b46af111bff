"""The normal equations of a fit in which each residual reads few variables, such as many curves with a few in common.

The Jacobian takes one pass for each colour, and J'J is factored as a band with a border.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from scipy import sparse

from jcopt.local.linear import dot
from jcopt.local.marquardt.equations import Function, Normal, defined
from jcopt.local.sparse.coloured import ColouredJacobian
from jcopt.local.sparse.condensed import Matrix, System
from jcopt.local.sparse.detection.patterns import jacobian_pattern
from jcopt.local.sparse.matrices import Sparse
from jcopt.local.sparse.structure import Structure, is_dense, system_for
from jcopt.local.sparse.sums import pick
from jcopt.modelling.tracing.formula import Formula
from jcopt.xla.arrays import PyTree
from jcopt.xla.barrier import computed_once
from jcopt.xla.inlining import as_usual

LEAST_DAMPING = 64  # rounding errors of the diagonal: a pivot here is what is left of a long sum


class SparseEquations(NamedTuple):
    layout: Sparse
    jacobian: ColouredJacobian
    system: System

    def at(self, residuals: Function, x: Array) -> Normal:
        values = computed_once(residuals(x))
        entries = computed_once(defined(self.jacobian(lambda x: jnp.pad(residuals(x), (1, 0)), x)[1]))
        return Normal(
            matrix=entries,
            diagonal=self.layout.transposed_times(entries**2, jnp.ones_like(values)),
            gradient=self.layout.transposed_times(entries, values),
            f=dot(values, values),
        )

    def solve(self, normal: Normal, free: Array, damping: Array) -> tuple[Array, Array]:
        """The diagonal stands in for the pivots, which come in the factor's own order."""
        (m, n), dtype = self.layout.shape, damping.dtype
        matrix = Matrix(
            hessian=jnp.zeros(0, dtype),
            diagonal=jnp.where(free, damping + LEAST_DAMPING * jnp.finfo(dtype).eps * normal.diagonal, 1),
            jacobian=computed_once(normal.matrix * pick(free.astype(dtype), self.layout.columns)),
            softness=jnp.ones(m, dtype),
            vectors=jnp.zeros((0, n), dtype),
            signs=jnp.zeros(0, dtype),
        )
        factor: PyTree = self.system.factor(matrix)[0]
        step, _ = self.system.solve(matrix, factor, jnp.where(free, -normal.gradient, 0), jnp.zeros(m, dtype))
        return step, normal.diagonal

    def curvature(self, normal: Normal, step: Array) -> Array:
        change = self.layout.times(normal.matrix, step)
        return dot(change, change)


@functools.lru_cache(maxsize=16)
@as_usual
def sparse_equations(formula: Formula, n: int) -> SparseEquations | None:
    """None if the residuals' Jacobian is not known to be sparse, or if its factor would not fit in memory."""
    jaxpr = formula.jaxpr.replace(outvars=formula.jaxpr.outvars[1:])
    residuals = dataclasses.replace(formula, jaxpr=jaxpr, digest=f"residuals of {formula.digest}", _derivatives={})
    pattern = jacobian_pattern(residuals, automatic=True)
    if pattern is None or not pattern.nnz or is_dense(pattern):
        return None
    # The colouring takes its first row for f's, which is not wanted here.
    coloured = ColouredJacobian(residuals, sparse.vstack([sparse.csr_array((1, n), dtype=bool), pattern], "csr"))
    layout = Sparse(pattern)
    system = system_for(Sparse(sparse.csr_array((n, n), dtype=bool)), layout)
    return SparseEquations(layout, coloured, system) if Structure(system, coloured, None).fits else None
