"""The errors of likelihoods and of sweeps, against closed forms and against `explain` on one row."""

import jax.numpy as jnp
import numpy as np
import pytest

import jcopt
from jcopt import Problem, Real, explain

SAMPLE = np.random.default_rng(0).normal(3000, 0.02, 50)
TIMES = np.linspace(0, 4, 30)
both_kinds = pytest.mark.parametrize("black_box", [False, True])


def normal(v, sample, xp):
    return (xp.log(v["deviation"]) + ((sample - v["mean"]) / v["deviation"]) ** 2 / 2).sum()


@both_kinds
def test_a_normal_sample_has_the_textbooks_errors(black_box):
    variables = {"mean": Real(2999, 3001), "deviation": Real(1e-3, 1, log=True), "idle": Real(0, 1)}
    options = {"variables": variables, "args": (SAMPLE, np if black_box else jnp), "black_box": black_box}
    problem = Problem.from_likelihood(normal, **options).replace(optimum=0)
    answer = {"mean": SAMPLE.mean(), "deviation": SAMPLE.std(), "idle": 0.5}
    why = explain(problem, jcopt.minimize(problem, "sqp", x0=answer, seeds=1, budget=1))
    np.testing.assert_allclose(why.standard_errors, [*SAMPLE.std() / np.sqrt([50, 100]), np.inf], rtol=1e-4)
    assert why.undetermined == ["idle"] and "not converged" not in str(why)


@both_kinds
def test_a_constraints_curvature_counts_in_a_likelihood(black_box):
    """The amplitudes of a multinomial lie on a sphere, where the covariance is (I - a a') / 4 N."""
    counts, xp = np.array([20, 30, 50.0]), np if black_box else jnp
    problem = Problem.from_likelihood(
        lambda a: -2 * counts @ xp.log(a), [0.01] * 3, 1, eq=lambda a: a @ a - 1, black_box=black_box
    )
    answer = np.sqrt(counts / 100)
    why = explain(problem, jcopt.minimize(problem, "sqp", x0=answer, seeds=1, budget=1))
    np.testing.assert_allclose(why.covariance, (np.eye(3) - np.outer(answer, answer)) / 400, rtol=1e-4)


def test_a_sweep_is_explained_as_each_of_its_rows_is():
    def residuals(v, y, twin):
        return (v["height"] + twin * v["twin"]) * jnp.exp(-v["rate"] * TIMES) + (1 - twin) * v["twin"] - y

    rates, twins = np.array([[1.0], [1], [5], [1]]), np.array([0, 1, 0, 0.0])
    y = 2 * np.exp(-rates * TIMES) + np.random.default_rng(1).normal(0, 0.05, (4, 30))
    y[3, 0] = np.nan
    variables = {"height": Real(-50, 50), "rate": Real(0.1, 3, log=True), "twin": Real(-50, 50)}
    problem, sweep = Problem.from_residuals(residuals, variables=variables, args=(y[0], 0.0)), (y, twins)
    result = jcopt.minimize(problem, "sqp", sweep=sweep, seeds=1, x0={"height": 1, "rate": 1, "twin": 0})
    why = explain(problem, result, sweep=sweep)
    assert why.undetermined == [[], ["height", "twin"], [], []] and why.on_bounds == [[], [], ["rate"], []]
    assert len(why) == 4 and np.isnan(why.standard_errors[3]).all()
    for row in range(3):
        np.testing.assert_allclose(why.covariance[row], why[row].covariance, rtol=1e-7)
        assert why.parameters["rate"][row] == pytest.approx(why[row].parameters["rate"])
    assert explain(problem, result[:3], sweep=(y[:3], twins[:3])).active == [[], [], ["rate upper"]]
    with pytest.raises(ValueError, match="4 rows, but sweep has 3"):
        explain(problem, result, sweep=(y[:3], twins[:3]))
