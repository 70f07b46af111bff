"""Batches of related problems: `vmap(refine)`, members that are infeasible, and warm starts."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jcopt
from jcopt import Problem, Status, refine
from jcopt.xla.batching.sequential import in_turn_on_a_cpu


def in_two_discs(centre):
    """The unit discs around the origin and around `centre` meet if that is no further away than 2."""
    return Problem(
        lambda x, c: (x[0] - 3) ** 2 + (x[1] - 4) ** 2,
        -5,
        [5, 5],
        ineq=lambda x, c: [x @ x - 1, (x - c) @ (x - c) - 1],
        args=(centre,),
    )


def test_a_batch_gives_up_on_just_the_infeasible_members_and_has_derivatives():
    centres = np.random.default_rng(0).uniform(-2.5, 2.5, (60, 2))

    def solved(centre):
        result = refine(in_two_discs(centre), np.array([0.3, -0.2]))
        return result.fun, result

    slopes, batch = jax.jit(jax.vmap(jax.grad(solved, has_aux=True)))(centres)
    meet = np.linalg.norm(centres, axis=1) <= 2
    np.testing.assert_array_equal(batch.status, np.where(meet, Status.CONVERGED, Status.INFEASIBLE))
    assert 10 < meet.sum() < 50 and np.median(batch.info["iterations"][~meet]) <= 40
    envelope = 2 * batch.multipliers[:, 1:] * (centres - batch.x)
    np.testing.assert_allclose(slopes[meet], envelope[meet], atol=1e-3)


def test_a_cpu_takes_members_in_turn_even_under_two_vmaps_and_a_gpu_takes_them_together():
    passes = []

    def count_down(start, step):
        return lax.while_loop(lambda n: n > 0, lambda n: jax.debug.callback(passes.append, n) or n - step, start)

    starts = np.array([[1, 30, 2], [0, 1, 3]])
    assert not jax.jit(jax.vmap(jax.vmap(in_turn_on_a_cpu(count_down), (0, None)), (0, None)))(starts, 1).any()
    jax.effects_barrier()
    assert len(passes) == starts.sum()
    halved = jax.jit(jax.vmap(in_turn_on_a_cpu(lambda x: lax.while_loop(lambda x: x > 1, lambda x: x / 2, x))))
    for platform, loops in [("cpu", 2), ("cuda", 1)]:
        module = jax.export.export(halved, platforms=[platform])(jnp.ones(3)).mlir_module()
        assert module.count("stablehlo.while") == loops


def test_an_earlier_result_gives_its_point_and_its_multipliers():
    earlier = refine(in_two_discs(np.array([1.0, -0.5])), [0, 0], "projected-gradient")
    moved = in_two_discs(np.array([1.0, -0.501]))
    warm = refine(moved, earlier, "projected-gradient")
    cold = refine(moved, earlier.x, "projected-gradient")
    assert warm.status == Status.CONVERGED and warm.evaluations < cold.evaluations
    np.testing.assert_allclose(refine(moved, earlier).x, cold.x, atol=1e-5)
    with pytest.raises(ValueError, match="1 multipliers, but the problem has 2 constraints"):
        refine(moved, dataclasses.replace(earlier, multipliers=np.ones(1)))


def test_minimize_starts_from_the_best_run_of_a_result():
    calls = []
    problem = Problem(lambda x: calls.append(x) or x @ x, -1, [1, 1], black_box=True)
    earlier = jcopt.minimize(problem, "de", seeds=3, budget=200)
    calls.clear()
    jcopt.minimize(problem, "de", x0=earlier, budget=200)
    np.testing.assert_array_equal(calls[0], earlier.best.x)
