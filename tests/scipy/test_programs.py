"""Kinds of program that `scipy.optimize.minimize` runs. Nearly all have two variables, and so share compiled code."""

import numpy as np
import pytest
import scipy.optimize as so
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

import jcopt
from jcopt.scipy import minimize

pytestmark = pytest.mark.filterwarnings("error")


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, x):
        self.calls += 1
        return self.function(x)


def assert_solved(result, least, tolerance):
    assert result.success and abs(result.fun - least) <= tolerance, result


@pytest.mark.parametrize("method", ["Nelder-Mead", "BFGS", "SLSQP"])
@pytest.mark.parametrize(("offset", "unit"), [(1.7e9, 1), (-4e6, 0.01), (0, 1e-9), (0, 1e-14), (0, 1e7)])
def test_a_variable_with_an_offset_or_in_other_units(method, offset, unit):
    def pulse(x):
        return -np.exp(-(((x[0] - offset) / unit - 3) ** 2) / 9) + (x[1] - 1) ** 2

    assert_solved(minimize(pulse, [offset + unit, 0], method=method), -1, 1e-8)


def test_tiny_units_from_a_start_at_zero():
    total = {"type": "eq", "fun": lambda x: x.sum() - 5e-9}
    assert_solved(minimize(lambda x: np.sum((1e9 * x - [3, 4]) ** 2), [0, 0], constraints=total), 2, 1e-8)


def test_a_tiny_start_need_not_mean_tiny_units():
    assert_solved(minimize(lambda x: (x[0] - 5) ** 2 + (x[1] - 1) ** 2, [1e-9, 1e-12]), 0, 1e-12)
    assert_solved(minimize(lambda x: np.sum(x - np.log(x)), [1e-9, 1e-7], bounds=[(1e-12, None)]), 2, 1e-10)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e8])
@pytest.mark.parametrize("factor", [1e-10, 1, 1e10])
def test_an_equality_holds_in_any_units(unit, factor):
    total = {"type": "eq", "fun": lambda x: factor * (x[0] + x[1] - 5 * unit)}
    result = minimize(lambda x: np.sum((x / unit - [3, 4]) ** 2), [unit, unit], constraints=total)
    assert_solved(result, 2, 1e-8)


@pytest.mark.parametrize("factor", [1e-6, 1, 1e8])
@pytest.mark.parametrize("given", [False, True])
def test_a_start_at_the_optimum_of_f_alone(factor, given):
    disc, jac = {"type": "ineq", "fun": lambda x: 1 - x @ x}, lambda x: 2 * factor * (x - [3, 4])
    result = minimize(lambda x: factor * np.sum((x - [3, 4]) ** 2), [3, 4], jac=given and jac, constraints=disc)
    assert_solved(result, 16 * factor, 1e-8 * factor)


ROUGH = {
    "rounded": (lambda x: (round(x[0]) - 37) ** 2 / 10 + (x[1] - 2) ** 2, [50, 0], 0),
    "wide plateau": (lambda x: (round(x[0]) - 7) ** 2 + (x[1] - 2) ** 2, [0, 0], 0),
    "all rounded": (lambda x: np.sum((np.round(x, 1) - [1.2, -0.7]) ** 2), [3, 2], 0),
    "wall": (lambda x: np.inf if x[0] + x[1] > 1 else (x[0] - 1) ** 2 + 2 * (x[1] - 1) ** 2, [0, 0], 2 / 3),
    "curved wall": (lambda x: 1e10 if x @ x > 1 else np.sum((x - [3, 4]) ** 2), [0.1, 0], 16),
    "corner of walls": (lambda x: 1e10 if abs(x[0]) + x[1] > 1 else 2 - x[1], [0.1, 0], 1),
    "kink": (lambda x: abs(x[0] - 1) + 2 * abs(x[0] + x[1] - 3), [0, 0], 0),
    "curved kink": (lambda x: 10 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, [-1.2, 1], 0),
    "largest": (lambda x: max(abs(x[0] - 1), abs(x[1] + 2), x[0] + x[1] + 1), [3, 3], 0),
}


