"""The equations J'J d = -J'r of a fit by squares, for a few variables."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.local.linear import dot, matvec
from jcopt.modelling.tracing.formula import Formula
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import take

MOST_UNROLLED = 8
T = TypeVar("T")
Function = Callable[[Array], Array]


class Normal(NamedTuple):
    matrix: Array  # whatever the equations keep of J
    diagonal: Array  # of J'J
    gradient: Array  # J'r
    f: Array


class Equations(Protocol):
    def at(self, residuals: Function, x: Array) -> Normal: ...

    def solve(self, normal: Normal, free: Array, damping: Array) -> tuple[Array, Array]:
        """The step of the `free` variables with `damping` added to the diagonal, and the pivot of each."""

    def curvature(self, normal: Normal, step: Array) -> Array:
        """|J step|^2."""


class DenseEquations(NamedTuple):
    formula: Formula

    def rows(self, residuals: Function, x: Array) -> Array:
        """The slopes along each variable, and then the residuals, from one pass."""
        values = residuals(x)
        slopes = self.formula.jacobian(self.formula.mode(len(values)), residuals, x)
        return computed_once(jnp.concatenate([defined(slopes), values[None]]))

    def at(self, residuals: Function, x: Array) -> Normal:
        rows, n = self.rows(residuals, x), len(x)
        products = computed_once(jnp.sum(rows[:, None] * rows[None], axis=2))
        matrix = products[:n, :n]
        diagonal = jnp.where(np.eye(n, dtype=bool), matrix, 0).sum(axis=1)
        return Normal(matrix=matrix, diagonal=diagonal, gradient=products[n, :n], f=products[n, n])

    def solve(self, normal: Normal, free: Array, damping: Array) -> tuple[Array, Array]:
        """By Gauss-Jordan elimination, which leaves the pivots on the diagonal."""
        n = len(free)
        index, identity = jnp.arange(n, dtype=np.int32), np.eye(n, dtype=bool)
        matrix = jnp.where(free[:, None] & free[None], normal.matrix, 0)
        matrix += jnp.where(identity, jnp.where(free, damping, 1)[None], 0)

        def eliminate(k: Array | int, rows: Array) -> Array:
            row, column = take(rows, k), take(rows.T, k)
            factors = computed_once(jnp.where(index == k, 0, column / take(row, k)))
            return computed_once(rows - factors[:, None] * row[None])

        right = jnp.where(free, -normal.gradient, 0)
        rows = for_each(n, eliminate, computed_once(jnp.concatenate([matrix, right[:, None]], axis=1)))
        pivots = computed_once(jnp.where(identity, rows[:, :n], 0).sum(axis=1))
        return computed_once(rows[:, n] / pivots), pivots

    def curvature(self, normal: Normal, step: Array) -> Array:
        return dot(step, matvec(normal.matrix, step))


def defined(slopes: Array) -> Array:
    """JAX gives NaN for 0 times inf, as in the slope of (t / a)**b at t = 0, where the residual does not move."""
    return jnp.where(jnp.isnan(slopes), 0, slopes)


def for_each(count: int, body: Callable[[Array | int, T], T], state: T) -> T:
    """A short loop is written out, so that its indices are constants."""
    if count > MOST_UNROLLED:
        return loops.fori_loop(np.int32(0), np.int32(count), body, state)
    for k in range(count):
        state = body(k, state)
    return state
