"""Rough and noisy functions: finding that out, the trust region, and honest estimates."""

import zlib

import jax
import numpy as np
import pytest

import jcopt
from jcopt import Problem, Status, minimize
from jcopt.core.points import Points
from jcopt.local.roughness import PLACES, roughness_of
from jcopt.local.trust_region.models import first_variances, fit

LEVEL = 1e-3


@jax.jit
def roughness(values):
    points = Points(x=values, f=jax.numpy.nan_to_num(values[:, 0], nan=np.inf), violation=values[:, 0], values=values)
    return roughness_of(jax.tree.map(lambda a: a[0], points), jax.tree.map(lambda a: a[1:], points))


def test_the_difference_table_tells_noise_from_curvature_at_any_scale():
    rng, verdicts, bounded = np.random.default_rng(0), [], []
    for _ in range(200):
        size, t = 10 ** rng.uniform(-9, 9), rng.uniform() + 1e-3 * PLACES
        smooth = size * np.c_[np.exp(3 * t) + np.sin(9 * t), t]
        noisy = smooth + size * rng.normal(0, 1e-5, smooth.shape)
        assert not roughness(smooth).rough and roughness(0 * smooth + size).rough
        verdicts.append(roughness(noisy).rough)
        bounded.append(1e-5 * size < roughness(noisy).most_noise[0] < 1e-4 * size)
        smooth[5:] = np.nan  # a wall
        assert not roughness(smooth).rough
        smooth[2] = np.nan  # an accident
        assert roughness(smooth).rough
    assert np.mean(verdicts) > 0.97 and np.mean(bounded) > 0.75


def test_the_models_recover_a_quadratic_and_the_noise_of_a_plane():
    rng, n = np.random.default_rng(0), 3
    s, gradient, root = rng.normal(size=(60, n)), rng.normal(size=n), rng.normal(size=(n, n))
    values = np.c_[s @ gradient + ((s @ root) ** 2).sum(axis=1) / 2, s.sum(axis=1) + rng.normal(0, 0.05, len(s))]
    given, variances = (s, values, np.ones(len(s), bool), np.ones(n, bool)), first_variances(1, np.dtype(float))
    for _ in range(15):
        models, variances = jax.jit(fit)(*given, variances, np.ones(1, bool), np.full(2, np.inf))
    np.testing.assert_allclose(models.linear.T, [gradient, np.ones(n)], atol=0.03)
    np.testing.assert_allclose(models.hessian(np.zeros(1)), root @ root.T, atol=0.01)
    assert models.noise[0] < 1e-3 and models.noise[1] == pytest.approx(0.05, rel=0.3)


@pytest.mark.parametrize("height", [1e4, 1e9])
def test_a_point_beside_a_pole_does_not_spoil_the_models(height):
    s, gradient = np.random.default_rng(0).normal(size=(60, 3)), np.array([1.0, -2, 0.5])
    values = np.c_[s @ gradient + (s**2).sum(axis=1) / 2, s.sum(axis=1)]
    values[np.argmax((s**2).sum(axis=1))] = height
    given = s, values, np.ones(len(s), bool), np.ones(3, bool), first_variances(1, np.dtype(float))
    models, _ = jax.jit(fit)(*given, np.ones(1, bool), np.full(2, np.inf))
    np.testing.assert_allclose(models.linear.T, [gradient, np.ones(3)], atol=0.05)


def exact(x):
    """The least f on the disc is 0, on its edge."""
    return np.array([np.hypot(x[0] - 3, x[1] - 4) ** 2 / 16 - 1, x @ x - 1])


def flawed(x, flaw, outputs=exact):
    rng, values = np.random.default_rng(zlib.crc32(x.tobytes())), outputs(x)
    if flaw == "crashes" and rng.uniform() < 0.1:
        return None
    if flaw == "digits":
        return tuple(LEVEL * np.round(values / LEVEL))
    return tuple(values + LEVEL * (np.sin(2e4 * x.sum()) if flaw == "ripple" else rng.uniform(-1, 1, 2)))


@pytest.mark.parametrize("algorithm", ["hybrid", "trust-region"])
@pytest.mark.parametrize("flaw", ["digits", "ripple", "noise", "crashes"])
def test_a_flawed_simulator_is_solved_in_30_evaluations_a_variable(flaw, algorithm):
    seeds = 30 if flaw == "crashes" else 10  # which points crash follows their last bits, so few runs would be luck
    result = minimize(Problem.from_simulation(flawed, -5, [5, 5], args=(flaw,)), algorithm, seeds=seeds, budget=60)
    assert np.mean([(exact(x) < [0.01, 2 * LEVEL]).all() for x in result.x]) >= 0.8


@pytest.mark.parametrize("flaw", ["digits", "noise"])
def test_a_flawed_simulator_is_not_left_in_the_basin_of_its_start(flaw):
    def two_basins(x):
        """The constraint leaves x[0] <= -2, where the least f is 0.5, and x[0] >= 1, where it is 0."""
        return np.array([(x[0] ** 2 + x[1] ** 2 - 1) / 6, (x[0] + 2) * (1 - x[0]) / 6])

    problem = Problem.from_simulation(lambda x, flaw: flawed(x, flaw, two_basins), -5, [5, 5], args=(flaw,))
    result = minimize(problem, seeds=10, budget=60, x0=[-4, 1])
    assert np.mean([(two_basins(x) < [0.01, 2 * LEVEL]).all() for x in result.x]) >= 0.8


