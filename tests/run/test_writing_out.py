"""Sorts and scatters keep a CPU's single kernel, and their bits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jcopt import Problem, minimize
from jcopt.engine.back_ends.xla import InTurn
from jcopt.xla.compiling.optimisation import Optimisation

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
