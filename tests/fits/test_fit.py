"""`jcopt.fit` against SciPy and closed forms. Two models, on one grid, serve nearly every test."""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jcopt
from jcopt import Fit, Status
from jcopt.fits import batch

M = 20
TIMES, TRUTH, START = np.linspace(0, 4, M), np.array([5, 0.9, 1]), np.array([3.0, 0.5, 0.5])
POWERS = np.vander(TIMES, 3, increasing=True)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def decay(t, p, xp=jnp):
    return p[0] * xp.exp(-p[1] * t) + p[2]


def linear(matrix, p):
    return matrix @ p


def noisy(*shape, noise=0.2, seed=0):
    return decay(TIMES, TRUTH, np) + np.random.default_rng(seed).normal(0, noise, (*shape, M))


def by_scipy(t, y, **options):
    return optimize.curve_fit(lambda t, *p: decay(t, p, np), t, y, TRUTH, method="trf", jac="cs", **TIGHT, **options)


def assert_as_scipy(fit, t, y, **options):
    parameters, covariance = by_scipy(t, y, **options)
    assert fit.converged and fit.degrees_of_freedom == len(y) - 3
    np.testing.assert_allclose(fit.parameters, parameters, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-5)
    np.testing.assert_allclose(fit.standard_errors, np.sqrt(np.diag(covariance)), rtol=1e-5)


def test_each_member_is_as_scipy_has_it_and_as_it_is_alone():
    y = noisy(2, 3)
    fits = jcopt.fit(decay, TIMES, y, START)
    assert fits.parameters.shape == (2, 3, 3) and fits.covariance.shape == (2, 3, 3, 3)
    for index in np.ndindex(2, 3):
        assert_as_scipy(fits[index], TIMES, y[index])
    np.testing.assert_array_equal(jcopt.fit(decay, TIMES, y[1, 2], START).covariance, fits.covariance[1, 2])
    np.testing.assert_allclose(fits.chi_square, ((fits.curve(TIMES) - y) ** 2).sum(axis=-1))


def test_places_weights_starts_and_gaps_may_differ_even_in_a_square_batch():
    random = np.random.default_rng(1)
    t, sigma = np.sort(random.uniform(0, 4, (M, M))), random.uniform(0.05, 0.2, (M, M))
    y = np.ma.array(decay(t, TRUTH, np) + sigma * random.normal(size=(M, M)), mask=False)
    y[0, 3], y[1, 4], sigma[2, 5], t[3, 6] = np.nan, np.ma.masked, np.inf, np.nan
    fits = jcopt.fit(decay, t, y, START * random.uniform(0.8, 1.2, (M, 3)), sigma=sigma)
    for i in range(5):
        kept = np.arange(M) != (3 + i if i < 4 else -1)
        assert_as_scipy(fits[i], t[i, kept], y.data[i, kept], sigma=sigma[i, kept], absolute_sigma=True)
    np.testing.assert_allclose(fits.curve(t[:, 10:12])[7], decay(t[7, 10:12], fits.parameters[7], np))


def test_hopeless_members_are_flagged_and_leave_the_others_alone():
    y, start = noisy(5), np.tile(START, (5, 1))
    clean = jcopt.fit(decay, TIMES, y, start)
    y[0], y[1, 2:], y[2, 0], start[3, 0] = np.nan, np.nan, np.inf, np.nan
    fits = jcopt.fit(decay, TIMES, y, start)
    assert fits.status.tolist() == [Status.NO_FINITE_VALUE] * 4 + [Status.CONVERGED]
    assert np.isnan(fits.parameters[:4]).all() and np.isnan(fits.covariance[:4]).all()
    np.testing.assert_array_equal(fits.covariance[4], clean.covariance[4])
    assert np.isnan(fits.band(TIMES)[0]).any(axis=1).tolist() == [True] * 4 + [False]
    assert "4 had too few data" in str(fits) and "not converged" in str(jcopt.fit(decay, TIMES, y[0], START))


