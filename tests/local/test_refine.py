"""The refiners on problems from outside the suites: badly scaled, degenerate, undefined in places, and large."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import brentq, minimize_scalar

import jcopt
from jcopt import SQP, Problem, ProjectedGradient, Status, minimize, problems, refine
from jcopt.local.sqp.bfgs import update_factor

INF = np.inf


def hs71(scale=(1.0, 1.0, 1.0), units=(1.0,) * 4):
    """Problem 71 of Hock and Schittkowski, with factors on its functions and units on its variables."""
    units = np.array(units)
    return Problem(
        lambda x, s, u: s[0] * (x[0] / u[0] * x[3] / u[3] * jnp.sum(x[:3] / u[:3]) + x[2] / u[2]),
        units,
        5 * units,
        ineq=lambda x, s, u: s[1] * (25 - jnp.prod(x / u)),
        eq=lambda x, s, u: s[2] * (jnp.sum((x / u) ** 2) - 40),
        args=(np.array(scale), units),
        eq_tol=1e-9 * scale[2],
        ineq_tol=0,
    )


HS71_X, HS71_MULTIPLIERS = [1, 4.74299963, 3.82114998, 1.37940829], [0.55229366, 0.16146857]


@pytest.mark.parametrize("derivatives", ["auto", "finite"])
@pytest.mark.parametrize("scale", [(1, 1, 1), (1e12, 1e-12, 1e6), (1e-12, 1e9, 1e-12)])
@pytest.mark.parametrize("units", [(1, 1, 1, 1), (1e-8, 1e6, 1, 1e-3)])
def test_sqp_is_indifferent_to_scale(derivatives, scale, units):
    scale, units = np.array(scale, float), np.array(units, float)
    result = refine(hs71(scale, units), units * [1, 5, 5, 1], SQP(derivatives))
    assert result.status == Status.CONVERGED and result.feasible and result.kkt_residual < 1e-6
    np.testing.assert_allclose(result.x / units, HS71_X, atol=1e-6)
    np.testing.assert_allclose(result.multipliers * scale[1:] / scale[0], HS71_MULTIPLIERS, atol=1e-5)
    assert result.evaluations < 100


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


HARD = {
    "no bounds": (Problem(rosenbrock, -INF, [INF, INF]), [-1.2, 1], [1, 1], 1e-6),
    "Maratos effect": (
        Problem(lambda x: 2 * (x @ x - 1) - x[0], -INF, [INF] * 2, eq=lambda x: x @ x - 1),
        [np.cos(1), np.sin(1)],
        [1, 0],
        1e-5,
    ),
    "Waechter and Biegler's inconsistent linearisation": (
        Problem(lambda x: x[0], [-INF, 0, 0], INF, eq=lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5]),
        [-2, 1, 1],
        [1, 0, 0.5],
        1e-5,
    ),
    "a constraint with no slope at the start": (
        Problem(lambda x: x[0] + x[1], -9, [9, 9], eq=lambda x: x @ x - 2),
        [0, 0],
        [-1, -1],
        1e-5,
    ),
    "a cusp, with no multipliers": (
        Problem(lambda x: (x[0] - 2) ** 2 + x[1] ** 2, 0, [9, 9], ineq=lambda x: x[1] - (1 - x[0]) ** 3),
        [0.1, 0.1],
        [1, 0],
        2e-3,
    ),
    "NaN at the start, and NaN slopes everywhere": (
        Problem(
            lambda x: (jnp.log(x[0]) - 1) ** 2 + jnp.where(x[0] > 99, jnp.sqrt(x[0] - 99), 0) + 0 * jnp.sqrt(0 * x[0]),
            -9,
            9,
        ),
        [-1],
        [np.e],
        1e-5,
    ),
    "a jump in f": (
        Problem(lambda x: jnp.where(x[0] < 1, 0, 999) + (x[0] - 3) ** 2 + (x[1] - x[0]) ** 2, -9, [9, 9]),
        [-4, 5],
        [1, 1],
        1e-5,
    ),
    "a stepped variable stays put": (Problem(rosenbrock, -9, [9, 9], steps=[1, 0]), [2.2, 0], [2, 4], 1e-6),
}


@pytest.mark.parametrize("name", HARD)
def test_sqp_on_hard_cases(name):
    problem, x0, expected, tolerance = HARD[name]
    result = refine(problem, x0)
    assert result.feasible
    np.testing.assert_allclose(result.x, expected, atol=tolerance)
    if name not in ("a cusp, with no multipliers", "a jump in f"):  # whose optima are not stationary
        assert result.status == Status.CONVERGED


@pytest.mark.parametrize("refiner", [SQP(), ProjectedGradient(max_iterations=3000)], ids=["sqp", "projected-gradient"])
def test_the_status_is_truthful(refiner):
    def objective(x, kink, gap):
        return rosenbrock(x) + kink * jnp.abs(x[1] - 2 * x[0] + 0.5)

    problem = Problem(objective, -3, [3, 3], ineq=lambda x, kink, gap: [gap - x[0], x[0] - 2], args=(0.0, -1.0))
    assert refine(problem, [1.5, 1], refiner).status == Status.CONVERGED
    assert refine(problem, [1, 1], refiner).status == Status.CONVERGED
    assert refine(problem.replace(args=(0.0, 2.5)), [0, 0], refiner).status == Status.INFEASIBLE
    short = refine(problem, [-1, 2], refiner, budget=20)
    assert short.status == Status.BUDGET and short.evaluations <= 20
    kinked = refine(problem.replace(args=(1e3, -1.0)), [-1, 2], refiner)
    along_kink = [
        minimize_scalar(lambda a: rosenbrock(np.array([a, 2 * a - 0.5])), bounds=ends) for ends in [(0, 1), (1, 2)]
    ]
    minima = [each.fun for each in along_kink]
    assert kinked.status != Status.CONVERGED or np.isclose(kinked.fun, minima, rtol=1e-3).any()


@pytest.mark.parametrize("derivatives", ["auto", "finite"])
def test_an_iteration_costs_n_evaluations_and_its_trials(derivatives):
    result = refine(
        Problem(lambda x: jnp.sum(x), np.zeros(70), 1), np.full(70, 0.5), SQP(derivatives, max_iterations=1)
    )
    assert (result.evaluations, result.status) == (1 + 70 + 1, Status.ITERATIONS)


def test_sqp_follows_a_wavy_constraint_of_a_black_box():
    """In the warped variables it is a convex QP whose least value is 0. Correcting only whole steps leaves 3e-3."""
    centre, weights, normal = np.array([0.7, -1.2, 2.1, 0.4, -0.3]), np.logspace(0, 4, 5), np.array([1, -2, 1, 3, -1])

    def warped(x):
        return (x - centre) * (1 + 0.08 * np.sin(10 * np.log(np.abs(x - centre) + 1e-300)))

    def cost(x):
        return weights @ warped(x) ** 2 + 100 * normal @ warped(x)

    problem = Problem(cost, -5, [5] * 5, ineq=lambda x: -normal @ warped(x), black_box=True)
    result = minimize(problem, "sqp", seeds=8, budget=1000)
    assert result.feasible.all() and np.median(result.fun) < 7e-4


def test_bfgs_update_meets_the_secant_condition_and_survives_negative_curvature():
    rng = np.random.default_rng(0)
    factor, step = rng.normal(size=(5, 5)), rng.normal(size=5)
    change = np.linalg.solve(factor.T, 2 * step + 0.1 * rng.normal(size=5))
    updated = update_factor(factor, step, change, False)
    np.testing.assert_allclose(updated @ updated.T @ change, factor @ step)
    damped = update_factor(factor, step, -change, False)
    assert np.linalg.eigvalsh(damped @ damped.T).min() > 0


@pytest.mark.parametrize("name", ["g06", "g09", "g19"])
def test_projected_gradient_sets_its_penalties_from_far_away(name):
    """g06 first ends in a corner of its box, and the slopes of the others fall by orders of magnitude on the way."""
    problem = problems.get(name)
    result = minimize(problem, "projected-gradient", seeds=12, budget=10**6)
    assert result.feasible.all() and np.median(result.fun) == pytest.approx(problem.optimum, rel=1e-5)


def test_projected_gradient_on_a_thousand_variables():
    rng, n = np.random.default_rng(0), 1000
    centre, weights = rng.uniform(-2, 2, n), rng.uniform(1, 10, n)
    half = np.arange(n) < n // 2
    problem = Problem(
        lambda x: jnp.sum(weights * (x - centre) ** 2),
        -np.ones(n),
        1,
        ineq=lambda x: jnp.sum(x[: n // 2] ** 2) - 100,
        eq=lambda x: jnp.sum(x[n // 2 :] ** 2) - 150,
    )

    def optimum(part, radius):
        def at(multiplier):
            return np.clip(weights[part] * centre[part] / (weights[part] + multiplier), -1, 1)

        return at(brentq(lambda multiplier: np.sum(at(multiplier) ** 2) - radius, 0, 100))

    expected = np.r_[optimum(half, 100), optimum(~half, 150)]
    result = refine(problem, rng.uniform(-1, 1, n), "projected-gradient")
    assert result.status == Status.CONVERGED and result.feasible
    np.testing.assert_allclose(result.x, expected, atol=1e-4)
    assert float(result.fun) == pytest.approx(float(problem.evaluate(expected)[0]), abs=1e-4)
    # Past the size of dense SQP, the default solver takes the same route.
    found = jcopt.minimize(problem, seeds=1, budget=1_000_000)
    assert found.feasible.all() and found.fun[0] == pytest.approx(float(result.fun), abs=1e-4)


@pytest.mark.parametrize(
    "refiner",
    [
        ProjectedGradient(derivatives="finite"),
        ProjectedGradient(optax.adam(0.01)),
        ProjectedGradient(optax.sgd(0.05, 0.9)),
        ProjectedGradient(optax.lbfgs()),
    ],
    ids=["finite", "adam", "momentum", "lbfgs"],
)
def test_projected_gradient_with_any_optax_transformation(refiner):
    result = refine(hs71().replace(eq_tol=1e-6, ineq_tol=1e-9), [1, 5, 5, 1], refiner)
    assert result.feasible
    np.testing.assert_allclose(result.x, HS71_X, atol=1e-3)


@pytest.mark.parametrize("refiner", ["sqp", "projected-gradient"])
def test_refine_runs_under_jit_and_vmap_and_exports_for_cuda(refiner):
    problem = Problem(lambda x: x[0] + x[1], -INF, [INF, INF], ineq=lambda x: x @ x - 2)
    batched = jax.jit(jax.vmap(lambda x0: refine(problem, x0, refiner)))
    starts = np.random.default_rng(0).normal(size=(16, 2))
    assert "callback" not in jax.export.export(batched, platforms=["cuda"])(starts).mlir_module()
    result = batched(starts)
    assert (result.status == Status.CONVERGED).all()
    np.testing.assert_allclose(result.x, -1, atol=1e-5)
    np.testing.assert_allclose(result.multipliers, 0.5, atol=1e-5)


def test_refine_follows_the_callers_precision():
    with jax.enable_x64(False):
        result = refine(hs71().replace(eq_tol=None, ineq_tol=None), [1, 5, 5, 1])
    assert result.x.dtype == np.float32 and result.status == Status.CONVERGED
    np.testing.assert_allclose(result.x, HS71_X, atol=5e-3)
