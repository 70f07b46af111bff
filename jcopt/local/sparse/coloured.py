"""Sparse derivatives from a few passes of automatic differentiation, one for each colour."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jcopt.local.sparse.colouring import colour
from jcopt.local.sparse.detection.patterns import Function, hessian_product
from jcopt.local.sparse.matrices import Dense, Layout, Sparse
from jcopt.local.sparse.sums import pick, pick_or_zero
from jcopt.modelling.tracing.formula import Formula

REVERSE_COST = 2.0  # of a reverse pass, in forward ones


def _passes(formula: Formula, one: Callable[[Array], Array], colours: np.ndarray, count: int, like: Array) -> Array:
    """The results of `one` for the indicator of each colour, end to end."""
    if not count:
        return jnp.zeros(0, like.dtype)

    def coloured(number: Array) -> Array:
        return one((colours.astype(np.int32) == number).astype(like.dtype))

    # Without the barrier XLA would work out the passes of a linear function while it compiles, very slowly.
    numbers = lax.optimization_barrier(jnp.arange(count, dtype=np.int32))
    return formula.over_rows(coloured, tangents=formula.vectorises)(numbers).ravel()


def _numbered(chosen: np.ndarray, size: int) -> np.ndarray:
    numbers = np.full(size, -1)
    numbers[chosen] = np.arange(len(chosen))
    return numbers


class ColouredJacobian:
    """Short rows come from forward passes. Long ones, as f's usually is, come from a reverse pass each."""

    def __init__(self, formula: Formula, pattern: sparse.csr_array) -> None:
        (m, n), layout, self._formula = pattern.shape, Sparse(pattern), formula
        if formula.supports("forward"):
            self._forward, self._forward_count, apart = colour(
                pattern, REVERSE_COST if formula.supports("reverse") else np.inf
            )
            self._reverse = _numbered(apart, m)
            self._reverse_count = len(apart)
        else:
            self._reverse, self._reverse_count, _ = colour(pattern.T.tocsr(), np.inf)
            self._forward, self._forward_count = np.full(n, -1), 0
        by_row = self._forward_count * m + self._reverse[layout.rows] * n + layout.columns
        places = np.where(self._reverse[layout.rows] >= 0, by_row, self._forward[layout.columns] * m + layout.rows)
        self.passes = self._forward_count + self._reverse_count
        self.size = self._forward_count * m + self._reverse_count * n
        self._gradient = np.full(n, self.size)
        self._rest = places[layout.rows > 0]
        self._gradient[layout.columns[layout.rows == 0]] = places[layout.rows == 0]

    def __call__(self, function: Function, x: Array) -> tuple[Array, Array]:
        """f's gradient, and the entries of the constraints' Jacobian."""
        formula = self._formula
        pushed = _passes(formula, lambda dx: jax.jvp(function, (x,), (dx,))[1], self._forward, self._forward_count, x)
        pulled = _passes(formula, lambda dy: jax.vjp(function, x)[1](dy)[0], self._reverse, self._reverse_count, x)
        found = jnp.concatenate([pushed, pulled])
        return pick_or_zero(found, self._gradient), pick(found, self._rest)


class ColouredHessian:
    """By symmetry, a long row is read from its column, which gets a colour to itself."""

    def __init__(self, formula: Formula, layout: Layout) -> None:
        self._formula, self._places, n = formula, None, layout.shape[0]
        if isinstance(layout, Dense):
            self._colours, self.passes = np.arange(n), n
            return
        colours, count, apart = colour(layout.pattern, 1.0)
        own = _numbered(apart, n)
        self._colours = np.where(own >= 0, count + own, colours)
        self.passes = count + len(apart)
        mirrored = own[layout.rows] >= 0
        rows, columns = np.where(mirrored, [layout.columns, layout.rows], [layout.rows, layout.columns])
        self._places = self._colours[columns] * n + rows

    def __call__(self, function: Function, x: Array, weights: Array) -> Array:
        """The entries of the Hessian of the weighted sum of the functions."""
        found = _passes(
            self._formula, lambda dx: hessian_product(function, x, weights, dx), self._colours, self.passes, x
        )
        return found.reshape(len(x), len(x)) if self._places is None else pick(found, self._places)
