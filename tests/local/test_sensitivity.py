"""Derivatives of a solution, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import jcopt
from jcopt import Problem, refine


def on_a_line(a):
    return Problem(lambda x, a: x @ x, [-5, -5], 5, eq=lambda x, a: x[0] + x[1] - a, args=(a,))


def test_solve_on_a_line():
    def solution(a):
        result = jcopt.solve(on_a_line(a), "hybrid", jax.random.key(0), budget=500)
        return jnp.append(result.x, result.fun)

    for differentiate in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(differentiate(solution)(3.0), [0.5, 0.5, 3], atol=1e-5)


def test_refine_on_a_line_to_second_order_and_through_a_closure():
    def value(a):
        return refine(Problem(lambda x: x @ x, [-5, -5], 5, eq=lambda x: x[0] + x[1] - a), [0, 0]).fun

    np.testing.assert_allclose(jax.vmap(jax.grad(value))(jnp.array([1.0, 2.0])), [1, 2], atol=1e-5)
    assert jax.grad(jax.grad(value))(1.0) == pytest.approx(1, abs=1e-5)


def design(p):
    """At p = 1 a curved inequality, an equality and an upper bound are active, and one variable is an integer."""
    problem = Problem(
        lambda x, p: (
            jnp.sum((x - jnp.array([3 * p[0], 2, 1, 5, 0.4])) ** 2) + p[1] * x[0] * x[2] / 2 + jnp.exp(x[1] * x[4] / 9)
        ),
        -9,
        jnp.array([9, 9, 9, p[4], 9]),
        ineq=lambda x, p: [x[0] ** 2 + x[1] ** 2 + x[3] - 4 * p[2], x[2] - 8],
        eq=lambda x, p: x[1] + jnp.sin(x[2]) - p[3] * 1.5,
        steps=[0, 0, 0, 0, 1],
        args=(p,),
    )
    result = refine(problem, [1, 1, 0.5, 0, 2])
    return jnp.append(result.x, result.fun)


def test_active_inequalities_and_bounds_match_finite_differences():
    p, step, compiled = jnp.ones(5), 1e-3, jax.jit(design)
    differences = np.stack(
        [(compiled(p + move) - compiled(p - move)) / (2 * step) for move in step * np.eye(5)], axis=1
    )
    assert compiled(p)[3] == 1 and np.abs(differences).max(axis=0).min() > 0.01
    for differentiate in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(differentiate(design)(p), differences, atol=1e-5)


@jax.jit
def slope(centre, limits, curvature, budget):
    def solution(a):
        problem = Problem(
            lambda x, a: (x[0] - a) ** 2 + curvature * (x[1] - 1) ** 4 + curvature * x[1] ** 2,
            -5,
            [5, 5],
            ineq=lambda x, a: jnp.array([x[0] - limits[0], x[0] - limits[1], limits[2] - x[0]]),
            args=(a,),
        )
        return refine(problem, [-2, 3], budget=budget).x[0]

    return jax.jacfwd(solution)(centre), jax.grad(solution)(centre)


@pytest.mark.parametrize(
    ("centre", "limits", "curvature", "budget", "expected"),
    [
        pytest.param(0.0, [1, 2, -4], 1.0, 9999, 1, id="inactive"),
        pytest.param(3.0, [1, 2, -4], 1.0, 9999, 0, id="active"),
        pytest.param(1.0, [1, 2, -4], 1.0, 9999, np.nan, id="weakly active"),
        pytest.param(3.0, [1, 1, -4], 1.0, 9999, np.nan, id="dependent constraints"),
        pytest.param(0.0, [1, 2, -4], 0.0, 9999, np.nan, id="not isolated"),
        pytest.param(0.0, [1, 2, 3], 1.0, 9999, np.nan, id="infeasible"),
        pytest.param(0.0, [1, 2, -4], 1.0, 9, np.nan, id="unconverged"),
    ],
)
def test_a_derivative_that_does_not_exist_is_nan(centre, limits, curvature, budget, expected):
    np.testing.assert_allclose(slope(centre, jnp.array(limits, float), curvature, budget), expected, atol=1e-9)


def test_a_black_box_is_refused():
    def value(a):
        return refine(Problem(lambda x, a: (x[0] - a) ** 2, -5, 5, args=(a,), black_box=True), 0).fun

    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(value)(1.0)


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_a_solution_of_a_function_with_only_a_reverse_mode(differentiate):
    """The rate at which a decay ends at `level` is -log(level); the constraint holds the second variable at it."""

    def optimum(level):
        def end(x):
            return odeint(lambda y, t, k: -k * y, 1.0, jnp.array([0.0, 1.0]), x[0])[1]

        problem = Problem(lambda x: (end(x) - level) ** 2 + x[1], 0, [3, 3], ineq=lambda x: level - x[1])
        return refine(problem, [1.0, 1.0]).x

    with jax.numpy_rank_promotion("allow"):
        np.testing.assert_allclose(differentiate(optimum)(0.5), [-2, 1], rtol=1e-4)


def test_a_regular_solution_has_derivatives_however_near_zero_a_variable_lies_and_however_large_f_is():
    """The optimum is x = centre, so its derivative is the identity."""

    def solution(centre, offset):
        def objective(x):
            return offset + jnp.sum(np.array([1e-4, 1, 1]) * jnp.cosh(x - centre)) + (x[1] - centre[1]) ** 4

        return refine(Problem(objective, -4, [4] * 3), jnp.ones(3)).x

    centres = np.random.default_rng(0).uniform(-1, 1, (40, 3)) * np.logspace(-8, 0, 40)[:, None]
    slopes = jax.lax.map(lambda given: jax.jacfwd(solution)(*given), (centres, np.tile([0.0, 1e3], 20)))
    np.testing.assert_allclose(slopes, np.tile(np.eye(3), (40, 1, 1)), atol=1e-6)
