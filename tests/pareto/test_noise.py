"""Noisy fronts against their closed forms. The true front is a quarter of the unit circle."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jcopt import AskTell, Front, Problem, Status, pareto

SIZE, NOISE = 12, 0.05


def exact(x):
    """The objectives, and the distance outside the circle."""
    x = np.asarray(x)
    return x[..., :2] + (x[..., 2:] - 1) ** 2, np.hypot(x[..., 0], x[..., 1]) - 1


def measured(seed, in_objectives=NOISE, **options):
    rng = np.random.default_rng(seed)

    def simulate(x):
        f, slack = exact(x)
        return f + rng.normal(0, in_objectives, 2), [rng.normal(0, NOISE) - slack]

    return Problem.from_simulation(simulate, [0, 0, 0], 2, noisy=True, **options)


@pytest.fixture(scope="module")
def front():
    return pareto(measured(0), size=SIZE, budget=4000)


def test_the_points_are_near_the_true_front_and_inside_the_limit(front):
    f, slack = exact(front.x)
    assert len(front) >= 8 and front.feasible and front.status == Status.BUDGET
    assert slack.min() > 0 and np.median(np.linalg.norm(f, axis=1)) < 1.15 and f.min(axis=0).max() < 0.3
    assert front.evaluations == len(front.log["seed"]) == 4000 and front.reliability is None


def test_the_values_are_the_means_and_errors_of_the_last_draws(front):
    last = pd.DataFrame(front.log).tail(1000).groupby(["x[0]", "x[1]", "x[2]"])[["f[0]", "f[1]"]]
    points = list(map(tuple, front.x))
    np.testing.assert_allclose(front.fun, last.mean().loc[points])
    np.testing.assert_allclose(front.standard_error, last.sem().loc[points])


def test_an_earlier_front_is_a_start_but_its_values_are_drawn_afresh(front):
    table = front.table | {"f[0]": front.fun[:, 0] - 0.3}
    again = pareto(measured(1), size=SIZE, budget=400, known=table)
    f, _ = exact(again.x)
    assert np.median(np.linalg.norm(f, axis=1)) < 1.2 and np.abs(again.fun - f).max() < 2 * NOISE


def test_the_start_can_be_on_the_front():
    assert [0.8, 0.8, 1] in pareto(measured(4), size=SIZE, budget=3, x0=[0.8, 0.8, 1]).x.tolist()


def test_a_session_takes_noise_and_survives_its_file(tmp_path):
    problem = measured(2)
    session = AskTell([0] * 3, [2] * 3, n_objectives=2, n_ineq=1, size=SIZE, budget=300, noisy=True)
    session.add([1, 1, 1], [-9, -9], [-1])  # a single draw, however good, is not an estimate
    while not session.done:
        f, g, _ = zip(*map(problem.evaluate, session.ask()), strict=True)
        session.tell(f, g)
    session.save(tmp_path / "session")
    found = AskTell.load(tmp_path / "session").front()
    np.testing.assert_array_equal(found.fun, session.front().fun)
    assert found.feasible and np.abs(found.fun - exact(found.x)[0]).max() < 2 * NOISE


def test_a_reliability_holds_all_along_the_front(tmp_path):
    found = pareto(measured(3, in_objectives=0, reliability=0.95), size=SIZE, budget=6000)
    shares = stats.norm.cdf(exact(found.x)[1] / NOISE)
    assert len(found) >= 8 and shares.min() > 0.9 and 0.94 < np.median(shares) < 0.999
    assert (np.abs(found.reliability[:, 0] - shares) < 4 * found.reliability_error[:, 0]).all()
    found.save(tmp_path / "front")
    loaded = Front.load(tmp_path / "front")
    assert repr(loaded) == repr(found) and "reliability" in repr(found)
    np.testing.assert_array_equal(loaded.table["standard_error(f[1])"], found.standard_error[:, 1])
    np.testing.assert_array_equal(loaded.table["reliability_error(ineq[0])"], found.reliability_error[:, 0])


def test_a_jax_front_on_an_equality_is_unbiased_over_many_seeds():
    def objectives(x, key):
        return (x[:2] + (x[2] - 1) ** 2) * jnp.array([1, -1]) + jax.random.uniform(key, (2,)) / 5 - 0.1

    problem = Problem(objectives, [0] * 3, 2, eq=lambda x: x[:2] @ x[:2] - 1, maximize=[False, True], noisy=True)
    fronts = pareto(problem, size=SIZE, budget=3000, seeds=30)
    x, fun, errors = (np.vstack([getattr(f, name) for f in fronts]) for name in ("x", "fun", "standard_error"))
    f, slack = exact(x)
    scores = (fun * [1, -1] - f) / errors
    assert len(x) > 30 * 10 and np.abs(slack).max() < 1e-6 and np.linalg.norm(f, axis=1).mean() < 1.03
    assert abs(scores.mean()) < 0.15 and 0.85 < scores.std() < 1.15
