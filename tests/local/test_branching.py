"""Branch and bound against enumeration."""

import itertools

import jax
import numpy as np
import pytest

from jcopt.local.qp import active_set as qp
from jcopt.local.qp.branching import solve_on_grid

N, M = 5, 3


@jax.jit
def solve(gradient, normals, lower, upper, grid):
    free, identity = np.full(N, np.inf), np.eye(N)
    join = jax.numpy.concatenate
    rows, _ = qp.unit_rows(
        join([normals, identity, identity]),
        join([lower, -2 * grid, -free]),
        join([upper, 2 * grid, free]),
        join([np.full(M, 1e4), free, free]),
    )
    return solve_on_grid(jax.random.PRNGKey(0), gradient, rows, grid, np.int32(1000))[0]


@pytest.mark.parametrize("seed", range(20))
def test_it_finds_the_optimum_of_a_random_program_on_a_grid(seed):
    rng = np.random.default_rng(seed)
    gradient, grid = rng.normal(0, 2, N), rng.uniform(0.3, 2, N)
    normals = rng.integers(-3, 4, (M, N)) / grid
    upper = normals @ (rng.integers(-2, 3, N) * grid) + [0, 0.5, 1.5]
    lower = np.array([upper[0], -np.inf, upper[2] - 3])
    points = np.array(list(itertools.product(range(-2, 3), repeat=N))) * grid
    values = points @ normals.T
    points = points[((values >= lower - 1e-9) & (values <= upper + 1e-9)).all(axis=1)]
    expected = points[np.argmin(points @ gradient + (points**2).sum(axis=1) / 2)]
    np.testing.assert_allclose(solve(gradient, normals, lower, upper, grid), expected, atol=1e-6)
