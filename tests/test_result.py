"""What a result says of its runs must be true."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

from jcopt import Problem, minimize


def wells(x, scale, offset):
    """Minima near 1 and -1, of which the second is lower."""
    return scale * ((x[0] ** 2 - 1) ** 2 + 0.1 * x[0] + offset)


STARTS = [[-1.5], [-0.9], [-1.1], [0.9], [1.2]]


@pytest.mark.parametrize("scale", [1e-200, 1e-12, 1.0, 1e12])
@pytest.mark.parametrize("offset", [0, 0.1006173766, 1e6])
def test_agreement_holds_at_any_scale_and_origin_of_f(scale, offset):
    result = minimize(Problem(wells, -2, 2, args=(1.0, float(offset))), "sqp", seeds=5, x0=STARTS)
    result.fun[:] *= scale
    assert int(re.search(r"(\d+) of 5 seeds agree", str(result))[1]) == np.sum(result.x < 0) < 5


def test_optima_are_distinct_feasible_and_best_first():
    def himmelblau(x):
        return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2 + 1e-9 * x[0]

    optima = minimize(Problem(himmelblau, -5, [5, 5]), "sqp", seeds=40).optima()
    expected = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]
    np.testing.assert_allclose(optima.x, expected, atol=1e-5)
    assert optima.info["runs"].sum() == 40 and len(optima[0].optima().fun) == 1


def test_optima_on_a_fine_grid_of_no_feasible_run_and_of_a_sweep():
    flat = Problem(lambda x, top: 0 * x[0], 0, 1e6, steps=1, ineq=lambda x, top: jnp.sum(x) - top, args=(1e6,))
    result = minimize(flat, "sqp", seeds=3, x0=[[5], [6], [5]], sweep=([1e6, -1.0],))
    assert result[0].optima().x.tolist() == [[5], [6]] and result[1].optima().x.shape == (0, 1)
    with pytest.raises(ValueError, match=r"result\[row\].optima"):
        result.optima()