def test_ordinary_fits_and_their_errors_take_one_batch_of_runs(monkeypatch):
    calls, y = [], noisy(200)
    y[0] = np.nan
    monkeypatch.setattr(batch, "minimize", lambda *given, **named: calls.append(1) or jcopt.minimize(*given, **named))
    assert jcopt.fit(decay, TIMES, y, START).converged[1:].all() and len(calls) == 1


def test_each_fit_may_have_its_own_bounds():
    y, lower, upper = noisy(4), np.full((4, 3), -np.inf), np.full((4, 3), np.inf)
    lower[:3, 1], upper[:3, 1] = [0.1, 0.2, 0.6], [0.7, 3, 0.6]
    lower, upper, y = np.r_[[[np.nan] * 3], lower], np.r_[upper[:1], upper], np.r_[y[:1], y]
    fits, y = jcopt.fit(decay, TIMES, y, START, lower, upper)[1:], y[1:]
    assert fits.parameters[[0, 2], 1].tolist() == [0.7, 0.6] and fits.on_bounds[:, 1].tolist() == [1, 0, 0, 0]
    for i in (1, 3):
        assert_as_scipy(fits[i], TIMES, y[i])
    for i in (0, 2):
        columns = np.c_[np.exp(-fits.parameters[i, 1] * TIMES), np.ones(M)]
        expected, (squares,), *_ = np.linalg.lstsq(columns, y[i])
        errors = np.sqrt(np.diag(np.linalg.inv(columns.T @ columns)) * squares / (M - 2))
        np.testing.assert_allclose(fits.parameters[i, ::2], expected, rtol=1e-6)
        np.testing.assert_allclose(fits.standard_errors[i], [errors[0], np.nan, errors[1]], rtol=1e-6)


def test_parameters_are_marked_as_explain_marks_them():
    def residuals(p, matrix, y):
        return matrix @ p - y

    y, lower, upper = noisy(), np.array([-50, -50, -50.0]), np.array([50, 50, 50.0])
    twins, blind, faint = POWERS[:, [0, 1, 1]], POWERS * [1, 1, 0], POWERS * [1, 1, 1e-4]
    for matrix, highest in [(twins, 50), (blind, 50), (POWERS, 0.1), (faint, 50)]:
        upper[2] = highest
        fit = jcopt.fit(linear, matrix, y, np.zeros(3), lower, upper)
        problem = jcopt.Problem.from_residuals(residuals, lower, upper, args=(matrix, y))
        why = jcopt.explain(problem, jcopt.minimize(problem, "sqp", x0=fit.parameters, seeds=1))
        np.testing.assert_allclose(fit.covariance, why.covariance, rtol=1e-5)
        assert fit.converged and [f"x[{i}]" for i in np.flatnonzero(fit.undetermined)] == why.undetermined
        assert [f"x[{i}]" for i in np.flatnonzero(fit.on_bounds)] == why.on_bounds


def test_an_ill_conditioned_polynomial_keeps_its_digits():
    matrix, y = np.vander(TIMES + 3000, 3), noisy()
    fit = jcopt.fit(linear, matrix, y, np.zeros(3))
    expected, covariance = np.polyfit(TIMES, y, 2, cov=True)
    assert fit.converged and not fit.undetermined.any()
    np.testing.assert_allclose(fit.parameters[0], expected[0], rtol=1e-4)
    np.testing.assert_allclose(fit.covariance[0, 0], covariance[0, 0], rtol=1e-6)


def test_a_linear_model_has_students_intervals_and_bands():
    y, new = noisy(2), np.vander([-1.0, 2, 7], 3, increasing=True)
    for sigma, quantile in [(None, stats.t.ppf(0.95, M - 3)), (0.3, stats.norm.ppf(0.95))]:
        fits = jcopt.fit(linear, POWERS, y, np.zeros(3), sigma=sigma)
        expected, squares, *_ = np.linalg.lstsq(POWERS, y.T)
        np.testing.assert_allclose(fits.parameters, expected.T, rtol=1e-11)
        deviation = np.sqrt(squares / (M - 3))[:, None] if sigma is None else np.full((2, 1), sigma)
        inverse, signs = np.linalg.inv(POWERS.T @ POWERS), np.array([-1, 1])[:, None, None]
        reach = signs * quantile * deviation
        np.testing.assert_allclose(fits.intervals(0.9), expected.T + reach * np.sqrt(np.diag(inverse)), rtol=1e-6)
        curve = (new @ expected).T + reach * np.sqrt(np.diag(new @ inverse @ new.T))
        np.testing.assert_allclose(fits.band(new, 0.9), curve, rtol=1e-6)


