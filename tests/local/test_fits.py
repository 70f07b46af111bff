"""Fits against linear programs and SciPy. One model with its data in `args` serves nearly every test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares, linprog, minimize

import jcopt
from jcopt import Problem, Status
from jcopt.local.choice import choose_refiner, suited_to
from jcopt.local.least_squares.orthogonal import coordinates, damped_factor
from jcopt.local.least_squares.solver import GaussNewton
from jcopt.problem import definition_of

N, M, BOUND = 4, 24, 3.0
TIMES = np.linspace(0, 3, M)
NORMS = ["squares", "absolute", "max"]


def wave(x, xp=np):
    return x[0] * xp.exp(-x[1] * TIMES) + x[2] * xp.sin(x[3] * TIMES)


def residuals(x, data, xp=jnp):
    return data["matrix"] @ x + data["bend"] * wave(data["bend"] * x, xp) - data["y"]


def ineq(x, data):
    return data["rows"] @ x + data["ball"] * (x @ x) - data["limits"]


def eq(x, data):
    return data["tie"] @ x + data["ball"] * x[0] * x[2] - data["level"]


def fit(norm, data, bound=BOUND):
    bounds = np.broadcast_to(bound, N)
    return Problem.from_residuals(residuals, -bounds, bounds, norm=norm, ineq=ineq, eq=eq, eq_tol=1e-10, args=(data,))


def linear_data(random):
    matrix, rows, tie, inside = (random.normal(size=shape) for shape in [(M, N), (2, N), N, N])
    y = matrix @ random.normal(0, 3, N) + random.standard_t(2, M)
    limits, level = rows @ inside.clip(-2, 2) + random.random(2), tie @ inside.clip(-2, 2)
    return {
        "matrix": matrix,
        "y": y,
        "rows": rows,
        "limits": limits,
        "tie": tie,
        "level": level,
        "bend": 0.0,
        "ball": 0.0,
    }


def curved_data(random, constrained):
    y = wave([2, 0.8, 1, 2]) + 0.2 * random.normal(size=M)
    data = {"matrix": np.zeros((M, N)), "y": y, "rows": np.zeros((2, N)), "tie": np.zeros(N), "bend": 1.0}
    limits = np.array([random.uniform(6, 9), 50])
    return data | {"ball": float(constrained), "limits": limits, "level": random.uniform(1, 2) * constrained}


def by_linear_program(norm, data):
    spread = np.eye(M) if norm == "absolute" else np.ones((M, 1))
    extra, matrix = spread.shape[1], data["matrix"]
    return linprog(
        np.r_[np.zeros(N), np.ones(extra)],
        np.block([[data["rows"], np.zeros((2, extra))], [matrix, -spread], [-matrix, -spread]]),
        np.r_[data["limits"], data["y"], -data["y"]],
        [np.r_[data["tie"], np.zeros(extra)]],
        [data["level"]],
        [(-BOUND, BOUND)] * N + [(0, None)] * extra,
    )


def polished_by_slsqp(norm, data, x):
    """f after SciPy's SLSQP has worked on the smooth form of the fit, from `x`."""
    sizes = np.abs(residuals(x, data, np))
    start = np.r_[x, {"squares": [], "absolute": sizes, "max": [sizes.max()]}[norm]]
    constraints = [
        {"type": "ineq", "fun": lambda z: -ineq(z[:N], data)},
        {"type": "eq", "fun": lambda z: eq(z[:N], data)},
    ]
    if norm != "squares":
        constraints += [{"type": "ineq", "fun": lambda z, s=s: z[N:] + s * residuals(z[:N], data, np)} for s in (1, -1)]
    objective = (lambda z: (residuals(z, data, np) ** 2).sum()) if norm == "squares" else lambda z: z[N:].sum()
    bounds = [(-BOUND, BOUND)] * N + [(0, None)] * (len(start) - N)
    return minimize(objective, start, method="SLSQP", bounds=bounds, constraints=constraints, tol=1e-11).fun


@pytest.mark.parametrize("norm", ["absolute", "max"])
def test_kinked_fits_and_their_multipliers_agree_with_a_linear_program(norm):
    for seed in range(20):
        random = np.random.default_rng(seed)
        data = linear_data(random)
        problem, expected = fit(norm, data), by_linear_program(norm, data)
        result = jcopt.refine(problem, random.uniform(-1, 1, N))
        assert result.status == Status.CONVERGED and result.evaluations < 60
        np.testing.assert_allclose(result.fun, expected.fun, rtol=1e-7)
        marginals = -np.r_[expected.ineqlin.marginals[:2], expected.eqlin.marginals]
        np.testing.assert_allclose(result.multipliers, marginals, atol=1e-5)
        explained = jcopt.explain(problem, result).multipliers
        np.testing.assert_allclose([explained[name] for name in result.constraints], marginals, atol=1e-5)


@pytest.mark.parametrize("norm", NORMS)
def test_units_and_repeated_columns_do_not_matter(norm):
    for seed in range(10):
        random = np.random.default_rng(seed)
        data, units, size = linear_data(random), 10 ** random.uniform(-4, 4, N), 10 ** random.uniform(-5, 5)
        data["matrix"][:, 1] = data["matrix"][:, seed % 2]
        scaled = data | {name: data[name] / units for name in ("rows", "tie")}
        scaled |= {"matrix": size * data["matrix"] / units, "y": size * data["y"]}
        plain, other = (
            jcopt.refine(fit(norm, data), np.zeros(N)),
            jcopt.refine(fit(norm, scaled, BOUND * units), np.zeros(N)),
        )
        assert plain.status == other.status == Status.CONVERGED
        np.testing.assert_allclose(other.fun / size ** (1 + (norm == "squares")), plain.fun, rtol=1e-7)


