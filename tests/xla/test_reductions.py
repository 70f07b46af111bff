"""Under vmap, the operators that take another form on a CPU give what NumPy gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jcopt.xla.batching.reductions import any_of, smallest, total

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize("length", [1, 32, 33, 60, 225, 1121])
def test_the_least_is_found_wherever_it_stands(length):
    flags = np.eye(length + 1, length, dtype=bool)
    rows = np.where(flags, -7, np.random.default_rng(length).integers(0, 2**62, flags.shape))
    least, found = jax.jit(jax.vmap(lambda row, flags: (smallest(row), any_of(flags)), (1, 0)))(rows.T, flags)
    assert least.tolist() == rows.min(axis=1).tolist() and found.tolist() == flags.any(axis=1).tolist()


@pytest.mark.parametrize("shape", [(3, 2, 5, 4), (2, 40, 3, 33), (2, 3, 0, 2)])
def test_sums_and_their_derivatives_along_any_axis_under_nested_maps(shape):
    terms = np.random.default_rng(0).normal(size=shape)
    for outer, inner, axis in [(0, 0, 0), (0, 1, 1), (3, 0, -1), (1, 2, 0)]:

        def mapped(add, outer=outer, inner=inner, axis=axis):
            return jax.vmap(jax.vmap(lambda matrix: add(matrix**2, axis), inner), outer)

        ours, plain = (jax.jit(lambda x, f=f: jax.jvp(mapped(f), (x,), (x,)))(terms) for f in (total, jnp.sum))
        np.testing.assert_allclose(ours, plain, rtol=1e-13)
    np.testing.assert_allclose(jax.grad(lambda x: total(x**2, 1).sum())(terms), 2 * terms)
