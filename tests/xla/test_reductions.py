"""Under vmap, the operators that take another form on a CPU give what NumPy gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jcopt.xla.batching.compaction import GROUP, when_gathered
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


@pytest.mark.parametrize("seeds", [GROUP, 3 * GROUP + 1])
def test_a_seldom_branch_updates_just_the_seeds_that_take_it(seeds):
    rng, common = np.random.default_rng(0), np.arange(3.0)
    rows, scales = rng.normal(size=(seeds, 3)), rng.normal(size=seeds)

    def branch(taken, row, scale, common):
        return when_gathered(taken, lambda state: (state[0] * scale + common, state[1] + 1), (row, jnp.int32(0)))

    mapped = jax.jit(jax.vmap(branch, (0, 0, 0, None)))
    for share in (0, 0.1, 0.6, 1):
        taken = rng.random(seeds) < share
        updated, counts = mapped(taken, rows, scales, common)
        np.testing.assert_allclose(updated, np.where(taken[:, None], rows * scales[:, None] + common, rows))
        assert counts.tolist() == taken.tolist()
    everyone = jax.vmap(branch, (None, None, 0, None))(True, rows[0], scales, common)[0]
    np.testing.assert_allclose(everyone, rows[0] * scales[:, None] + common)