def test_profiles_are_lopsided_stop_at_bounds_and_may_never_end():
    y = noisy(noise=0.6)
    fit = jcopt.fit(decay, TIMES, y, START)
    level = fit.chi_square * (1 + stats.f.ppf(0.95, 1, M - 3) / (M - 3))

    def excess(rate):
        return np.linalg.lstsq(np.c_[np.exp(-rate * TIMES), np.ones(M)], y)[1][0] - level

    rate = fit.parameters[1]
    low, high = optimize.brentq(excess, 0.01, rate), optimize.brentq(excess, rate, 10)
    np.testing.assert_allclose(np.array(fit.intervals())[:, 1], [low, high], rtol=1e-5)
    assert high - rate > 1.1 * (rate - low)
    for bound in (rate - 0.05, rate + 0.05):
        bounded = jcopt.fit(decay, TIMES, y, START, upper=[np.inf, bound, np.inf])
        assert bounded.intervals()[1][1] == bound and 0 < bounded.intervals()[0][1] < rate - 0.05
    lower, upper = jcopt.fit(linear, POWERS[:, [0, 1, 1]], y, np.zeros(3)).intervals()
    assert np.isfinite([lower[0], upper[0]]).all() and [*-lower[1:], *upper[1:]] == [np.inf] * 4


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_a_robust_fit_is_scipys_and_its_errors_are_the_scatter_of_its_answers(loss):
    random = np.random.default_rng(2)
    y = noisy(1500, noise=0.05) + (random.random((1500, M)) < 0.05) * random.normal(0, 1, (1500, M))
    y[:, 7] = np.nan
    fits, kept = jcopt.fit(decay, TIMES, y, TRUTH, loss=loss, scale=0.15), np.arange(M) != 7
    peer = optimize.least_squares(lambda p: (decay(TIMES, p, np) - y[0])[kept], TRUTH, loss=loss, f_scale=0.15, **TIGHT)
    np.testing.assert_allclose(fits.parameters[0], peer.x, rtol=1e-6)
    np.testing.assert_allclose(fits.chi_square[0], 2 * peer.cost)
    covered = np.abs(fits.parameters - TRUTH) < stats.t.ppf(0.9, M - 4) * fits.standard_errors
    np.testing.assert_allclose(covered.mean(axis=0), 0.8, atol=0.05)


def test_an_absolute_fit_of_a_constant_is_the_median_with_its_error():
    y = np.random.default_rng(3).normal(0, 2, (300, 101))
    fits = jcopt.fit(lambda _, p: p, None, y, 0.0, loss="absolute")
    np.testing.assert_allclose(fits.parameters, np.median(y, axis=1), atol=1e-6)
    np.testing.assert_allclose(fits.standard_errors.mean(), 2 * np.sqrt(np.pi / 2 / 101), rtol=0.07)


def test_poisson_counts_have_the_likelihoods_maximum_and_fishers_errors():
    counts = np.random.default_rng(4).poisson(np.exp(POWERS @ [2, -1.2, 0.1]))
    fit, p = jcopt.fit(lambda x, p: jnp.exp(x @ p), POWERS, counts, np.zeros(3), loss="poisson"), np.zeros(3)
    for _ in range(50):
        information = POWERS.T * (mean := np.exp(POWERS @ p)) @ POWERS
        p += np.linalg.solve(information, POWERS.T @ (counts - mean)) / 2
    assert (counts == 0).any()
    np.testing.assert_allclose(fit.parameters, p, rtol=1e-5)
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(information), rtol=1e-5)
    likelihoods = stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, mean)
    np.testing.assert_allclose(fit.chi_square, 2 * likelihoods.sum())


