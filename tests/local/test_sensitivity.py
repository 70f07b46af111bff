"""Derivatives of a solution, against closed forms and finite differences."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy.optimize import isotonic_regression

import jcopt
from jcopt import Problem, Regularity, refine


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
        result = refine(problem, [-2, 3], budget=budget)
        return result.x[0], result

    def masked(a):
        x, result = solution(a)
        return jnp.where(result.differentiable, x, 0)

    (forward, result), (reverse, _) = (way(solution, has_aux=True)(centre) for way in (jax.jacfwd, jax.grad))
    return forward, reverse, jax.grad(masked)(centre), result.regularity


@pytest.mark.parametrize(
    ("centre", "limits", "curvature", "budget", "expected", "regularity"),
    [
        pytest.param(0.0, [1, 2, -4], 1.0, 9999, [1], Regularity.REGULAR, id="inactive"),
        pytest.param(3.0, [1, 2, -4], 1.0, 9999, [0], Regularity.REGULAR, id="active"),
        pytest.param(1.0, [1, 2, -4], 1.0, 9999, [0, 1], Regularity.REGULAR, id="weakly active"),
        pytest.param(3.0, [1, 1, -4], 1.0, 9999, [0], Regularity.REGULAR, id="dependent constraints"),
        pytest.param(0.0, [1, 2, -4], 0.0, 9999, [np.nan], Regularity.NOT_ISOLATED, id="not isolated"),
        pytest.param(0.0, [1, 2, 3], 1.0, 9999, [np.nan], Regularity.INFEASIBLE, id="infeasible"),
        pytest.param(0.0, [1, 2, -4], 1.0, 9, [np.nan], Regularity.UNCONVERGED, id="unconverged"),
    ],
)
def test_a_derivative_is_nan_just_where_the_result_says_so(centre, limits, curvature, budget, expected, regularity):
    forward, reverse, masked, found = slope(centre, jnp.array(limits, float), curvature, budget)
    assert found == regularity and np.isclose(forward, expected, atol=1e-9, equal_nan=True).any()
    np.testing.assert_allclose([reverse, masked], [forward, np.nan_to_num(forward)], atol=1e-9)


def test_the_regularity_is_known_without_differentiating_and_is_stored(tmp_path):
    def ring(pull):
        return refine(Problem(lambda x, pull: (x @ x - 1) ** 2 + pull * x[0], -2, [2, 2], args=(pull,)), [0.3, 0.4])

    assert jax.vmap(ring)(np.array([0.0, 0.1])).regularity.tolist() == [Regularity.NOT_ISOLATED, Regularity.REGULAR]
    ring(0.0).save(tmp_path / "ring.npz")
    assert jcopt.Result.load(tmp_path / "ring.npz").regularity == Regularity.NOT_ISOLATED
    assert pickle.loads(pickle.dumps(ring(0.1))).differentiable


@pytest.mark.parametrize("wide", [True, False])
def test_vertices_at_which_more_constraints_meet_than_there_are_variables(wide):
    """The apex of a pyramid follows its `height`, and a simplex's vertex its total. A level edge has no one optimum."""
    faces = np.array([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1]])

    def apex(height, cost):
        problem = Problem(lambda x: cost @ x, np.full(3, -2), 2, ineq=lambda x: faces @ x - height)
        return refine(problem, [0.3, -0.2, -1]).x

    def vertex(total, y):
        problem = Problem(lambda w: jnp.sum((w - y) ** 2), np.zeros(3), 1, eq=lambda w: w.sum() - total)
        return refine(problem, jnp.full(3, 1 / 3)).x

    costs = np.array([[0, 0, -1], [0.5, 0, -1], [-1, -1, -2], [-1, 0, -1]])
    with jax.enable_x64(wide):
        slopes = jax.vmap(jax.jacrev(apex), (None, 0))(1.0, costs)
        by_total, by_y = jax.jacrev(vertex, (0, 1))(1.0, np.array([3.0, 0.5, -1.0]))
    np.testing.assert_allclose(slopes[:2], [[0, 0, 1]] * 2, atol=1e-5)
    assert np.isnan(slopes[2:]).all()
    np.testing.assert_allclose(by_y, 0, atol=1e-5)
    assert any(np.allclose(by_total, side, atol=1e-5) for side in np.eye(3)[:2])


