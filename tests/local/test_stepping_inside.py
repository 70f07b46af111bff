"""A run that is cut short returns a feasible point near its iterate, whose course lay outside the constraints."""

import numpy as np
import pytest

import jcopt

N = 8
SLOPES = np.linspace(1, 3, N)
CURVATURES = np.geomspace(1, 30, N)
LEAST = -np.sqrt((SLOPES**2 / CURVATURES).sum())  # of a linear function on an ellipsoid


def ellipsoid(**options):
    return jcopt.Problem(lambda x: SLOPES @ x, [-3] * N, [3] * N, ineq=lambda x: CURVATURES @ x**2 - 1, **options)


@pytest.mark.parametrize(("refiner", "budgets"), [("sqp", range(220, 240, 3)), ("projected-gradient", (1500, 2000))])
def test_the_last_evaluations_step_inside(refiner, budgets):
    problem = ellipsoid()
    for budget in budgets:
        result = jcopt.minimize(problem, refiner, budget=budget, seeds=8)
        assert result.feasible.all() and (result.evaluations <= budget).all()
        assert np.median(result.fun) < 0.95 * LEAST


def test_a_black_box_has_a_good_feasible_point_whenever_it_is_stopped():
    history = jcopt.minimize(ellipsoid(black_box=True), "sqp", seeds=4, history=[250]).history
    assert history.feasible.all() and (history.fun < 0.9 * LEAST).all()
