"""What a kernel has found is reported as the host rounds it."""

import jax.numpy as jnp
import numpy as np
import pytest

import jcopt
from jcopt import Problem

pytestmark = pytest.mark.optimised
WEIGHTS = np.random.default_rng(1).uniform(1, 2, 40)


@pytest.mark.parametrize("total", [lambda x: (WEIGHTS * x).sum(), lambda x: jnp.exp(x / 3).sum()], ids=["sum", "exp"])
def test_fun_and_feasible_are_true_of_x(in_kernel, total):
    problem = Problem(
        lambda x: jnp.ceil(total(jnp.resize(x, 40))) + 99 * ((x - 1) ** 2).sum(),
        0,
        [2] * 3,
        ineq=lambda x: 1e3 * (jnp.sinh(x[0]) - jnp.tanh(x[1])),
        ineq_tol=0,
    )
    result = in_kernel(problem, jcopt.DE("best/1", population=20, crossover=1), seeds=8, budget=12_000)
    f, g, _ = map(np.array, zip(*map(problem.evaluate, result.x), strict=True))
    np.testing.assert_array_equal(result.fun, f)
    np.testing.assert_array_equal(result.ineq, g)
    assert result.feasible.all() and (g <= 0).all() and g.max() > -1e-9
