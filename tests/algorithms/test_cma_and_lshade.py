"""CMA-ES and L-SHADE beside independent implementations."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jcopt
from jcopt.algorithms.cma.parameters import Parameters, parameter_table
from jcopt.operators.bounds import fold_smoothly, unfold

pytestmark = pytest.mark.optimised
N = 10
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
SHIFT = np.random.default_rng(1).uniform(-2, 2, N)


def terms(x, matrix, ripple, xp=jnp):
    """An ellipsoid, or with `ripple` Rastrigin's function, for one point or a stack."""
    z = (x - SHIFT.reshape((1,) * (x.ndim - 1) + (N,))) @ matrix.T
    return (z**2 + ripple * (1 - xp.cos(2 * np.pi * z))).sum(axis=-1)


def problem(matrix, ripple):
    return jcopt.Problem(terms, -5, [5] * N, args=(matrix, float(ripple)))


@pytest.mark.parametrize("size", [10, 40])
def test_the_weights_and_rates_are_pycmas(size):
    cma = pytest.importorskip("cma")
    theirs = cma.CMAEvolutionStrategy(np.zeros(N), 1, {"popsize": size, "verbose": -9}).sp
    ours = Parameters(*parameter_table(N, 10, 4)[size // 10 - 1])
    raw = np.log((size + 1) / (2 * np.arange(1, size + 1)))
    np.testing.assert_allclose(ours.reward * raw[: size // 2], theirs.weights[: size // 2])
    np.testing.assert_allclose([ours.mu_eff, ours.c_1, ours.c_c], [theirs.weights.mueff, theirs.c1, theirs.cc])
    assert ours.c_mu == pytest.approx(theirs.cmu, rel=0.05)


def test_cma_es_solves_a_rotated_ellipsoid_as_soon_as_pycma():
    cma = pytest.importorskip("cma")
    matrix, counts = np.logspace(0, 3, N)[:, None] * ROTATION, []
    for seed in range(1, 6):
        options = {"bounds": [-5, 5], "ftarget": 1e-8, "seed": seed, "verbose": -9}
        strategy = cma.CMAEvolutionStrategy(np.zeros(N), 2, options)
        counts.append(strategy.optimize(lambda x: terms(x, matrix, 0, np)).countevals)
    ours = jcopt.minimize(problem(matrix, 0), "cma-es", seeds=32, x0=np.zeros(N), target=1e-8, budget=20_000)
    assert (ours.evaluations_to_target > 0).all() and ours.evaluations.mean() < 1.2 * np.mean(counts)


def test_growing_populations_solve_rotated_rastrigin():
    result = jcopt.minimize(problem(ROTATION, 10), "cma-es", x0=np.zeros(N), target=1e-8, budget=400_000)
    assert (result.evaluations_to_target > 0).sum() >= 7 and (result.info["restarts"] > 0).any()


def test_folding_maps_onto_the_box_and_is_undone():
    rng = np.random.default_rng(0)
    limits = -np.ones(500), 3 * np.ones(500), np.full(500, 0.2)
    folded = np.asarray(fold_smoothly(rng.uniform(-4, 6, 500), *limits))
    assert folded.min() >= -1 and folded.max() <= 3
    np.testing.assert_allclose(fold_smoothly(unfold(folded, *limits), *limits), folded, atol=1e-12)


def plain_lshade(function, budget, rng):
    """The paper's algorithm 2 in NumPy, with lists that really shrink."""
    x = rng.uniform(-5, 5, (18 * N, N))
    f, archive, spent = function(x), np.zeros((0, N)), len(x)
    mean_f, mean_cr, k = np.full(6, 0.5), np.full(6, 0.5), 0
    while spent < budget:
        size, r = len(x), rng.integers(6, size=len(x))
        cr = np.nan_to_num(rng.normal(mean_cr[r], 0.1).clip(0, 1))
        scale = np.zeros(size)
        while (redo := scale <= 0).any():
            scale[redo] = np.minimum(mean_f[r[redo]] + 0.1 * rng.standard_cauchy(redo.sum()), 1)
        pool, own = np.vstack([x, archive]), np.arange(size)
        first, second = (own + rng.integers(1, size, size)) % size, own.copy()
        while (redo := (second == own) | (second == first)).any():
            second[redo] = rng.integers(len(pool), size=redo.sum())
        leaders = f.argsort()[rng.integers(max(2, round(0.11 * size)), size=size)]
        v = x + scale[:, None] * (x[leaders] - x + x[first] - pool[second])
        v = np.where(v < -5, (x - 5) / 2, np.where(v > 5, (x + 5) / 2, v))
        crosses = (rng.random(x.shape) < cr[:, None]) | (np.arange(N) == rng.integers(N, size=(size, 1)))
        trials = np.where(crosses, v, x)
        gains, spent = f - (values := function(trials)), spent + size
        if (won := gains > 0).any():
            w, s, c = gains[won], scale[won], cr[won]
            mean_f[k] = w @ s**2 / (w @ s)
            mean_cr[k] = np.nan if np.isnan(mean_cr[k]) or not c.any() else w @ c**2 / (w @ c)
            k = (k + 1) % 6
        archive = rng.permutation(np.vstack([archive, x[won]]))
        x, f = np.where((gains >= 0)[:, None], trials, x), np.minimum(f, values)
        kept = f.argsort()[: round(18 * N + (4 - 18 * N) * spent / budget)]
        x, f, archive = x[kept], f[kept], archive[: round(2.6 * len(kept))]
    return f.min()


@pytest.mark.parametrize(("matrix", "ripple"), [(np.logspace(0, 2, N)[:, None] * ROTATION, 0), (np.eye(N), 10)])
def test_l_shade_ends_where_a_plain_implementation_does(matrix, ripple):
    rng = np.random.default_rng(0)
    theirs = [plain_lshade(lambda x: terms(x, matrix, ripple, np), 10_000, rng) for _ in range(25)]
    ours = jcopt.minimize(problem(matrix, ripple), "l-shade", seeds=25, budget=10_000).fun
    assert stats.ranksums(ours, theirs).pvalue > 0.01, (np.median(ours), np.median(theirs))


def test_l_shade_does_not_settle_outside_a_small_feasible_set_on_a_long_budget():
    g06 = jcopt.problems.get("g06")
    assert (jcopt.minimize(g06, "l-shade", budget=500_000, target=g06.optimum + 1e-4).evaluations_to_target > 0).all()
