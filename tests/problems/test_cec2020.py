"""CEC 2020 against values from the bocode package, and the rules that random points do not reach.

Every problem was compared with bocode 1.0.1 in its bounds, and in f, g and |h| at 20 random points (300 for RC22, RC24
and RC26). data/cec2020.json keeps the bounds and two to six points of each. They agree to 1e-9, but for these:

- RC05, RC07, RC09, RC23: bocode subtracts 1e12 from |h|. That was changed to the organisers' 1e-4.
- RC18: bocode takes thicknesses in inches, so points and bounds were converted to sixteenths.
- RC24: bocode's search was changed from 1e-5 to MATLAB's 1e-4. It scores a linkage that cannot close otherwise, so f
  was compared at the 57 points where it closes. Where the force has a pole and f is above 1e7, f differs by up to 5e-7.
"""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import eigh
from scipy.optimize import minimize_scalar

from jcopt.problems import cec2020
from jcopt.problems.cec2020.brent import local_minimiser
from jcopt.problems.cec2020.small_matrices import eigenvalues

REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "cec2020.json").read_text())


def build(name):
    return cec2020.BENCHMARKS[name].build()


def run_once(function, argument):
    """Optimising the machine code would take far longer than it saves."""
    options = {"xla_backend_optimization_level": 0}
    return jax.tree.map(np.asarray, jax.jit(function, compiler_options=options)(np.array(argument, dtype=float)))


def evaluate(problem, points):
    return run_once(jax.vmap(problem.evaluate), points)


def test_the_names_are_in_order():
    assert list(cec2020.BENCHMARKS) == [f"RC{number:02}" for number in range(1, 58)]


@pytest.mark.parametrize("name", REFERENCE)
def test_bounds_and_values_match_the_reference(name):
    problem, reference = build(name), REFERENCE[name]
    # The organisers give a rounded variable, and no other, a range from k - 0.49 or k - 0.51 to m + 0.49.
    lower, upper = np.array([reference["lower"], reference["upper"]])
    is_rounded = np.isclose(upper % 1, 0.49)
    np.testing.assert_array_equal(0 if problem.steps is None else problem.steps, is_rounded)
    np.testing.assert_allclose(
        [problem.lower, problem.upper], np.where(is_rounded, np.round([lower, upper]), [lower, upper])
    )

    f, g, h = evaluate(problem, [point["x"] for point in reference["points"]])
    for key, values in {"f": f, "g": g, "abs_h": np.abs(h)}.items():
        expected = np.array([point[key] for point in reference["points"]], dtype=float)
        np.testing.assert_allclose(values, expected, rtol=1e-9, atol=1e-9, err_msg=key, strict=True)


def test_a_gripper_that_cannot_close_scores_1e4():
    too_short_to_open, too_long_to_shut = [60, 60, 150, 10, 50, 150, 2], [150, 60, 150, 10, 50, 150, 2]
    f, g, _ = evaluate(build("RC24"), [too_short_to_open, too_long_to_shut])
    np.testing.assert_array_equal(f, 1e4)
    np.testing.assert_array_equal(g[:, :4] == 1e4, [[False, False, True, True], [True, True, False, False]])


@pytest.mark.parametrize(
    "name", ["RC24", "RC27", "RC40", "RC44"]
)  # a search, eigenvalues, complex numbers, masked roots
def test_gradients_match_differences(name):
    problem, x = build(name), np.array(REFERENCE[name]["points"][0]["x"])

    def total(x):
        f, g, h = problem.evaluate(x)
        return f + g.sum() + h.sum()

    step = 1e-6 * x * np.random.default_rng(0).normal(size=len(x))
    values, gradients = run_once(jax.vmap(jax.value_and_grad(total)), [x, x + step, x - step])
    assert gradients[0] @ step == pytest.approx((values[1] - values[2]) / 2, rel=1e-4)


def test_brent_ends_where_scipy_does():
    def wave(z, rate, xp):
        return xp.sin(rate * z) + 0.02 * z

    def search(rate):
        return local_minimiser(lambda z: wave(z, rate, jnp), jnp.array(0.0), jnp.array(10.0), tolerance=1e-4)

    rates = np.linspace(-3, 3, 40)  # minima at either end, and one or several inside
    expected = [minimize_scalar(wave, bounds=(0, 10), args=(rate, np), options={"xatol": 1e-4}).x for rate in rates]
    errors = np.abs(run_once(jax.vmap(search), rates) - expected)
    assert errors.max() < 1e-4
    assert np.mean(errors < 1e-8) >= 0.9  # the same steps, except where rounding decides the last one


def test_eigenvalues_match_scipy():
    factors = np.random.default_rng(0).normal(size=(200, 2, 8, 12))
    pencils = factors @ factors.swapaxes(2, 3)
    pencils[0] = np.eye(8) + 1, np.eye(8)  # equal diagonal entries, and a sevenfold eigenvalue
    values = run_once(jax.vmap(lambda pencil: eigenvalues(*pencil)), pencils)
    np.testing.assert_allclose(values, [eigh(K, M, eigvals_only=True) for K, M in pencils], rtol=1e-11)


@pytest.mark.parametrize(
    ("sizes", "budget"), [((2, 10), 1e5), ((11, 30), 2e5), ((31, 50), 4e5), ((51, 150), 8e5), ((151, 158), 1e6)]
)
def test_the_budget_grows_with_the_size(sizes, budget):
    assert [cec2020.budget(n) for n in sizes] == [budget, budget]
