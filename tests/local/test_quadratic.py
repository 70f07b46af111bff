"""Quadratic programs, which a refinement recognises and solves in one step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

from jcopt import Problem, Status, refine
from jcopt.modelling.tracing.degree import is_quadratic_program
from jcopt.problem import definition_of


def rolled_out(step):
    return lambda x: jnp.sum(jax.lax.scan(lambda state, u: (step(state, u),) * 2, 1.0, x)[1] ** 2)


@pytest.mark.parametrize(
    ("objective", "ineq", "expected"),
    [
        (lambda x: x @ x / 2 + jnp.sin(1.0) * x[0], lambda x: [jnp.diff(x), x[np.array([2, 0])]], True),
        (rolled_out(lambda state, u: state / 2 + u), None, True),
        (rolled_out(lambda state, u: state * u), None, False),
        (lambda x: x @ x, lambda x: x[0] * x[1], False),
        (lambda x: x.sum(), lambda x: x @ x, False),
        (lambda x: x @ x * x[0], None, False),
        (lambda x: x @ x / x[0], None, False),
        (lambda x: jnp.where(x > 0, x, 0) @ x, None, False),
        (lambda x: x[x[0].astype(int)] ** 2, None, False),
    ],
)
def test_which_formulas_are_quadratic_programs(objective, ineq, expected):
    formula = definition_of(Problem(objective, np.zeros(3), 1, ineq=ineq)).model(np.dtype(float)).function
    assert is_quadratic_program(formula.jaxpr, formula.position) == expected


def test_one_step_is_enough_unless_the_hessian_is_singular_or_the_budget_short():
    random = np.random.default_rng(0)
    matrix, target = random.normal(size=(12, 8)), 3 * random.normal(size=12)

    @jax.jit
    def solved(matrix, start, budget):
        problem = Problem(lambda x: jnp.sum((matrix @ x - target) ** 2), np.full(8, -0.5), np.inf)
        return refine(problem, start, budget=budget)

    singular = matrix * (np.arange(12) < 5)[:, None]
    for given, start in [(singular, 0.0), (matrix, 1e9), (matrix, 0.0)]:
        result, expected = solved(given, np.full(8, start), 10_000), lsq_linear(given, target, (-0.5, np.inf), "bvls")
        assert result.status == Status.CONVERGED and result.fun == pytest.approx(2 * expected.cost, rel=1e-10)
    assert result.info["iterations"] == 1 and expected.active_mask.any()
    np.testing.assert_allclose(result.x, expected.x, atol=1e-12)
    short = solved(matrix, np.zeros(8), 40)
    assert short.evaluations <= 40 and short.fun < target @ target