@pytest.mark.parametrize("loss", ["squares", "poisson"])
def test_intervals_cover_the_truth_as_often_as_they_say(loss):
    truth = TRUTH * [10, 1, 10] if loss == "poisson" else TRUTH
    y = np.random.default_rng(5).poisson(decay(TIMES, truth, np), (1000, M)) if loss == "poisson" else noisy(1000)
    lower, upper = jcopt.fit(decay, TIMES, y, truth * 0.7, loss=loss).intervals(0.9)
    np.testing.assert_allclose(((lower < truth) & (truth < upper)).mean(axis=0), 0.9, atol=0.03)


def test_constraints_hold_and_shrink_the_errors():
    y, normal = noisy(), np.array([1.0, 1, 0])
    options = {"eq": lambda p: normal @ p - 3, "ineq": lambda p: p[2] - 10}
    fit = jcopt.fit(linear, POWERS, y, np.zeros(3), sigma=0.2, **options)
    free, inverse = np.linalg.lstsq(POWERS, y)[0], 0.04 * np.linalg.inv(POWERS.T @ POWERS)
    gain = inverse @ normal / (normal @ inverse @ normal)
    np.testing.assert_allclose(fit.parameters, free - gain * (normal @ free - 3), atol=1e-5)
    np.testing.assert_allclose(fit.covariance, inverse - np.outer(gain, normal @ inverse), rtol=1e-6)
    np.testing.assert_allclose(fit.intervals()[1] - fit.parameters, 1.959964 * fit.standard_errors, rtol=1e-3)
    assert fit.degrees_of_freedom == M - 2


def test_with_no_start_the_whole_box_is_searched():
    y = np.sin(np.array([[2.0], [11]]) * TIMES) + np.random.default_rng(6).normal(0, 0.05, (2, M))
    fits = jcopt.fit(lambda t, p: jnp.sin(p["pace"] * t), TIMES, y, lower=0, upper={"pace": 14})
    np.testing.assert_allclose(fits.parameters["pace"], [2, 11], atol=0.03)


def test_complex_data_count_twice():
    random = np.random.default_rng(7)
    matrix, y = (random.normal(size=shape) + 1j * random.normal(size=shape) for shape in [(M, 3), M])
    y[4] = np.nan
    fit, kept = jcopt.fit(linear, matrix, y, np.zeros(3)), np.arange(M) != 4
    parts = np.r_[matrix[kept].real, matrix[kept].imag]
    expected, (squares,), *_ = np.linalg.lstsq(parts, np.r_[y[kept].real, y[kept].imag])
    np.testing.assert_allclose(fit.parameters, expected, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(parts.T @ parts) * squares / (2 * M - 5), rtol=1e-6)
    np.testing.assert_allclose(np.mean(fit.band(matrix), axis=0), matrix @ expected, rtol=1e-6)


def test_a_numpy_model_is_called_only_inside_its_bounds():
    def model(t, p):
        assert not isinstance(p, np.ndarray) or p[1] <= 2
        return decay(t, p, np)

    y = noisy(2)
    fits = jcopt.fit(model, TIMES, y, [3, 2, 0.5], upper=[np.inf, 2, np.inf])
    assert_as_scipy(fits[1], TIMES, y[1])
    exact = jcopt.fit(decay, TIMES, y, START)
    np.testing.assert_allclose(fits.band([0.5, 9]), exact.band([0.5, 9]), rtol=1e-6)
    np.testing.assert_allclose(fits[0].intervals(), exact[0].intervals(), rtol=1e-5)


def test_a_model_with_only_a_reverse_rule_or_none_has_errors_and_bands():
    @jax.custom_vjp
    def reverse_only(z):
        return jnp.exp(z)

    def opaque(z):
        return jax.pure_callback(np.exp, z, z, vmap_method="expand_dims")

    reverse_only.defvjp(lambda z: (jnp.exp(z),) * 2, lambda value, weight: (value * weight,))
    expected = jcopt.fit(decay, TIMES, noisy(), START).band(TIMES)
    for exp in (reverse_only, opaque):
        fit = jcopt.fit(lambda t, p, exp=exp: p[0] * exp(-p[1] * t) + p[2], TIMES, noisy(), START)
        np.testing.assert_allclose(fit.band(TIMES), expected, rtol=1e-6)