@pytest.mark.parametrize("kind", ROUGH)
def test_a_method_without_slopes_bears_steps_walls_and_kinks(kind):
    function, x0, least = ROUGH[kind]
    result = minimize(counted := Counted(function), x0, method="Nelder-Mead")
    assert_solved(result, least, 1e-4)
    assert result.nfev == counted.calls and result.final_simplex[1][0] == result.fun


@pytest.mark.parametrize("function", [lambda x: -np.exp(min(x[0], 800.0)) + x[1] ** 2, lambda x: x[0] + x[1] ** 2])
@pytest.mark.parametrize("method", ["Powell", "L-BFGS-B"])
def test_an_unbounded_problem_is_no_success(function, method):
    with np.errstate(all="ignore"):
        assert not minimize(function, [0, 1], method=method).success


def equal_data(mean, deviation):
    """The negative log-likelihood of three measurements of 1, which has no least value."""
    with np.errstate(all="ignore"):
        return 3 * np.log(deviation) + 1.5 * ((1 - mean) / deviation) ** 2


@pytest.mark.parametrize("options", [{}, {"tol": 1e-6}, {"options": {"maxiter": 30}}, {"method": "Nelder-Mead"}])
def test_an_unbounded_likelihood_is_no_success(options):
    assert not minimize(lambda p: equal_data(*p), [0, 1], **options).success
    assert not minimize(lambda p: equal_data(p[0], np.exp(min(p[1], 700))), [0, 0], **options).success


def test_a_bound_or_a_steep_kink_is_no_pole():
    floored = minimize(lambda p: equal_data(*p), [0, 1], bounds=[(None, None), (1e-9, None)])
    assert_solved(floored, 3 * np.log(1e-9), 1e-6)
    assert_solved(minimize(lambda x: 1e6 * np.abs(x - 1.1).sum(), [0, 0], method="Nelder-Mead"), 0, 0.1)


def test_a_given_jac_replaces_differences_function_by_function():
    for jac_given, normal_given in [(True, True), (True, False), (False, True)]:
        f, jac, g, normal = map(Counted, (rosen, rosen_der, lambda x: 1 - x @ x, lambda x: -2 * x))
        disc = {"type": "ineq", "fun": g, "jac": normal if normal_given else None}
        result = minimize(f, [-0.5, 0.5], jac=jac if jac_given else None, constraints=disc)
        assert_solved(result, 0.04567480872, 1e-9)
        assert (result.nfev, jac.calls) == (f.calls, jac_given * result.njev) and bool(normal.calls) == normal_given
        assert (f.calls < 2 * result.nit, g.calls < 3 * result.nit) == (jac_given, normal_given)


def test_a_jac_that_is_wrong_or_infinite_or_of_the_wrong_shape():
    assert_solved(minimize(lambda x: x @ x, [1, 2], jac=lambda x: -2 * x), 0, 1e-10)
    with np.errstate(divide="ignore"):
        roots = minimize(lambda x: np.sum(x - x**0.5), [0, 0], jac=lambda x: 1 - 0.5 / x**0.5, bounds=[(0, 1)])
    assert_solved(roots, -0.5, 1e-10)
    with pytest.raises(ValueError, match=r"jac returned the shape \(3,\), not \(2,\)"):
        minimize(rosen, [0, 0], jac=lambda x: np.ones(3))


def test_many_variables_with_a_gradient_and_bounds():
    rng = np.random.default_rng(0)
    matrix, data = rng.normal(size=(200, 150)), rng.normal(size=200)

    def both(x):
        return np.sum((matrix @ x - data) ** 2), 2 * matrix.T @ (matrix @ x - data)

    result = minimize(both, np.zeros(150), jac=True, bounds=Bounds(0, np.inf), options={"maxfun": 300})
    assert_solved(result, so.nnls(matrix, data)[1] ** 2, 1e-6)
    assert result.hess_inv.todense().shape == (150, 150)