@pytest.mark.parametrize("crashes", [0, 0.2])
def test_a_short_run_of_the_trust_region_ends_feasible_beside_its_iterate(crashes):
    def simulate(x):
        return None if np.random.default_rng(zlib.crc32(x.tobytes())).uniform() < crashes else tuple(exact(x))

    problem = Problem.from_simulation(simulate, -1.5, [1.5, 1.5])
    result = minimize(problem, "trust-region", seeds=15, budget=25, x0=[0.1, -0.5])
    assert result.feasible.all() and np.median(result.fun) < 0.01


def test_the_trust_region_converges_on_exact_functions_and_fills_the_workers():
    result = minimize(Problem.from_simulation(lambda x: tuple(exact(x)), -5, [5, 5]), "trust-region", seeds=20)
    assert np.mean(result.status == Status.CONVERGED) > 0.9  # a few stall on rounding
    assert result.evaluations.max() < 150
    np.testing.assert_allclose(result.x, [[0.6, 0.8]] * 20, atol=1e-5)
    session, sizes = jcopt.AskTell(-5, [5, 5], n_ineq=1, algorithm="trust-region", workers=4, budget=120), []
    while not session.done:
        sizes.append(len(points := session.ask()))
        session.tell(*np.transpose([exact(x) for x in points]))
    assert np.median(sizes) == 4 and abs(session.result().fun) < 1e-3


def test_coordinate_search_solves_a_sum_of_rippled_terms():
    shift = np.array([1.3, -2.1, 0.7, 3.2])

    def rastrigin(x):
        return ((x - shift) ** 2 + 10 * (1 - np.cos(2 * np.pi * (x - shift)))).sum()

    assert (minimize(Problem(rastrigin, -5, [5] * 4, black_box=True), seeds=5, budget=600).fun < 1e-8).sum() >= 4


def test_cell_search_follows_a_valley_that_runs_across_the_steps():
    def valley(x, rows, bottom):
        return ((rows @ (x - bottom)) ** 2).sum()

    rows = np.logspace(0, 1.5, 4)[:, None] * np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    problem = Problem(valley, 0, [15] * 4, steps=[1, 1, 1, 0], args=(rows, np.array([4, 11, 7, 6.3])), black_box=True)
    solved = minimize(problem, seeds=30, budget=800, target=1e-8).fun <= 1e-8
    assert solved.mean() > 0.45  # about two thirds do, and a third without that search


def test_a_noisy_black_box_gets_an_unbiased_estimate_and_a_true_standard_error(tmp_path):
    rng, calls = np.random.default_rng(0), []

    def measure(x):
        calls.append(x)
        f, g = exact(x)
        return f + rng.normal(0, 0.05), g

    problem = Problem.from_simulation(measure, -5, [5, 5], noisy=True)
    result = minimize(problem, seeds=20, budget=150, checkpoint=tmp_path / "run")
    assert len(calls) == result.evaluations.sum() == 3000 > len(np.unique(calls, axis=0))
    true = np.array([exact(x) for x in result.x])
    scores = (result.fun - true[:, 0]) / result.standard_error
    assert abs(scores.mean()) < 0.7 and 0.6 < scores.std() < 1.6
    assert result.feasible.all() and (result.ineq[:, 0] == true[:, 1]).all() and np.median(true[:, 0]) < 0.03
    assert "standard error" in repr(result)
    again = minimize(problem, seeds=20, budget=150, checkpoint=tmp_path / "run")
    assert len(calls) == 3000 and (again.standard_error == result.standard_error).all()


def test_a_noisy_run_hands_in_its_last_point_however_short_it_is():
    rng = np.random.default_rng(0)
    problem = Problem.from_simulation(lambda x: (exact(x)[0] + rng.normal(0, 0.01), -1), -5, [5, 5], noisy=True)
    result = minimize(problem, seeds=10, budget=16, x0=[-4, -4])
    assert np.median([exact(x)[0] for x in result.x]) < exact(np.array([-4, -4]))[0] / 2


def test_a_noisy_session_is_retraced_although_it_repeats_points(tmp_path):
    rng, session = np.random.default_rng(0), jcopt.AskTell(-5, [5, 5], n_ineq=1, budget=60, noisy=True)
    while not session.done:
        points = session.ask()
        session.tell(*np.transpose([exact(x) + rng.normal(0, [0.05, 0]) for x in points]))
    session.save(tmp_path / "session")
    loaded = jcopt.AskTell.load(tmp_path / "session").result()
    assert loaded.fun == session.result().fun and loaded.standard_error > 0 and len(loaded.log["f"]) == 60


def test_a_noisy_jax_function_gets_an_unbiased_estimate():
    problem = Problem(lambda x, key: ((x - 1) ** 2).sum() + 0.1 * jax.random.normal(key), -5, [5, 5], noisy=True)
    result = minimize(problem, seeds=64, budget=900)
    true = ((result.x - 1) ** 2).sum(axis=1)
    scores = (result.fun - true) / result.standard_error
    assert abs(scores.mean()) < 0.4 and 0.7 < scores.std() < 1.3 and np.median(true) < 0.02
    assert (result.evaluations == 900).all()
