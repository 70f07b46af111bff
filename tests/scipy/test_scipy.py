"""SciPy programs with only the import changed. The documented problems and answers are from SciPy's manual."""

import inspect
import math

import numpy as np
import pytest
import scipy.optimize as so
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning, rosen, rosen_der, rosen_hess

from jcopt.scipy import differential_evolution, minimize

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
SQUARE = [(-5, 5)] * 2


def ackley(x):
    waves = np.exp((np.cos(2 * np.pi * x[0]) + np.cos(2 * np.pi * x[1])) / 2)
    return 20 + np.e - waves - 20 * np.exp(-0.2 * np.sqrt((x[0] ** 2 + x[1] ** 2) / 2))


@pytest.mark.parametrize("name", ["minimize", "differential_evolution"])
def test_the_signatures_are_scipys(name):
    def form(function):
        return [
            (p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values() if p.name != "seed"
        ]

    assert form(globals()[name]) == form(getattr(so, name))


def test_workers_evaluate_the_population():
    result = differential_evolution(rosen, SQUARE, maxiter=7, updating="deferred", workers=2, rng=0)
    assert result.fun < 1e-6 and result.population.shape == (30, 2)


def test_documented_rosenbrock():
    result = differential_evolution(rosen, [(0, 2)] * 5, rng=0)
    assert isinstance(result, so.OptimizeResult) and result.success and result.fun < 1e-10
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    assert result.population.shape == (75, 5) and result.population_energies[0] == result.fun


def test_documented_constrained_rosenbrock():
    options = {"constraints": LinearConstraint([[1, 1]], -np.inf, 1.9), "rng": 1}
    result = differential_evolution(rosen, Bounds([0.0, 0.0], [2.0, 2.0]), **options)
    np.testing.assert_allclose([*result.x, result.fun], [0.96632622, 0.93367155, 0.00113524], rtol=1e-4)
    assert set(so.differential_evolution(rosen, [(0, 2)] * 2, polish=False, **options)) <= set(result)
    assert result.maxcv == 0


@pytest.mark.parametrize(
    "options", [{}, {"vectorized": True, "updating": "deferred"}, {"workers": map}, {"init": "sobol"}]
)
def test_documented_ackley(options):
    result = differential_evolution(ackley, SQUARE, seed=np.random.RandomState(1), **options)
    assert np.abs(result.x).max() < 1e-7 and result.fun < 1e-7 and result.success


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_polished_result_has_the_gradient_and_a_pole_is_no_success():
    result = differential_evolution(rosen, [(2, 3), (0, 3)], rng=0)
    np.testing.assert_allclose(result.jac, rosen_der(result.x), rtol=1e-4)
    pole = differential_evolution(lambda p: np.log(p[1]) + ((1 - p[0]) / p[1]) ** 2, [(-5, 5), (0, 5)], rng=0)
    assert not pole.success and "unbounded" in pole.message


def test_a_sobol_population_is_a_power_of_two_with_a_point_in_each_slice():
    result = differential_evolution(ackley, SQUARE, init="sobol", maxiter=0, polish=False, rng=0)
    slices = np.floor((result.population + 5) / 10 * 32)
    np.testing.assert_array_equal(np.sort(slices, axis=0).T, [np.arange(32)] * 2)


@pytest.mark.parametrize("vectorized", [False, True])
def test_the_objective_is_not_called_outside_the_constraints_and_gets_scipys_layout(vectorized):
    calls = []

    def objective(x, weight):
        assert np.shape(x)[0] == 2 and np.ndim(x) == 1 + vectorized and np.all(x[0] > x[1])
        calls.append(1)
        return weight * (x[0] ** 2 + x[1] ** 2 - np.log(x[0] - x[1]))

    apart = NonlinearConstraint(lambda x: [x[0] - x[1], x[0], x[1]], [1e-3, 0, 0], np.inf)
    options = {"constraints": apart, "vectorized": vectorized, "updating": "deferred"}
    result = differential_evolution(objective, SQUARE, (2,), rng=0, **options)
    assert result.fun == pytest.approx(1 + math.log(2), abs=1e-6) and result.nfev == sum(calls)


def test_the_callbacks_and_limits_of_differential_evolution(capsys):
    seen = []

    def new_form(intermediate_result):
        seen.append(intermediate_result.nit)
        assert intermediate_result.fun == ackley(intermediate_result.x)
        if len(seen) == 3:
            raise StopIteration

    for callback, iterations in [(new_form, 3), (lambda x, convergence: x.shape == (2,) and convergence < 1, 1)]:
        result = differential_evolution(ackley, SQUARE, callback=callback, rng=0)
        assert (result.nit, result.success, result.message) == (
            iterations,
            False,
            "callback function requested stop early",
        )
    result = differential_evolution(ackley, SQUARE, maxiter=2, disp=True, rng=0, polish=False)
    assert (result.nfev, result.nit, result.success) == (90, 2, False) and "step 2: f(x)=" in capsys.readouterr().out
    assert seen == [1, 2, 3] and differential_evolution(ackley, SQUARE, maxiter=2, rng=0).fun <= result.fun


def test_success_within_maxiter_and_the_global_seed():
    def bowl(x):
        return ((x - 1) ** 2).sum(axis=0) + 3

    assert differential_evolution(bowl, SQUARE, maxiter=15, rng=0).success
    seen, below = [], LinearConstraint([[1, 1]], -np.inf, 1)
    options = {"constraints": below, "vectorized": True, "updating": "deferred", "maxiter": None}
    result = differential_evolution(
        bowl, SQUARE, callback=lambda intermediate_result: seen.append(intermediate_result.maxcv), rng=0, **options
    )
    assert result.success and result.fun == pytest.approx(3.5) and seen[-1] == 0
    starts = []
    for seed in (0, 0, 1):
        np.random.seed(seed)
        starts.append(differential_evolution(bowl, SQUARE, maxiter=0, polish=False).x.tolist())
    assert starts[0] == starts[1] != starts[2]


def test_init_x0_integrality_polish_and_no_feasible_point():
    calls, init = [], np.random.default_rng(0).uniform(-5, 5, (30, 2))
    differential_evolution(lambda x: calls.append(x) or 0, SQUARE, init=init, x0=[1, 2], maxiter=0, polish=False)
    np.testing.assert_array_equal(calls, [[1, 2], *init[1:]])
    whole = differential_evolution(lambda x: ((x - 1.4) ** 2).sum(), SQUARE, integrality=[True, False], rng=0)
    np.testing.assert_allclose(whole.x, [1, 1.4], atol=1e-6)
    assert differential_evolution(lambda x: x @ x, SQUARE, maxiter=0, polish=so.minimize, rng=0).fun < 1e-12
    far = differential_evolution(rosen, SQUARE, constraints=LinearConstraint([[1, 1]], 11, np.inf), maxiter=5, rng=0)
    assert not far.success and far.maxcv >= 1


def test_documented_slsqp_example_with_its_multipliers():
    rows = [([1, -2], 2), ([-1, -2], 6), ([-1, 2], 2)]
    constraints = tuple({"type": "ineq", "fun": lambda x, a, b: a @ x + b, "args": row} for row in rows)
    result = minimize(
        lambda x: (x[0] - 1) ** 2 + (x[1] - 2.5) ** 2,
        (2, 0),
        (),
        "SLSQP",
        bounds=((0, None),) * 2,
        constraints=constraints,
    )
    np.testing.assert_allclose(
        [*result.x, *result.multipliers, *result.jac], [1.4, 1.7, 0.8, 0, 0, 0.8, -1.6], atol=1e-6
    )
    assert result.success and result.status == 0


def test_documented_trust_constr_example_and_slsqps_multipliers():
    curved = NonlinearConstraint(
        lambda x: [x[0] ** 2 + x[1], x[0] ** 2 - x[1]], -np.inf, 1, jac=lambda x: [[2 * x[0], 1], [2 * x[0], -1]]
    )
    problem = {
        "bounds": Bounds([0, -0.5], [1.0, 2.0]),
        "constraints": [LinearConstraint([[1, 2], [2, 1]], [-np.inf, 1], [1, 1]), curved],
    }
    with pytest.warns(OptimizeWarning) as caught:
        options = {"initial_tr_radius": 2}
        result = minimize(rosen, [0.5, 0], (), "trust-constr", rosen_der, rosen_hess, options=options, **problem)
    assert all(word in " ".join(str(w.message) for w in caught) for word in ("hess", "initial_tr_radius"))
    np.testing.assert_allclose(result.x, [0.41494531, 0.17010937], atol=1e-5)
    with pytest.warns(OptimizeWarning):
        theirs = so.minimize(rosen, [0.5, 0], method="SLSQP", tol=1e-12, **problem)
    np.testing.assert_allclose(result.multipliers, theirs.multipliers, atol=1e-4)
    assert set(theirs) <= set(result)


def test_minimize_unconstrained_with_callbacks_and_limits():
    x0, seen = [1.3, 0.7, 0.8, 1.9, 1.2], []
    result = minimize(rosen, x0, callback=seen.append, tol=1e-6)
    assert result.success and len(seen) == result.nit and np.allclose(result.x, 1, atol=1e-5)
    np.testing.assert_allclose(result.hess_inv, np.linalg.inv(rosen_hess(np.ones(5))), rtol=0.3)

    def stop(intermediate_result):
        raise StopIteration

    endings = [
        minimize(rosen, x0, **o) for o in ({"callback": stop}, {"options": {"maxiter": 3}}, {"options": {"maxfev": 20}})
    ]
    assert [(r.status, r.success) for r in endings] == [(99, False), (1, False), (1, False)]
    assert endings[1].nit == 3 and endings[2].nfev <= 20


def test_minimize_takes_a_scalar_start_one_arg_and_a_value_with_its_slope():
    result = minimize(lambda x, a: ((x - a) ** 2, 2 * (x - a)), 0, args=3, jac=True, bounds=Bounds(0, 2))
    assert result.x.tolist() == [2] and result.success
    assert minimize(lambda x: (x @ x, 2 * x, "more"), 1, jac=True, bounds=Bounds(0, 2)).fun == 0  # as SciPy reads it
    assert minimize(lambda x: 0, 0, constraints={"type": "eq", "fun": lambda x: x - 1}).success


@pytest.mark.parametrize(
    "keyword",
    [{"strategy": "rand1exp"}, {"strategy": max}, {"mutation": 0.3}, {"recombination": 0.9}],
)
def test_a_keyword_that_cannot_be_honoured_warns(keyword):
    with pytest.warns(OptimizeWarning, match=next(iter(keyword))):
        differential_evolution(ackley, SQUARE, maxiter=0, polish=False, **keyword)
