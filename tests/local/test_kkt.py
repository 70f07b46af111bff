"""The structured factorisations, against NumPy's dense solves and eigenvalues."""

import jax
import numpy as np
import pytest
from scipy import sparse

from jcopt.local.sparse import kkt
from jcopt.local.sparse.condensed import BandedSystem, DenseSystem, Matrix
from jcopt.local.sparse.matrices import Dense, Sparse
from jcopt.local.sparse.ordering import best_ordering
from jcopt.local.sparse.sums import Sums


def shuffled_band(n, width, bordered):
    """A Hessian and a Jacobian whose band is hidden; with a full column and two full rows if `bordered`."""
    rng = np.random.default_rng(n)
    hessian = np.triu(np.tril(rng.normal(size=(n, n)), width))
    jacobian = np.triu(np.tril(rng.normal(size=(n, n)), width))[::3]
    if bordered:
        hessian[0], jacobian[:2] = rng.normal(size=n) / 10, rng.normal(size=(2, n))
    order = rng.permutation(n)
    return (hessian + hessian.T)[order][:, order], jacobian[:, order]


@pytest.mark.parametrize(
    ("kind", "n", "width", "bordered", "rank"),
    [
        ("band", 90, 3, False, 0),
        ("band", 90, 3, True, 2),
        ("band", 200, 30, False, 2),
        ("pairs", 40, 2, False, 0),
        ("dense", 140, 9, True, 2),
    ],
)
def test_solves_and_inertia(kind, n, width, bordered, rank):
    hessian, jacobian = shuffled_band(n, width, bordered)
    layouts = [Dense(*a.shape) if kind == "dense" else Sparse(sparse.csr_array(a != 0)) for a in (hessian, jacobian)]
    system = DenseSystem(*layouts)
    if kind == "band":
        ordering = best_ordering(*layouts)
        system = BandedSystem(*layouts, ordering)
        assert ordering.width <= 2 * width and (len(ordering.border), len(ordering.long_rows)) == (
            bordered,
            2 * bordered,
        )
    rng, m = np.random.default_rng(1), len(jacobian)
    softness, right = rng.random(m) * (np.arange(m) % 2), rng.normal(size=n + m)
    vectors, signs = rng.normal(size=(rank, n)) / 3, np.array([1.0, -1])[:rank]

    @jax.jit
    def solve(shift):
        entries = [layout.from_dense(a) for layout, a in zip(layouts, (hessian, jacobian), strict=True)]
        factored = kkt.factor(system, Matrix(entries[0], shift + np.zeros(n), entries[1], softness, vectors, signs))
        return factored.regular, kkt.solve(system, factored, right, 1e-12)[0]

    regular = []
    for shift in (0.0, 2.0, 4.0, 8.0, 40.0):
        top = hessian + shift * np.eye(n) + vectors.T @ np.diag(signs) @ vectors
        whole = np.block([[top, jacobian.T], [jacobian, -np.diag(softness)]])
        regular.append((np.linalg.eigvalsh(whole) < 0).sum() == m)
        found, solution = solve(shift)
        assert found == regular[-1]
        if found:
            np.testing.assert_allclose(solution, np.linalg.solve(whole, right), rtol=1e-6, atol=1e-7)
    assert regular[-1] and not regular[0]


@pytest.mark.parametrize("groups", [[], [2, 0, 2], [5] * 300 + list(range(9)) + [3] * 20])
def test_sums_by_group(groups):
    groups, terms = np.array(groups, int), np.random.default_rng(0).normal(size=len(groups))
    np.testing.assert_allclose(jax.jit(Sums(groups, 40))(terms), np.bincount(groups, terms, 40), atol=1e-12)
