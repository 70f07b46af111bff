"""A front depends neither on how generous the bounds are, nor on stand-in values, nor on rounding."""

import numpy as np
import pytest

from jcopt import Problem, pareto


def two_bowls(x):
    return [x[0] ** 2 + x[1] ** 2, (x[0] - 1) ** 2 + x[1] ** 2]  # the front is x0 in [0, 1], x1 = 0


@pytest.mark.parametrize("bound", [1e6, 1e9, 1e12])
def test_converged_points_lie_on_the_front_under_generous_bounds(bound):
    front = pareto(Problem(two_bowls, [-bound] * 2, [bound] * 2))
    assert np.abs(front.x[front.converged, 1]).max() < 1e-2
    assert front.hypervolume([1, 1]) > 0.82  # that of the whole curve is 5/6


@pytest.mark.parametrize("failing_from", [1.5, 1.2, 0.6])
def test_a_stand_in_value_does_not_merge_the_front(failing_from):
    def simulate(x):
        return [-1.0, 1e9] if abs(x[0]) + abs(x[1]) > failing_from else two_bowls(x)

    front = pareto(Problem(simulate, [-2, -2], 2, black_box=True), size=30, budget=3000)
    assert len(front) >= 20 and front.fun[:, 1].min() < max(1 - failing_from, 0) ** 2 + 0.01


def test_a_tie_that_rounding_breaks_is_a_tie():
    price, worth = np.array([0.1, 0.2, 0.3]), np.array([1, 3, 3.5])
    front = pareto(Problem(lambda x: [x @ price, x @ worth], [0] * 3, 1, steps=[1] * 3, maximize=[False, True]))
    assert front.fun[:, 1].tolist() == [0, 1, 3, 4, 4.5, 6.5, 7.5]
