"""The finite-element models of the ten-bar truss (RC27) and the cantilever plate (RC33)."""

from math import pi

import jax.numpy as jnp
import numpy as np
from jax import Array

_TRUSS_MODULUS, _TRUSS_DENSITY, _NODE_MASS = 6.98e10, 2770, 454
_COLUMNS, _ROWS = 3, 10  # the plate's square elements, numbered down each column


def _assemble(weights: Array, matrices: np.ndarray, freedoms: np.ndarray) -> Array:
    """The sum of each element's matrix times its weight, placed at the element's degrees of freedom."""
    size = freedoms.max() + 1
    terms = weights[:, None, None] * matrices
    return jnp.zeros((size, size), terms.dtype).at[freedoms[:, :, None], freedoms[:, None, :]].add(terms)


def _freedoms(nodes: np.ndarray) -> np.ndarray:
    """For each element, the x and y degrees of freedom of each of its nodes."""
    return np.stack([2 * nodes, 2 * nodes + 1], axis=-1).reshape(len(nodes), -1)


def _bars() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each bar's two nodes, length and direction. Nodes 4 and 5 are on the wall."""
    places = 9.144 * np.array([(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)])
    nodes = np.array([(2, 4), (0, 2), (3, 5), (1, 3), (2, 3), (0, 1), (3, 4), (2, 5), (1, 2), (0, 3)])
    spans = places[nodes[:, 1]] - places[nodes[:, 0]]
    lengths = np.linalg.norm(spans, axis=1)
    return nodes, lengths, spans / lengths[:, None]


def truss_mass(areas: Array) -> Array:
    """The mass of the bars."""
    _, lengths, _ = _bars()
    return _TRUSS_DENSITY * jnp.sum(lengths * areas)


def truss_frequencies(areas: Array) -> Array:
    """The natural frequencies in hertz, lowest first, from K u = omega^2 M u."""
    nodes, lengths, directions = _bars()
    stretch = np.hstack([directions, -directions])
    stiffness = stretch[:, :, None] * stretch[:, None, :]
    inertia = np.kron([[2, 1], [1, 2]], np.eye(2))[None] / 6
    K = _assemble(_TRUSS_MODULUS / lengths * areas, stiffness, _freedoms(nodes))[:8, :8]
    M = _assemble(_TRUSS_DENSITY * lengths * areas, inertia, _freedoms(nodes))[:8, :8] + _NODE_MASS * np.eye(8)
    L = jnp.linalg.cholesky(M)
    return jnp.sqrt(jnp.linalg.eigvalsh(jnp.linalg.solve(L, jnp.linalg.solve(L, K).T))) / (2 * pi)


def _square_stiffness() -> np.ndarray:
    """The stiffness of a bilinear unit square in plane stress."""
    E, nu = 2.06e8, 0.3
    k = (np.array([12, 3, -6, -3, -6, -3, 0, 3]) + nu * np.array([-4, 3, -2, 9, 2, -3, 4, -9])) / 24
    pattern = ["01234567", "10765432", "27056341", "36507214", "45670123", "54321076", "63412705", "72143650"]
    return E / (1 - nu**2) * k[[[int(digit) for digit in row] for row in pattern]]


def plate_energies(stiffnesses: Array) -> Array:
    """Each element's u' k u at unit stiffness, with one long edge clamped and a load on a far corner."""
    column, row = np.divmod(np.arange(_COLUMNS * _ROWS), _ROWS)
    left = (_ROWS + 1) * column + row
    right = left + _ROWS + 1
    freedoms = _freedoms(np.stack([left, right, right + 1, left + 1], axis=1))
    clamped, k = 2 * (_ROWS + 1), _square_stiffness()[None]
    K = _assemble(stiffnesses, k, freedoms)[clamped:, clamped:]
    load = jnp.zeros(len(K), K.dtype).at[-1].set(-1e4)
    u = jnp.pad(jnp.linalg.solve(K, load), (clamped, 0))[freedoms]
    return jnp.sum(u[:, :, None] * k * u[:, None, :], axis=(1, 2))


def plate_filter() -> np.ndarray:
    """Weights that average over the elements within 1.5 of each; a column for each element."""
    column, row = np.divmod(np.arange(_COLUMNS * _ROWS), _ROWS)
    weights = np.maximum(0, 1.5 - np.hypot(column[:, None] - column, row[:, None] - row))
    return weights / weights.sum(axis=0)
