"""The finite-element models of the ten-bar truss (RC27) and the cantilever plate (RC33)."""

from math import pi

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .small_matrices import eigenvalues, product, solve

_TRUSS_MODULUS, _TRUSS_DENSITY, _NODE_MASS = 6.98e10, 2770, 454
_COLUMNS, _ROWS = 3, 10  # the plate's square elements, numbered down each column


def _placed(matrices: np.ndarray, freedoms: np.ndarray) -> np.ndarray:
    """Each element's matrix, widened to all the degrees of freedom."""
    selection = np.eye(freedoms.max() + 1)[freedoms]
    return selection.transpose(0, 2, 1) @ matrices @ selection


def _assemble(weights: Array, matrices: np.ndarray) -> Array:
    return jnp.sum(weights[:, None, None] * matrices, axis=0)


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
    stiffness = _placed(stretch[:, :, None] * stretch[:, None, :], _freedoms(nodes))[:, :8, :8]
    inertia = _placed(np.kron([[2, 1], [1, 2]], np.eye(2)) / 6, _freedoms(nodes))[:, :8, :8]
    K = _assemble(areas * (_TRUSS_MODULUS / lengths), stiffness)
    M = _assemble(areas * (_TRUSS_DENSITY * lengths), inertia) + _NODE_MASS * np.eye(8)
    return jnp.sqrt(eigenvalues(K, M)) / (2 * pi)


def _square_stiffness() -> np.ndarray:
    """The stiffness of a bilinear unit square in plane stress."""
    E, nu = 2.06e8, 0.3
    k = (np.array([12, 3, -6, -3, -6, -3, 0, 3]) + nu * np.array([-4, 3, -2, 9, 2, -3, 4, -9])) / 24
    pattern = ["01234567", "10765432", "27056341", "36507214", "45670123", "54321076", "63412705", "72143650"]
    return E / (1 - nu**2) * k[[[int(digit) for digit in row] for row in pattern]]


def plate_energies(stiffnesses: Array) -> Array:
    """Each element's u' k u at unit stiffness, with one long edge clamped and a load on a far corner."""
    # A row of elements lies between two lines of four nodes, of which the first is clamped.
    k, left = _square_stiffness(), np.arange(_COLUMNS)
    freedoms = _freedoms(np.stack([left, left + 1, left + _COLUMNS + 2, left + _COLUMNS + 1], axis=1))
    free = np.delete(np.arange(4 * (_COLUMNS + 1)).reshape(2, -1), [0, 1], axis=1).ravel()
    row_matrices = _placed(k, freedoms)[:, free][:, :, free]

    lines = jnp.pad(_line_displacements(stiffnesses.reshape(_COLUMNS, _ROWS).T, row_matrices), ((0, 0), (2, 0)))
    u = jnp.hstack([lines[:-1], lines[1:]])[:, freedoms]
    return jnp.sum(u[..., :, None] * k[None, None] * u[..., None, :], axis=(2, 3)).T.ravel()


def _line_displacements(stiffnesses: Array, row_matrices: np.ndarray) -> Array:
    """Solve K u = load by static condensation: fold each line of nodes into the next, then go back."""
    n = 2 * _COLUMNS

    def condense(above: Array, row: Array) -> tuple[Array, Array]:
        K = _assemble(row, row_matrices)
        transfer = -solve(above + K[:n, :n], K[:n, n:])
        return K[n:, n:] + product(K[n:, :n], transfer), transfer

    def recover(below: Array, transfer: Array) -> tuple[Array, Array]:
        line = product(transfer, below)
        return line, line

    whole, transfers = lax.scan(condense, jnp.zeros((n, n), stiffnesses.dtype), stiffnesses)
    last = solve(whole, -1e4 * jnp.eye(n, dtype=whole.dtype)[:, -1:])
    _, others = lax.scan(recover, last, transfers, reverse=True)
    return jnp.vstack([others[..., 0], last.T])


def plate_filter() -> np.ndarray:
    """Weights that average over the elements within 1.5 of each; a column for each element."""
    column, row = np.divmod(np.arange(_COLUMNS * _ROWS), _ROWS)
    weights = np.maximum(0, 1.5 - np.hypot(column[:, None] - column, row[:, None] - row))
    return weights / weights.sum(axis=0)
