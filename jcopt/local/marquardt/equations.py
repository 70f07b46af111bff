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
from jcopt.xla.execution import by_execution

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

    def linearised(self, residuals: Function, x: Array) -> tuple[Array, Array]:
        """Their slopes, with a row for each variable, and their values. XLA finds both in one pass."""
        values = residuals(x)
        return computed_once((defined(self.formula.jacobian(self.formula.mode(len(values)), residuals, x)), values))

    def at(self, residuals: Function, x: Array) -> Normal:
        slopes, values = self.linearised(residuals, x)
        matrix = _gram(slopes)
        diagonal = jnp.where(np.eye(len(x), dtype=bool), matrix, 0).sum(axis=1)
        return Normal(matrix=matrix, diagonal=diagonal, gradient=matvec(slopes, values), f=dot(values, values))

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


def _gram(rows: Array) -> Array:
    """Each row times each. A core is quickest with a sum for each pair of a few."""

    def at_once() -> Array:
        return jnp.sum(rows[:, None] * rows[None], axis=2)

    def by_pairs() -> Array:
        sums = {(i, j): dot(rows[i], rows[j]) for i in range(n) for j in range(i + 1)}
        return jnp.stack([sums[max(i, j), min(i, j)] for i in range(n) for j in range(n)]).reshape(n, n)

    n = len(rows)
    in_turn = by_pairs if n <= MOST_UNROLLED else at_once
    return computed_once(by_execution(in_turn=in_turn, lock_step=at_once, teams=at_once))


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
