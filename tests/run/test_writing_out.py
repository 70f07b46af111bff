"""Sorts and scatters keep a CPU's single kernel, and their bits. Small linear algebra keeps the kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jcopt import Problem, minimize
from jcopt.engine.back_ends.xla import InTurn
from jcopt.problem import definition_of
from jcopt.xla.compiling.optimisation import Optimisation
from jcopt.xla.execution import Execution, traced_for

NODES = np.array([0, 2, 2, 2, 9, 1], np.int32)  # one is out of range
OPERATIONS = {
    "sort": lambda x: (jnp.sort(x), jnp.argsort(-x), jnp.median(x[1:]), jax.lax.top_k(x, 2)),
    "scatter": lambda x: (
        x.at[NODES].add(x),
        x.at[1].set(5.0),
        x.at[NODES].max(x),
        jnp.outer(x, x).at[1:3, 2].mul(x[3]),
    ),
    "in a loop": lambda x: jax.lax.fori_loop(0, 3, lambda i, y: jnp.sort(y.at[i].add(1)), x),
    "mapped": lambda x: jax.vmap(lambda y, i: jnp.sort(y).at[i].set(0))(jnp.outer(x, x), NODES),
    "gradient": jax.grad(lambda x: jnp.sort(x)[NODES[:4]].sum()),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", OPERATIONS)
def test_they_give_the_bits_of_xlas_own(name, dtype):
    rows = np.random.default_rng(0).normal(size=(20, 6)).astype(dtype)
    rows[0, :4] = np.nan, -0.0, 0.0, np.inf
    with jax.enable_x64(dtype is np.float64):
        lowered = InTurn(jax.devices("cpu")[0]).lower(OPERATIONS[name], (rows[0],), (), False)
        program, plain = lowered.compile(Optimisation.FULL), jax.jit(OPERATIONS[name])
        assert lowered._is_kernel
        for row in rows:
            jax.tree.map(np.testing.assert_array_equal, program(row), plain(row))


def stiffness(x):
    """It needs row exchanges."""
    return SKEW * x[None] + x[0] * jnp.eye(4)[::-1]


def definite(x):
    return stiffness(x) @ stiffness(x).T + jnp.eye(4)


SKEW = np.random.default_rng(1).normal(size=(4, 4))
ALGEBRA = {
    "solve and det": lambda x: jnp.linalg.solve(stiffness(x), x)[1] + jnp.linalg.det(stiffness(x)),
    "cholesky": lambda x: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(definite(x)), x)[2],
    "inv in a loop": lambda x: jax.lax.fori_loop(0, 2, lambda _, y: jnp.linalg.inv(stiffness(y))[0], x)[3],
}


@pytest.mark.parametrize("name", ALGEBRA)
def test_small_linear_algebra_and_its_slopes_are_one_kernel_and_agree_with_lapack(name):
    problem, rows = Problem(ALGEBRA[name], -9, [9] * 4), np.random.default_rng(0).uniform(1, 2, (5, 4))
    model = definition_of(problem).model(np.dtype(float))

    def both(x):
        return model.values(x, True, None)[0], jax.grad(lambda x: model.values(x, True, None)[0])(x)

    lowered = InTurn(jax.devices("cpu")[0]).lower(traced_for(Execution.IN_TURN, both), (rows[0],), (), False)
    program, plain = lowered.compile(Optimisation.FULL), jax.jit(jax.value_and_grad(ALGEBRA[name]))
    assert lowered._is_kernel
    for row in rows:
        np.testing.assert_allclose(np.hstack(program(row)), np.hstack(plain(row)), rtol=1e-9)


@pytest.mark.optimised
def test_a_constraint_on_an_ill_conditioned_solve_has_the_same_bits_in_the_run_and_outside():
    def deflection(x):
        return jnp.linalg.solve(1 / (1 + np.add.outer(np.arange(4), np.arange(4))) + 1e-5 * jnp.diag(x), jnp.ones(4))

    problem = Problem(jnp.sum, 1, [9] * 4, ineq=lambda x: deflection(x)[3] - 90)
    result = minimize(problem, "de", seeds=8, budget=3000)
    assert result.feasible.all() and result.ineq.min() > -1
    np.testing.assert_array_equal([problem.evaluate(x)[1] for x in result.x], result.ineq)


def test_a_scatter_of_random_keys_is_left_to_the_runtime():
    def draw(x):
        keys = jax.random.split(jax.random.key(0), 3).at[1].set(jax.random.key(7))
        return x + jax.random.uniform(keys[1])

    program = InTurn(jax.devices("cpu")[0]).lower(draw, (np.zeros(2),), (), False).compile(Optimisation.FULL)
    np.testing.assert_array_equal(program(np.zeros(2)), jax.jit(draw)(np.zeros(2)))


def test_a_trimmed_fit_is_solved():
    data = np.r_[np.linspace(0.9, 1.1, 9), 30, 40]
    problem = Problem(lambda x: jnp.sort((data - x.at[0].mul(2)[0]) ** 2)[:9].sum(), [-50], [50])
    assert minimize(problem, seeds=2, budget=300).best.x == pytest.approx([0.5])
