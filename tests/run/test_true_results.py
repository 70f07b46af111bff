"""What a result says is true of its point and of its problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcopt
from jcopt import Problem, Status, minimize
from jcopt.xla.rewriting.rounding import evaluate_in_order

pytestmark = pytest.mark.optimised
WEIGHTS = np.random.default_rng(1).uniform(1, 2, 40)
MATRIX = np.random.default_rng(2).uniform(1, 2, (3, 40))
TOTALS = {
    "sum": lambda x: (WEIGHTS * x).sum(),
    "product": lambda x: (MATRIX @ x)[1],
    "batched product": lambda x: jnp.einsum(
        "bij,bj->bi", MATRIX.reshape(3, 2, 20).swapaxes(0, 1), x.reshape(2, 20)
    ).sum(),
    "running sum": lambda x: jnp.cumsum(WEIGHTS * x)[-1],
    "loop": lambda x: jax.lax.scan(lambda total, pair: (total + pair[0] * pair[1], None), 0.0, (WEIGHTS, x))[0],
}


@pytest.mark.parametrize("name", TOTALS)
def test_what_comes_before_a_jump_rounds_alike_alone_and_in_a_batch(name):
    points = np.random.default_rng(0).uniform(0, 2, (64, 40))
    closed = jax.make_jaxpr(lambda x: (total := TOTALS[name](x), jnp.ceil(total)))(points[0])

    def in_order(x):
        return evaluate_in_order(closed.jaxpr, [*closed.consts, x], x)[0]

    together, alone = jax.jit(jax.vmap(in_order))(points), jax.jit(in_order)
    np.testing.assert_array_equal(together, [alone(x) for x in points])
    np.testing.assert_allclose(together, jax.vmap(TOTALS[name])(points), rtol=1e-14)


@pytest.mark.parametrize(
    "total", [TOTALS["sum"], jax.checkpoint(TOTALS["product"])], ids=["in order", "evaluated again"]
)
def test_fun_is_true_of_x_at_a_jump(total):
    problem = Problem(lambda x: jnp.ceil(total(x)) + ((x - 1) ** 2).sum(), 0, np.full(40, 2.0))
    result = minimize(problem, jcopt.DE("best/1", population=20, scale=0.8, crossover=1), seeds=8, budget=100_000)
    np.testing.assert_allclose([problem.evaluate(x)[0] for x in result.x], result.fun, rtol=1e-12)


def test_an_unbounded_problem_says_so_and_a_far_optimum_does_not():
    def objective(x, slope, growth, centre):
        bowl = (x[0] / jnp.where(centre > 0, centre, jnp.inf) - 1) ** 2
        return slope * x[0] - growth * jnp.exp(growth * x[0]) + bowl + x[1] ** 2

    rows = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1e9]])
    result = minimize(Problem(objective, [-np.inf] * 2, np.inf), seeds=1, budget=3000, sweep=tuple(rows.T))
    assert result.status.ravel().tolist() == [Status.UNBOUNDED, Status.UNBOUNDED, Status.BUDGET]
    assert "unbounded" in str(result)


def test_a_misspelt_limit_is_refused():
    class Narrowing(jcopt.DE):
        def init(self, task, key, ledger):
            return super().init(task.adjusted(uper=task.lower), key, ledger)

    with pytest.raises(TypeError, match="not 'uper'"):
        minimize(Problem(jnp.sum, 0, 1), Narrowing())