@pytest.mark.parametrize("centre", [(-0.3, 1.5), (0.8, 0.9)])
def test_a_kept_constraint_is_never_crossed_even_from_a_corner(centre):
    def distance(x):
        assert x.sum() <= 1 and x.min() >= 0
        return np.sum((x - centre) ** 2)

    total = LinearConstraint([[1, 1]], -np.inf, 1, keep_feasible=True)
    result = minimize(distance, [0, 1], method="trust-constr", bounds=Bounds(0, 2), constraints=total)
    first = np.clip((1 + centre[0] - centre[1]) / 2, 0, 1)
    assert_solved(result, distance(np.array([first, 1 - first])), 1e-9)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["Nelder-Mead", "Powell", "CG", "BFGS", "L-BFGS-B", "SLSQP", "COBYLA", "COBYQA"])
def test_status_and_fields_are_those_of_the_method(method):
    for function, options in [(lambda x: np.sum((x - 1) ** 2), {}), (rosen, {"maxiter": 4})]:
        ours, theirs = (solve(function, [-1.2, 3], method=method, options=options) for solve in (minimize, so.minimize))
        assert (ours.status, ours.success) == (theirs.status, theirs.success) and set(theirs) <= set(ours)


def test_the_multipliers_of_trust_constr():
    problem = {
        "constraints": NonlinearConstraint(np.sum, 2, 2),
        "bounds": Bounds([1.5, -9], 9),
        "method": "trust-constr",
    }
    result = minimize(lambda x: x @ x, [3, 1], **problem)
    np.testing.assert_allclose(np.concatenate(result.v), [-1, -2, 0], atol=1e-5)
    assert result.success and result.optimality < 1e-5 and result.constr[0] == pytest.approx(2)


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", "SLSQP"])
@pytest.mark.parametrize("jac", [None, rosen_der])
def test_half_as_many_iterations_again_as_scipy_takes_are_enough(method, jac):
    theirs = so.minimize(rosen, [-1.2, 1], method=method, jac=jac)
    assert_solved(minimize(rosen, [-1.2, 1], method=method, jac=jac, options={"maxiter": 1.5 * theirs.nit}), 0, 1e-5)


def test_jcopts_own_refiner_leaves_a_corner_in_which_a_variable_has_no_room():
    total = LinearConstraint([[1, 1]], -np.inf, 1, keep_feasible=True)
    problem = jcopt.Problem.from_scipy(lambda x: np.sum((x - [0.8, 0.9]) ** 2), Bounds([0, 0], 2), total)
    result = jcopt.refine(problem, [0, 1])
    assert result.status == jcopt.Status.CONVERGED and np.allclose(result.x, [0.45, 0.55], atol=1e-5)


def test_a_tolerance_on_f_ends_the_search_sooner_and_is_met():
    disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    whole, ended = (minimize(rosen, [-0.5, 0.5], constraints=disc, tol=tol) for tol in (None, 1e-9))
    assert_solved(ended, 0.04567480872, 1e-9)
    assert ended.nfev < whole.nfev


def test_functions_that_share_a_simulation_and_its_array_are_called_point_by_point():
    shared, simulated = np.zeros(2), [None]

    def simulate(x):
        if simulated[-1] != x.tolist():
            simulated.append(x.tolist())
            shared[:] = rosen(x), 1 - x @ x
        return shared

    disc = {"type": "ineq", "fun": lambda x: simulate(x)[1:]}
    result = minimize(lambda x: simulate(x)[:1], [-0.5, 0.5], constraints=disc)
    assert_solved(result, 0.04567480872, 1e-9)
    assert len(simulated) < 1.2 * result.nfev
