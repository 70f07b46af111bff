"""A black box's standard errors follow the function, wherever its parameters lie."""

import numpy as np
import pytest

from jcopt import Problem, explain, minimize


def errors_of(residuals, start):
    problem = Problem.from_residuals(residuals, np.full(len(start), -np.inf), np.inf, black_box=True)
    return explain(problem, minimize(problem, "sqp", x0=start, seeds=1)).standard_errors


@pytest.mark.parametrize("origin", [1e6, 1e9])
def test_a_line_over_timestamps_has_the_slope_error_of_a_centred_one(origin):
    since = np.linspace(0, 10, 50)
    y = since - 5 + np.random.default_rng(0).normal(size=50)
    expected = np.sqrt(np.polyfit(since, y, 1, cov=True)[1][0, 0])
    assert errors_of(lambda p: p[0] * (origin + since) + p[1] - y, [1, 1])[0] == pytest.approx(expected, rel=0.05)


def test_parameters_that_only_their_sum_determines_stay_undetermined():
    since = np.linspace(0, 10, 50)
    y = 3 * since + np.random.default_rng(0).normal(size=50)
    assert np.isinf(errors_of(lambda p: (p[0] + p[1]) * since - y, [1e3, 0.1])).all()


@pytest.mark.parametrize("origin", [6.2e7, 6.2e9])
def test_a_narrow_peak_has_the_same_errors_far_from_zero(origin):
    detuning = np.linspace(-2e5, 2e5, 81)
    y = 1 - 0.8 / (1 + ((detuning - 1e4) / 2e4) ** 2) + np.random.default_rng(0).normal(0, 0.01, 81)

    def errors_at(origin):
        def residuals(p):
            return p[3] - p[0] / (1 + ((origin + detuning - p[1]) / p[2]) ** 2) - y

        return errors_of(residuals, [0.5, origin + 5e3, 3e4, 1])

    assert errors_at(origin) == pytest.approx(errors_at(0), rel=0.05)
