"""The QP solver, against SciPy's HiGHS for feasibility and its NNLS for the optimum."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog, nnls

from jcopt.local.qp.active_set import solve_qp

pytestmark = pytest.mark.optimised
KINDS = ["plain", "equalities", "duplicates", "zero rows", "degenerate vertex", "more equalities", "random limits"]
SHAPES = [(2, 9), (6, 8), (12, 30)]
COUNT = 420


def random_program(rng, n, m, kind):
    """min g.d + d.B.d / 2 with lower <= A d <= upper, as (g, Z, A, lower, upper) with Z Z' the inverse of B."""
    factor = np.linalg.qr(rng.normal(size=(n, n)))[0] * 10.0 ** rng.uniform(-1.5, 1.5, n)
    rows, point = rng.normal(size=(m, n)), rng.normal(size=n)
    if kind == "duplicates":
        rows[m // 2 :] = rows[rng.integers(0, m // 2, m - m // 2)] * rng.choice([-2, 1, 3], (m - m // 2, 1))
    if kind == "zero rows":
        rows[rng.random(m) < 0.3] = 0
    slack = rng.exponential(size=(2, m)) * (kind != "degenerate vertex")
    lower, upper = np.where(rng.random(m) < 0.5, -np.inf, rows @ point - slack[0] - 0.1), rows @ point + slack[1]
    equalities = {"equalities": n // 2, "duplicates": n // 2 + 1, "more equalities": n + 2}.get(kind, 0)
    lower[:equalities] = upper[:equalities] = (rows @ point)[:equalities]
    if kind == "random limits" or (kind != "degenerate vertex" and rng.random() < 0.25):
        shift = rng.normal(size=m) * 2
        lower, upper = lower + shift, upper + shift
    scales = 10.0 ** rng.uniform(-4, 4, m)
    return 10 * rng.normal(size=n), factor, rows * scales[:, None], lower * scales, upper * scales


def one_sided(rows, lower, upper):
    """Unit rows G and limits h with G y <= h."""
    lengths = np.where(rows.any(axis=1), np.linalg.norm(rows, axis=1), 1)
    matrix, limits = np.vstack([rows, -rows]) / np.tile(lengths, 2)[:, None], np.r_[upper, -lower] / np.tile(lengths, 2)
    return matrix[np.isfinite(limits)], limits[np.isfinite(limits)]


def least_distance(gradient, matrix, limits):
    """Lawson and Hanson's reduction of a least-distance problem to NNLS."""
    room = limits + matrix @ gradient + 1e-10
    scale = max(1, np.abs(gradient).max())
    system, goal = np.vstack([-matrix.T, -room / scale]), np.eye(len(gradient) + 1)[-1]
    residual = system @ nnls(system, goal, maxiter=10_000)[0] - goal
    return -scale * residual[:-1] / residual[-1] - gradient


@pytest.mark.parametrize("shape", SHAPES)
def test_agrees_with_independent_solvers_on_random_programs(shape):
    rng, solve, infeasible = np.random.default_rng(shape), jax.jit(solve_qp), 0
    for case in range(COUNT):
        gradient, factor, rows, lower, upper = random_program(rng, *shape, KINDS[case % len(KINDS)])
        gradient, rows = gradient @ factor, rows @ factor
        solution = solve(gradient, rows, lower, upper, np.full(shape[1], np.inf), rng.random(shape[1]) < 0.3)
        matrix, limits = one_sided(rows, lower, upper)
        feasible = linprog(np.zeros(shape[0]), matrix, limits, bounds=(None, None)).status == 0
        assert solution.solved == feasible, case
        infeasible += not feasible
        if feasible:
            y, size = np.asarray(solution.y), 1 + np.abs(gradient).max() + np.abs(solution.y).max()
            np.testing.assert_allclose(y, least_distance(gradient, matrix, limits), atol=1e-6 * size, err_msg=str(case))
            assert (matrix @ y - limits).max() <= 1e-10 * size
            np.testing.assert_allclose(y + gradient + solution.multipliers @ rows, 0, atol=1e-7 * size)
    assert 40 < infeasible < COUNT / 2


def test_elastic_rows_meet_the_conditions_of_optimality():
    rng, n, m = np.random.default_rng(0), 5, 9
    programs = [random_program(rng, n, m, "random limits") for _ in range(200)]
    gradients, _, rows, lower, upper = map(np.stack, zip(*programs, strict=True))
    lengths = np.linalg.norm(rows, axis=2)
    rows, lower, upper, weights = (
        rows / lengths[..., None],
        lower / lengths,
        upper / lengths,
        rng.uniform(1, 30, (200, m)),
    )
    solutions = jax.jit(jax.vmap(solve_qp))(gradients, rows, lower, upper, weights)
    assert solutions.solved.all() and solutions.relaxed.any(axis=1).mean() > 0.5
    for i, y in enumerate(np.asarray(solutions.y)):
        # y is optimal if multipliers within the ranges that its rows allow cancel the gradient.
        values, tolerance = rows[i] @ y, 1e-9
        least = np.where(values > upper[i] + tolerance, 1, np.where(values < lower[i] + tolerance, -1, 0)) * weights[i]
        most = np.where(values < lower[i] - tolerance, -1, np.where(values > upper[i] - tolerance, 1, 0)) * weights[i]
        multipliers = np.asarray(solutions.multipliers[i])
        assert (least - tolerance <= multipliers).all() and (multipliers <= most + tolerance).all()
        np.testing.assert_allclose(y + gradients[i] + multipliers @ rows[i], 0, atol=1e-9)
