"""Scales follow the functions, and not the box or the size of x. The black boxes share compiled code."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from jcopt import Problem, Status, minimize

INF = np.inf
# Where the first variable's features lie, how wide they are, and the bounds.
PLACES = [(0, 1, 1e9), (0, 1e-6, 1e6), (0, 1e-9, INF), (1.7e9, 1, INF), (6.2e9, 2e4, 1e12)]


def valley(a, b):
    return 100 * (b - a * a) ** 2 + (1 - a) ** 2


def peak(a, b):
    return 1 - 1 / (1 + (a - 0.7) ** 2) + (b - 1) ** 2


def refined(problem, x0):
    return minimize(problem, "sqp", x0=x0, seeds=1).best


@pytest.mark.parametrize(("origin", "unit", "bound"), PLACES)
@pytest.mark.parametrize(("shape", "black_box"), [(valley, True), (peak, True), (valley, False)])
def test_a_refinement_reaches_a_minimum_of_any_place_and_width(shape, black_box, origin, unit, bound):
    def objective(x, place):
        return shape((x[0] - place[0]) / place[1], x[1])

    problem = Problem(objective, -bound, [bound] * 2, args=(np.array([origin, unit], float),), black_box=black_box)
    best = refined(problem, [origin, 0])
    has_few_digits = black_box and origin / unit > 1e9  # too few for differences to prove that it has converged
    assert best.fun < 1e-7 and (best.status == Status.CONVERGED or (has_few_digits and best.status == Status.STALLED))


@pytest.mark.parametrize(("origin", "unit", "bound"), PLACES)
def test_a_black_boxs_fit_finds_a_peak_of_any_place_and_width(origin, unit, bound):
    times = np.linspace(-5, 5, 50)
    y = 2 / (1 + (times - 0.7) ** 2) + np.random.default_rng(0).normal(0, 0.1, 50)

    def residuals(p, origin=0, unit=1):
        return p[1] / (1 + (times - (p[0] - origin) / unit) ** 2) - y

    problem = Problem.from_residuals(residuals, -bound, [bound] * 2, args=(origin, unit), black_box=True)
    assert refined(problem, [origin, 1]).fun == pytest.approx(2 * least_squares(residuals, [0, 1]).cost, rel=1e-6)


@pytest.mark.parametrize(("origin", "span"), [(1e9, 10), (1.7e12, 1e4), (1.7e18, 1e10)])
@pytest.mark.parametrize("bound", [1e15, INF])
def test_a_black_boxs_line_over_timestamps_reaches_the_least_squares(origin, span, bound):
    since = np.linspace(0, span, 50)
    y = 10 * since / span + np.random.default_rng(0).normal(size=50)
    problem = Problem.from_residuals(lambda p: p[0] * (origin + since) + p[1] - y, -bound, [bound] * 2, black_box=True)
    best = refined(problem, [0, 0])
    assert best.status == Status.CONVERGED
    assert best.fun == pytest.approx(np.polyfit(since, y, 1, full=True)[1][0], rel=1e-4)


def test_a_pole_is_no_minimum():
    problem = Problem(lambda x: np.log(abs(x[0] - 0.3) + 1e-300) + x[1] ** 2, -INF, [INF] * 2, black_box=True)
    assert refined(problem, [1, 1]).status != Status.CONVERGED


def between_two_lines(costs, rows, constants):
    def limits(x, costs, rows, constants):
        return constants + rows[:, 0] * x[0] + rows[:, 1] * x[1]

    data = tuple(np.array(each, float) for each in (costs, rows, constants))
    problem = Problem(lambda x, costs, *_: costs @ x, -INF, [INF] * 2, ineq=limits, args=data)
    return minimize(problem, seeds=8, cores=1)


@pytest.mark.parametrize("costs", [(1, 1), (1, 0)])
@pytest.mark.parametrize(("slope", "least"), [(1, 2), (1, 1.001), (0.3, 7), (1e5, 2)])
def test_rounding_far_away_does_not_reconcile_a_contradiction(costs, slope, least):
    """The sum of the variables is to be at most 1, and at least more."""
    assert not between_two_lines(costs, slope * np.array([[1, 1], [-1, -1]]), [-slope, slope * least]).feasible.any()


def test_rounding_far_away_does_not_beat_a_limit_and_a_true_answer_may_be_far_away():
    np.testing.assert_allclose(between_two_lines([1, 1], [[1, 1], [-1, -1]], [-9, 2.3]).fun, 2.3, rtol=1e-7)
    np.testing.assert_allclose(between_two_lines([1, 1], [[-1, 0], [1, -1]], [1e18, 0]).fun, 2e18, rtol=1e-7)
    np.testing.assert_allclose(between_two_lines([1e-15] * 2, -1e-15 * np.eye(2), [1, 3]).fun, 4, rtol=1e-7)