class Peak(NamedTuple):
    height: float
    rest: dict


def test_trees_and_tables_go_in_and_come_out_and_are_saved(tmp_path):
    def model(table, p):
        return decay(table["time"], [p.height, p.rest["rate"][0], p.rest["floor"]])

    y = noisy(2)
    table = pd.DataFrame({"time": TIMES, "label": "a"})
    start = Peak(y.max(axis=1), {"rate": [0.5], "floor": 0})
    fits = jcopt.fit(model, table, pd.DataFrame(y), start, lower=Peak(0, {"rate": 0}))
    expected = jcopt.fit(decay, TIMES, y, START)
    assert fits.names == ["height", "rest.floor", "rest.rate[0]"] and "rest.floor" in str(fits[0])
    np.testing.assert_allclose(fits.standard_errors.rest["rate"], expected.standard_errors[:, 1:2], rtol=1e-5)
    np.testing.assert_allclose(fits.band(table[:3]), expected.band(TIMES[:3]), rtol=1e-5)
    fits.save(tmp_path / "fits")
    for path in (tmp_path / "fits", Path(__file__).parents[1] / "data" / "fit-1.npz"):
        loaded = Fit.load(path)
        assert loaded.names == fits.names and loaded.converged.all()
        np.testing.assert_allclose(loaded.parameters["rest"]["floor"], fits.parameters.rest["floor"], rtol=1e-5)
        np.testing.assert_allclose(loaded.covariance, fits.covariance, rtol=1e-5)
    with pytest.raises(ValueError, match="no model or data"):
        loaded.intervals()


def test_a_model_that_has_changed_is_traced_again():
    offset = np.zeros(M)

    def model(matrix, p):
        return matrix @ p + offset

    before = jcopt.fit(model, POWERS, noisy(), np.zeros(3)).parameters
    offset += 1
    np.testing.assert_allclose(jcopt.fit(model, POWERS, noisy(), np.zeros(3)).parameters, before - [1, 0, 0], rtol=1e-6)


@pytest.mark.parametrize(("back_end", "dtype"), [("emulator", "float64"), ("emulator", "float32"), ("vmap", "float32")])
def test_other_back_ends_and_precisions_agree(back_end, dtype, monkeypatch):
    expected = jcopt.fit(decay, TIMES, noisy(5), START)
    monkeypatch.setenv("JCOPT_BACK_END", back_end)
    fits = jcopt.fit(decay, TIMES, noisy(5), START, dtype=dtype)
    assert fits.metadata["back_end"] == back_end and fits.converged.all() and fits.parameters.dtype == dtype
    tolerance = 1e-6 if dtype == "float64" else 2e-3
    np.testing.assert_allclose(fits.parameters, expected.parameters, rtol=tolerance)
    np.testing.assert_allclose(fits.standard_errors, expected.standard_errors, rtol=tolerance)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": np.zeros(M + 1)}, "returns shape"),
        ({"y": "text"}, "array of numbers"),
        ({"sigma": np.ones(3)}, "sigma has shape"),
        ({"sigma": np.arange(M)}, r"not for y\[0\]"),
        ({"lower": [0, 0]}, "lower has shape"),
        ({"lower": 2, "upper": [3, 1, 3]}, r"p\[1\] has the lower bound 2"),
        ({"start": None, "lower": np.zeros(3)}, "finite bounds"),
        ({"start": [1, np.nan, 1]}, "finite"),
        ({"loss": "hubber"}, "Did you mean 'huber'"),
        ({"loss": "poisson", "sigma": 1}, "counts"),
        ({"scale": 0}, "positive"),
        ({"model": lambda t, p: p["a"] * t, "start": {"a": 1}, "lower": {"b": 0}}, "parts"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        jcopt.fit(**{"model": decay, "x": TIMES, "y": noisy(), "start": START} | changes)