RANDOM = np.random.default_rng(0)
FACTOR, ROWS = RANDOM.normal(size=(2, 9, 9))


def nearly_stochastic(p):
    """A quadratic program, with one equality too many."""

    def sums(x):
        return [x.reshape(3, 3).sum(axis) - 1 for axis in (0, 1)]

    def objective(x):
        return jnp.sum((FACTOR @ x) ** 2) / 9 + x @ x / 9 + p @ x

    return Problem(objective, np.zeros(9), 1, ineq=lambda x: ROWS[:3] @ (x - 1 / 3) - jnp.exp(p[:3] / 4), eq=sums)


def in_a_ball(p):
    def objective(x):
        return jax.nn.logsumexp(ROWS @ x + p) + x @ x / 20

    return Problem(objective, np.full(9, -0.3), np.inf, ineq=lambda x: [x @ x - jnp.exp(p[0] / 3), x[0] + x[1] ** 2])


@pytest.mark.parametrize("problem", [nearly_stochastic, in_a_ball])
def test_derivatives_agree_with_solving_again_in_both_precisions(problem):
    def moved(p, direction):
        return jax.jvp(lambda p: refine(problem(p), np.full(9, 1 / 3)).x, (p,), (direction,))

    (data, directions), step, batch = np.random.default_rng(1).normal(size=(2, 200, 9)), 1e-4, jax.jit(jax.vmap(moved))
    above, below = (batch(data + side * step * directions, directions)[0] for side in (1, -1))
    differences = np.asarray(above - below) / (2 * step)
    assert np.abs(differences).max(axis=1).mean() > 0.1
    for wide, tolerance in [(True, 2e-3), (False, 2e-2)]:
        with jax.enable_x64(wide):
            slopes = np.asarray(batch(data, directions)[1])
        assert np.isfinite(slopes).all(axis=1).mean() >= 0.99
        assert (np.abs(slopes - differences).max(axis=1) < tolerance).mean() >= 0.98


def test_nothing_is_left_to_lapack_whose_batches_can_hang():
    def loss(data):
        return jnp.sum(jax.vmap(jax.vmap(lambda p: refine(nearly_stochastic(p), np.zeros(9)).x))(data) ** 2)

    assert "lapack" not in jax.jit(jax.grad(loss)).lower(np.zeros((2, 3, 9))).as_text()


def test_a_function_with_a_rule_of_its_own_to_second_order():
    """softplus(x) - a x is least at logit(a)."""

    def optimum(a):
        return refine(Problem(lambda x: jax.nn.softplus(x[0]) - a * x[0], -9, 9), 0.5).x[0]

    slope, bend = jax.jit(jax.value_and_grad(jax.grad(optimum)))(0.25)
    np.testing.assert_allclose([slope, bend], [4 + 4 / 3, 16 / 9 - 16], rtol=1e-6)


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


def test_a_large_sparse_layer_with_repeated_constraints_and_a_member_left_out():
    """A rising fit pools neighbours, so each value's slope by the data is one over the length of its pool."""
    data = np.linspace(0, 4, 160) + np.random.default_rng(0).normal(size=160) / 5

    def middle(y, rise):
        problem = Problem(lambda x: jnp.sum((x - y) ** 2), np.full(160, -9), 9, ineq=[lambda x: rise - jnp.diff(x)] * 2)
        result = refine(problem, y, "interior-point")
        return jnp.where(result.differentiable, result.x[80], 0), result.regularity

    slopes, found = jax.jit(jax.vmap(jax.grad(middle, has_aux=True), (None, 0)))(data, np.array([0.0, 1.0]))
    fitted = isotonic_regression(data).x
    pool = fitted == fitted[80]
    assert found.tolist() == [Regularity.REGULAR, Regularity.INFEASIBLE] and pool.sum() > 1
    np.testing.assert_allclose(slopes, [pool / pool.sum(), 0 * pool], atol=1e-6)
