"""Many curves with a parameter in common, against SciPy's dense solver."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jcopt
from jcopt.local.choice import choose_refiner
from jcopt.problem import definition_of

CURVES, TIMES = 30, np.linspace(0, 4, 12)


def decays(t, p, xp=jnp):
    return p["height"][:, None] * xp.exp(-p["rate"] * t)[None] + p["floor"][:, None]


def unpacked(vector):
    return {"floor": vector[:CURVES], "height": vector[CURVES:-1], "rate": vector[-1]}


RANDOM = np.random.default_rng(0)
TRUTH = np.r_[RANDOM.uniform(-0.2, 1, CURVES), RANDOM.uniform(1, 3, CURVES), 1.3]
Y = decays(TIMES, unpacked(TRUTH), np) + RANDOM.normal(0, 0.05, (CURVES, len(TIMES)))
START = np.full(len(TRUTH), 0.5)


def residuals(vector, xp=jnp):
    return (decays(TIMES, unpacked(vector), xp) - Y).ravel()


def by_scipy():
    return least_squares(residuals, START, "cs", (0, 10), xtol=1e-15, ftol=1e-15, gtol=1e-15, args=(np,))


def test_fit_finds_the_answer_and_the_errors_of_shared_parameters():
    fit, peer = jcopt.fit(decays, TIMES, Y, unpacked(START), 0, 10), by_scipy()
    free = peer.x > 1e-9
    covariance = np.linalg.inv(peer.jac[:, free].T @ peer.jac[:, free]) * 2 * peer.cost / (Y.size - free.sum())
    assert fit.shape == () and fit.converged and not free.all()
    np.testing.assert_array_equal(fit.on_bounds["floor"], ~free[:CURVES])
    np.testing.assert_allclose(fit.parameters["height"], peer.x[CURVES:-1], rtol=1e-6)
    np.testing.assert_allclose(fit.covariance[np.ix_(free, free)], covariance, rtol=1e-5, atol=1e-12)


def test_a_sparse_fit_keeps_to_its_budget_and_ignores_a_factor_that_cancels():
    problem = jcopt.Problem.from_residuals(lambda v: residuals(v[1:].at[-1].multiply(v[0])), np.zeros(62), 10)
    assert choose_refiner(definition_of(problem).model(np.dtype(float)).function, 62).sparse
    result = jcopt.minimize(problem, "sqp", x0=np.r_[1, START], seeds=1).best
    assert result.status == jcopt.Status.CONVERGED
    np.testing.assert_allclose(result.fun, 2 * by_scipy().cost, rtol=1e-10)
    for budget in (1, 62, 64, 130):
        short = jcopt.minimize(problem, "sqp", x0=np.r_[1, START], seeds=1, budget=budget).best
        assert short.evaluations <= budget and short.status == jcopt.Status.BUDGET