@pytest.mark.parametrize("norm", NORMS)
def test_slsqp_cannot_improve_a_fit_under_curved_constraints(norm):
    for seed in range(6):
        random = np.random.default_rng(seed)
        data = curved_data(random, constrained=True)
        result = jcopt.refine(fit(norm, data), random.uniform(0.5, 2.5, N))
        assert result.status == Status.CONVERGED and result.evaluations < 250
        np.testing.assert_allclose(result.fun, polished_by_slsqp(norm, data, np.array(result.x)), rtol=1e-6)


def test_an_unbounded_fit_takes_no_more_evaluations_than_scipys():
    ours = theirs = 0
    for seed in range(10):
        random = np.random.default_rng(seed)
        data, start = curved_data(random, constrained=False), [2, 0.8, 1, 2] * random.uniform(0.7, 1.3, N)
        result = jcopt.refine(fit("squares", data, np.inf), start)
        peer = least_squares(residuals, start, "cs", xtol=1e-12, ftol=1e-12, gtol=None, args=(data, np))
        np.testing.assert_allclose(result.x, peer.x, rtol=1e-5)
        ours, theirs = ours + result.evaluations, theirs + peer.nfev + N * peer.njev
    assert ours <= 1.2 * theirs


def test_the_budget_holds_and_an_infeasible_fit_ends_soon():
    data = curved_data(np.random.default_rng(0), constrained=True)
    least = jcopt.refine(fit("squares", data), [2, 1, 0.7, 1]).fun
    for budget in range(1, 20):
        result = jcopt.refine(fit("squares", data), [2, 1, 0.7, 1], budget=budget)
        assert result.evaluations <= budget
        if not np.isclose(result.fun, least):
            assert result.status == (Status.BUDGET if result.feasible else Status.INFEASIBLE)
    result = jcopt.refine(fit("squares", data | {"limits": np.array([0.5, 50])}), np.ones(N))
    assert result.status == Status.INFEASIBLE and result.evaluations < 600


def decay(x, y, xp=jnp):
    return x[0] * xp.exp(-x[1] * TIMES) * xp.cos(x[2] * TIMES) - y


def test_the_default_solver_finds_a_frequency_that_refinement_misses():
    problem = Problem.from_residuals(decay, [0, 0, 0], [5, 5, 20], args=(decay([2, 0.3, 13], 0, np),))
    result = jcopt.minimize(problem, seeds=4, budget=2000, x0=[1, 1, 1])
    np.testing.assert_allclose(result.x, np.tile([2, 0.3, 13], (4, 1)), rtol=1e-10)


@pytest.mark.parametrize(("digits", "accuracy"), [(16, 1e-7), (5, 1e-3)])
def test_a_black_box_is_called_once_for_each_evaluation_and_only_inside_the_box(digits, accuracy):
    calls, y = [], decay([2, 0.3, 3], 0.05 * np.sin(40 * TIMES), np)

    def simulate(x):
        calls.append(x)
        return decay(x, 0, np).round(digits) - y

    bounds = [0, 0.35, 0], [5, 5, 5]
    result = jcopt.minimize(Problem.from_residuals(simulate, *bounds, black_box=True), "sqp", x0=[1, 1, 2.5]).best
    assert len(calls) == result.evaluations < 200 and np.min(calls, axis=0)[1] == 0.35
    expected = least_squares(decay, [2, 0.4, 3], "cs", bounds, xtol=1e-14, ftol=1e-14, gtol=1e-14, args=(y, np))
    np.testing.assert_allclose(result.x, expected.x, rtol=accuracy)


def test_the_derivative_of_a_fit_by_its_data():
    def line(y):
        problem = Problem.from_residuals(lambda x: x[0] + x[1] * TIMES - y, [-np.inf] * 2, np.inf)
        return jcopt.refine(problem, np.zeros(2)).x

    found = jax.jit(jax.jacrev(line))(np.sin(TIMES))
    np.testing.assert_allclose(found, np.linalg.pinv(np.c_[np.ones(M), TIMES]), atol=1e-10)


def test_only_a_fit_changes_the_refiner_and_it_keeps_the_settings():
    def function(problem):
        return definition_of(problem).model(np.dtype(float)).function

    plain, fitted = function(Problem(jnp.sum, [0] * 3, 1)), function(Problem.from_residuals(jnp.sin, [0] * 3, 1))
    assert type(choose_refiner(plain, 3)) is jcopt.SQP and type(choose_refiner(fitted, 3)) is GaussNewton
    assert suited_to(jcopt.SQP(max_iterations=7), fitted, 3).max_iterations == 7
    assert type(suited_to(jcopt.InteriorPoint(), fitted, 3)) is jcopt.InteriorPoint


def test_the_factorisation_keeps_the_digits_that_normal_equations_lose():
    matrix = np.vander(np.linspace(1, 2, M), 8)  # its condition number is about 1e9
    triangle, projected = jax.jit(coordinates)(matrix.T, matrix.sum(axis=1))
    factor, gradient = jax.jit(damped_factor)(triangle, projected, np.full(8, 1e-14))
    np.testing.assert_allclose(factor @ gradient, np.ones(8), rtol=1e-4)
