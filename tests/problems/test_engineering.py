"""The engineering designs at their published optima."""

import jax
import numpy as np
import pytest

from jcopt import problems

# The best point; f as printed by Hu, Cai and Fan; and g there, to the digits usual in the literature.
OPTIMA = {
    "welded_beam": (
        [0.20572963978607944, 3.4704886656280016, 9.036623910357633, 0.20572963978607944],
        1.7248523086,
        [0, 0, 0, -3.432984, -0.080730, -0.235540, 0],
    ),
    "speed_reducer": (
        [3.5, 0.7, 17, 7.3, 7.715319911478245, 3.350214666096447, 5.286654464980222],
        2994.4710661468,
        [-0.073915, -0.197999, -0.499172, -0.904644, 0, 0, -0.7025, 0, -0.583333, -0.051326, 0],
    ),
    "spring": (
        [0.051689061457600646, 0.35671774881703805, 11.288965222939714],
        0.0126652328,
        [0, 0, -4.053786, -0.727729],
    ),
    "pressure_vessel": (
        [0.8125, 0.4375, 42.09844559585492, 176.63659584243945],
        6059.7143350484,
        [0, -0.035881, 0, -63.363404],
    ),
}


@pytest.mark.parametrize("name", OPTIMA)
def test_the_best_point_is_feasible_and_attains_the_optimum(name):
    problem = problems.get(f"engineering/{name}")
    x, published_f, expected_g = OPTIMA[name]
    f, g, h = map(np.asarray, jax.jit(problem.evaluate)(np.array(x)))
    assert np.all((problem.lower <= x) & (x <= problem.upper))
    assert f == pytest.approx(problem.optimum, rel=1e-13)
    assert f == pytest.approx(published_f, abs=1e-10)
    assert g == pytest.approx(expected_g, abs=1e-6)
    assert g.max() <= 1e-9
    assert h.size == 0


@pytest.mark.parametrize(
    ("name", "lower", "upper", "steps"),
    [
        ("welded_beam", [0.1] * 4, [2, 10, 10, 2], [0] * 4),
        ("speed_reducer", [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5], [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5], [0, 0, 1, 0, 0, 0, 0]),
        ("spring", [0.05, 0.25, 2], [2, 1.3, 15], [0] * 3),
        ("pressure_vessel", [1 / 16, 1 / 16, 10, 10], [99 / 16, 99 / 16, 200, 200], [1 / 16, 1 / 16, 0, 0]),
    ],
)
def test_bounds_and_steps(name, lower, upper, steps):
    problem = problems.get(name)
    np.testing.assert_array_equal([problem.lower, problem.upper, problem.steps], [lower, upper, steps])
