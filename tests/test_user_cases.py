"""Small problems of the kinds that break optimisers, each with its right answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcopt
from jcopt import Problem, Status, minimize, problems, refine


def norm2(x, *_):
    return jnp.sum(x**2)


def solved(problem, fun, x=None, tolerance=1e-5, **options):
    result = minimize(problem, **options)
    assert result.feasible.all()
    np.testing.assert_allclose(result.fun, fun, atol=tolerance)
    if x is not None:
        np.testing.assert_allclose(result.x, np.tile(x, (len(result.x), 1)), atol=1e-5)
    return result


def test_nan_in_part_of_the_box_and_a_prompt_return():
    result = solved(Problem(lambda x: (jnp.sqrt(x[0]) - 1) ** 2 + x[1] ** 2, [-4, -4], [4, 4]), 0, [1, 0])
    assert (result.status == Status.STALLED).all() and result.evaluations.max() < result.metadata["budget"]
    assert "8 of 8 seeds agree" in str(result)


def test_nan_everywhere():
    result = minimize(Problem(lambda x: jnp.sqrt(-1 - x[0] ** 2), -1, 1))
    assert not result.feasible.any() and (result.status == Status.NO_FINITE_VALUE).all()
    assert "no finite value" in str(result) and (np.abs(result.x) <= 1).all()


def test_fixed_variables():
    problem = Problem(lambda x: (x[0] - 1) ** 2 + (x[1] - x[0]) ** 2, [3, -9], [3, 9])
    solved(problem, 4, [3, 3])
    solved(problem.replace(lower=[3, 3], upper=[3, 3]), 4, [3, 3])


def test_no_feasible_point():
    result = minimize(Problem(norm2, -5, 5, ineq=[lambda x: 1 - x, lambda x: x]))
    assert not result.feasible.any() and (result.status == Status.INFEASIBLE).all()
    assert ((result.x >= 0) & (result.x <= 1)).all()


def excess(x, units, _, scale):
    return scale * (jnp.sum(x / units) - 1)


def bowl(x, units, scale, _):
    return scale * norm2(x / units)


DEGENERATE = {
    "repeated equalities": Problem(bowl, -5, [5, 5], eq=[excess] * 3),
    "two inequalities": Problem(bowl, -5, [5, 5], ineq=[excess, lambda *arguments: -excess(*arguments)]),
    "no volume": Problem(
        lambda x, u, scale, _: -scale * (x[0] / u[0] + x[1] / u[1]),
        0,
        [1] * 4,
        eq=lambda x, u, _, scale: scale * (x[1] / u[1] + x[2] / u[2] - 1),
        ineq=excess,
    ),
}


@pytest.mark.parametrize(("f_scale", "c_scale"), [(1, 1), (1e-12, 1), (1e12, 1), (1, 1e-12), (1, 1e12), (1e12, 1e-12)])
@pytest.mark.parametrize("units", [(1.0, 1.0), (1e-8, 1e6)])
@pytest.mark.parametrize("kind", DEGENERATE)
def test_degenerate_constraints_at_any_scale(kind, units, f_scale, c_scale):
    units = np.array(units * (2 if kind == "no volume" else 1))
    args, tolerances = (units, float(f_scale), float(c_scale)), {"eq_tol": 1e-6 * c_scale, "ineq_tol": 1e-9 * c_scale}

    problem = DEGENERATE[kind].replace(
        lower=DEGENERATE[kind].lower * units, upper=DEGENERATE[kind].upper * units, args=args, **tolerances
    )
    result = minimize(problem)
    assert result.feasible.all()
    np.testing.assert_allclose(result.fun / f_scale, -1 if kind == "no volume" else 0.5, atol=1e-5)
    np.testing.assert_allclose(
        result.x[:, :2] / units[:2], [[0, 1] if kind == "no volume" else [0.5, 0.5]] * 8, atol=1e-5
    )


def test_a_start_outside_the_box():
    calls = []

    def objective(x):
        calls.append(x[0])
        return (x[0] - 1) ** 2

    result = refine(Problem(objective, -np.inf, 0, black_box=True), 10)
    assert result.x == 0 and result.status == Status.CONVERGED
    assert max(calls) == 0 and len(calls) == result.evaluations


def test_an_undefined_slope_at_the_optimum():
    solved(Problem(lambda x: jnp.sqrt(jnp.abs(x[0])) + jnp.abs(x[1] - 1), [-2, -2], 2), 0, tolerance=1e-4)


def test_no_useful_gradient():
    solved(Problem(lambda x: jnp.floor(x[0]) ** 2 + jnp.floor(x[1] - 3) ** 2, -50, [50, 50]), 0, tolerance=0)


def test_a_fractional_bound_on_an_integer():
    solved(Problem(lambda x: 2 * x, 1.5, 9, steps=1), 4, [2], tolerance=0)


def test_integers_under_an_equality():
    solved(Problem(jnp.sum, 0, [1e6, 1], eq=lambda x: 3 * x[0] + 2 * x[1] - 5, steps=[1, 0]), 2, [1, 1])


@pytest.mark.parametrize("name", ["g05", "g10", "welded_beam"])
def test_a_refined_point_is_feasible_by_the_problems_own_tolerance(name):
    problem = problems.get(name)
    result = minimize(problem, "sqp", seeds=20)
    assert (result.status == Status.CONVERGED).all()
    for x in result.x:
        f, g, h = problem.evaluate(x)
        assert (g <= 0).all() and (np.abs(h) <= 1e-4).all()
        assert f == pytest.approx(problem.optimum, rel=1e-8)


def parabola(x):
    return (x[0] - 2) ** 2 + x[1] ** 2


@pytest.mark.parametrize(
    "changes",
    [
        {"lower": (-5, -5), "upper": (5, 5)},
        {"lower": np.array([-5, -5]), "upper": jnp.array([5.0, 5.0])},
        {"lower": -5, "upper": np.array([5, 5], np.float32)},
        {"objective": lambda x: parabola(x)[None]},
        {"ineq": lambda x: (x[0] - 1, x[1] - 4)},
        {"ineq": lambda x: jnp.array([[x[0] - 1], [x[1] - 4]])},
        {"ineq": [lambda x: x[0] - 1, lambda x: x[1:] - 4]},
        {"steps": [0, 0], "eq": []},
    ],
)
def test_ordinary_ways_to_type_a_problem_give_the_same_result(changes):
    problem = Problem(parabola, [-5.0, -5.0], [5.0, 5.0], ineq=lambda x: [x[0] - 1, x[1] - 4])
    plain = minimize(problem, "de", seeds=[0], budget=10_000)
    typed = minimize(problem.replace(**changes), "DE", seeds=np.int64(1), budget=1e4)
    np.testing.assert_array_equal(plain.x, typed.x)
    assert plain.fun[0] == pytest.approx(1)


def test_a_problem_sees_the_variables_that_its_functions_close_over_as_they_are_now():
    centre = 0.0

    def objective(x):
        return (x[0] - centre) ** 2

    for centre in (1.0, 2.0):
        assert Problem(objective, -5, 5).evaluate([0])[0] == centre**2


def test_float64_data_is_not_rounded_by_an_earlier_float32_trace():
    centre = np.array([0.1, 0.2])
    objective = jax.jit(lambda x: norm2(x - centre))
    with jax.enable_x64(False):
        objective(jnp.zeros(2))
        assert Problem(objective, [0, 0], 1).evaluate(centre.copy())[0] == 0


def branching(x):
    return x[0] if x[0] > 0 else -x[0]


def filling(x):
    out = np.zeros(2)
    out[0] = x[0]
    return out.sum()


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"lower": [0, 2]}, {}, r"lower\[1\] = 2 is above upper\[1\] = 1: swap"),
        ({"upper": [1, np.nan]}, {}, r"upper\[1\] is NaN"),
        ({"upper": [np.inf, 1]}, {"algorithm": "icde"}, "variable 0 has an infinite range.*hybrid.*jcopt.refine"),
        ({"upper": [1, 1, 1]}, {}, "lower has 2, upper has 3"),
        ({"lower": "low"}, {}, "lower must be a real number"),
        ({"lower": [[0, 0]]}, {}, r"lower has shape \(1, 2\)"),
        ({"lower": [0, 0.2], "upper": [1, 0.8], "steps": 1}, {}, r"steps\[1\] = 1 has no multiple.*widen"),
        ({"steps": [0, -1]}, {}, r"steps\[1\] is -1"),
        ({"eq_tol": -1}, {}, "eq_tol=-1 must be finite and not negative"),
        ({"ineq": lambda x: x, "ineq_tol": [0, 0, 0]}, {}, "ineq_tol has 3 values for 2 constraints"),
        ({"objective": lambda x: x}, {}, "objective returned 2 values.*single number"),
        ({"objective": lambda x: None}, {}, "objective returned None"),
        ({"objective": branching}, {}, "cannot trace.*black_box=True"),
        ({"objective": lambda x: np.sin(x).sum()}, {}, "cannot trace.*black_box=True"),
        ({"objective": filling}, {}, "cannot trace.*black_box=True"),
        ({"objective": lambda x: x[0] + x[2]}, {}, "index 2 is out of"),
        ({"ineq": lambda x: x[0] <= 1}, {}, "ineq must return real numbers.*a - b"),
        ({"ineq": {"type": "ineq"}}, {}, r"ineq\[.type.\] must be a function"),
        ({"ineq": lambda x: jnp.zeros(100_001)}, {}, "100,001 constraints, past the limit"),
        ({"lower": np.zeros(100_001), "upper": 1}, {}, "100,001 variables, past the limit"),
        ({"lower": np.zeros(2001), "upper": 1}, {"algorithm": "sqp"}, "past the SQP's limit.*projected-gradient"),
        (
            {"lower": np.zeros(50_000), "upper": 1},
            {"algorithm": jcopt.DE(population=9000)},
            "one run needs.*smaller population",
        ),
        ({}, {"algorithm": "icd"}, "unknown algorithm 'icd'. Did you mean 'icde'"),
        ({}, {"algorithm": 3}, "algorithm must be a name"),
        ({}, {"algorithm": "icde", "budget": 69}, "budget=69 is too small for ICDE.*raise the budget"),
        ({}, {"budget": 1e10}, "budget=10,000,000,000 is past the limit"),
        ({}, {"budget": 10.5}, "budget must be a whole number"),
        ({}, {"seeds": 10**9}, "seeds=1,000,000,000 is past the limit"),
        ({}, {"seeds": range(10**12)}, "number of seeds.*past the limit"),
        ({}, {"seeds": 0}, "seeds=0 is too small"),
        ({}, {"seeds": [1, -1]}, "seeds=-1 is too small"),
        ({}, {"seeds": 10**6, "sweep": (np.zeros(100),)}, "number of runs.*past the limit"),
        ({}, {"sweep": (np.zeros(3), np.zeros(4))}, "one common first axis"),
        ({}, {"target": np.nan}, "target must be one number"),
        ({}, {"history": [10, 5]}, "rising order"),
        ({}, {"x0": [0, 0, 0]}, r"x0 has shape \(3,\), but the problem has 2 variables"),
        ({}, {"x0": [0, np.nan]}, "x0 must be finite, but variable 1"),
        ({}, {"dtype": "float16"}, "dtype must be"),
        ({}, {"checkpoint": "no/such/folder/file"}, "does not exist"),
    ],
)
def test_bad_input_gets_a_clear_error_before_anything_compiles(changes, options, message, compilations):
    with pytest.raises((ValueError, TypeError, IndexError, OSError), match=message):
        minimize(Problem(**({"objective": norm2, "lower": [0, 0], "upper": [1, 1]} | changes)), **options)
    assert compilations == []


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jcopt.ICDE(mu=5), "ICDE: mu=5 is too small: use at least 6"),
        (lambda: jcopt.DE("rand/2", population=5), "population=5 is too small"),
        (lambda: jcopt.DE("rnd/1"), "Did you mean 'rand/1'"),
        (lambda: jcopt.DE(crossover=1.5), "crossover=1.5 must be a number from 0 to 1"),
        (lambda: jcopt.IWODERing(initial_population=6), "initial_population=6 is too small"),
        (lambda: jcopt.Memetic("de", "spq"), "unknown refiner 'spq'. Did you mean 'sqp'"),
        (lambda: jcopt.Hybrid("auto", 0, 0, 0, 0), "every weight is 0"),
        (lambda: jcopt.ProjectedGradient("adam"), "optax transformation"),
        (lambda: jcopt.solve(Problem(norm2, 0, 1), "de", 0), "key must be one JAX key"),
        (lambda: minimize("g07"), "problem must be a jcopt.Problem"),
    ],
)
def test_bad_configurations(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
