"""Designs whose inequalities hold on a share of draws, against closed forms. The black boxes share compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jcopt import AskTell, Problem, Result, Status, explain, minimize, refine
from jcopt.cli.summary import as_text, summarise

LAWS = {
    "normal": stats.norm(0, 0.2),
    "uniform": stats.uniform(-0.3, 0.6),
    "lognormal": stats.lognorm(0.7, scale=0.1),
    "heavy": stats.t(2, 0, 0.1),
}


def cost(x):
    return 3 + (x[..., 0] - 1) ** 2 + (x[..., 1] - 2) ** 2


def least_cost(length):
    """Under x0 + x1 <= length and x0 <= -0.8, both of which bind."""
    return cost(np.array([-0.8, length + 0.8]))


def simulation(law, flaw=lambda outputs, chance: outputs):
    rng = np.random.default_rng(0)
    loads = iter(law.rvs(50_000, random_state=rng))

    def simulate(x):
        limits = {"length": x.sum() + next(loads) - 0.5, "exact": np.exp(x[0] + 0.8) - 1}
        return flaw((cost(x) + rng.normal(0, 0.05), limits), rng.random())

    return simulate


def problem_of(simulate, reliability=0.95):
    return Problem.from_simulation(simulate, -5, [5, 5], noisy=True, reliability=reliability)


def shares(law, result):
    return law.cdf(0.5 - result.x.sum(axis=-1))


@pytest.fixture(scope="module")
def solved():
    problem = problem_of(simulation(LAWS["normal"]))
    return problem, minimize(problem, seeds=16, budget=500, history=[20, 500], cores=1)


@pytest.mark.parametrize(("name", "share"), [("uniform", 0.95), ("lognormal", 0.8), ("heavy", 0.97)])
def test_the_share_is_reached_at_nearly_the_least_cost_whatever_the_law(name, share):
    law, budget = LAWS[name], round(50 / (1 - share))
    result = minimize(problem_of(simulation(law), share), seeds=2, budget=budget, cores=1)
    assert result.feasible.all() and (result.evaluations == budget).all()
    assert (1 - shares(law, result) < 1.6 * (1 - share)).all()
    assert (cost(result.x) < 1.05 * least_cost(0.5 - law.ppf(share))).all()


def test_the_reported_share_is_unbiased_and_its_error_is_true(solved):
    _, result = solved
    truth = shares(LAWS["normal"], result)
    scores = (result.reliability[:, 0] - truth) / result.reliability_error[:, 0]
    assert abs(scores.mean()) < 0.75 and 0.4 < scores.std() < 1.5
    assert (truth > 0.92).sum() >= 15 and result.feasible.sum() >= 15
    assert (result.feasible == (result.ineq <= 1e-9).all(axis=1)).all()
    assert not result.history.feasible[:, 0].any() and (result.history.feasible[:, 1] == result.feasible).all()


def test_an_inequality_without_noise_gets_no_margin(solved):
    _, result = solved
    assert (result.reliability[:, 1] == 1).all() and (result.x[:, 0] <= -0.8 + 1e-9).all()
    assert np.median(result.x[:, 0]) > -0.8001


def test_the_best_of_many_runs_is_not_the_least_reliable(solved):
    _, result = solved
    truth = shares(LAWS["normal"], result)
    assert shares(LAWS["normal"], result.best) > max(np.quantile(truth, 0.15), 0.94)


def test_the_share_is_summarised_saved_and_explained(solved, tmp_path):
    problem, result = solved
    result.save(tmp_path / "result")
    loaded, best = Result.load(tmp_path / "result"), result.best
    assert loaded.best.seed == best.seed and (loaded.reliability_error == result.reliability_error).all()
    told = f"held on {100 * best.reliability[0].round(4):.4g}% of fresh draws"
    assert told in repr(loaded)
    assert told in as_text(summarise(result, None) | {"problem": "", "algorithm": "", "seconds": 0})

    explanation = explain(problem, result)
    assert explanation.active == ["length", "exact"]
    assert explanation.multipliers["length"] == pytest.approx(2 * (2 - best.x[1]), rel=0.15)


def test_each_inequality_may_have_its_own_share_in_each_row_of_a_sweep():
    rng = np.random.default_rng(0)

    def simulate(x, deviation):
        return cost(x), dict(zip("ab", x + rng.normal(0, deviation, 2), strict=True))

    problem = problem_of(simulate, {"b": 0.8, "a": 0.97}).replace(args=(1.0,))
    result = minimize(problem, budget=2000, sweep=([0.1, 0.3],), cores=1)
    reached = stats.norm.cdf(-result.x[:, 0] / np.array([[0.1], [0.3]]))
    assert np.abs(np.log((1 - reached) / [0.03, 0.2])).max() < 0.6
    with pytest.raises(ValueError, match="reliability has no share for 'b'"):
        minimize(problem.replace(reliability={"a": 0.9}), budget=100)


def crashes(outputs, chance):
    return None if chance < 0.2 else outputs


def breaks(outputs, chance):
    f, limits = outputs
    return f, limits | {"length": np.inf if limits["length"] > 0 else limits["length"]}


@pytest.mark.parametrize("flaw", [crashes, breaks])
def test_a_failed_draw_is_left_out_unless_it_names_the_inequality_that_broke(flaw):
    law = LAWS["normal"]
    result = minimize(problem_of(simulation(law, flaw)), budget=1500, seeds=3, cores=1)
    assert result.feasible.sum() >= 2  # the last draws refute a sound design now and then, by chance
    assert abs(np.median(shares(law, result)) - 0.955) < 0.025
    assert (np.abs(result.reliability[:, 0] - shares(law, result)) < 3 * result.reliability_error[:, 0]).all()


def test_a_share_that_no_design_reaches_is_infeasible_although_the_means_hold():
    rng = np.random.default_rng(0)
    problem = problem_of(lambda x: (cost(x), [0.2 * x @ x - 1 + rng.normal(), x[0] - 4]))
    result = minimize(problem, seeds=3, budget=600, cores=1)
    assert (result.status == Status.INFEASIBLE).all() and (result.reliability[:, 0] < 0.92).all()
    assert explain(problem, result).conflict == ["ineq[0]"]


def test_a_session_is_resumed_and_is_not_feasible_before_its_draws_can_tell(tmp_path):
    session = AskTell(-5, [5, 5], n_ineq=2, noisy=True, reliability=0.9, budget=300, x0=[-3, -3])
    simulate, told = simulation(LAWS["normal"]), 0
    while not session.done:
        f, limits = zip(*map(simulate, session.ask()), strict=True)
        session.tell(f, [list(each.values()) for each in limits])
        if told < 20 <= told + len(f) or told < 100 <= told + len(f):
            assert not session.result().feasible and "was not measured" in repr(session.result())
            session.save(tmp_path / "session")
            session = AskTell.load(tmp_path / "session")
        told += len(f)
    assert told == 300 and session.result().feasible and 0.84 < shares(LAWS["normal"], session.result()) < 0.97


def test_a_checkpoint_keeps_the_share_and_belongs_to_it(tmp_path):
    problem, options = problem_of(simulation(LAWS["normal"])), {"budget": 40, "checkpoint": tmp_path / "run"}
    first, again = minimize(problem, **options), minimize(problem, **options)
    assert (first.reliability == again.reliability).all() and first.evaluations == 40
    with pytest.raises(ValueError, match="belongs to a call with a different"):
        minimize(problem.replace(reliability=0.9), **options)


def test_jax_functions_that_ask_for_the_key_share_it():
    def load(x, key):
        return x[0] + jax.random.normal(key)

    def own(x, key="b"):
        return {"a": x[0], "b": x[1]}[key]

    x, key = jnp.array([1.0, 2.0]), jax.random.key(3)
    f, g, _ = Problem(load, 0, [5, 5], ineq=[load, own, jnp.sum], noisy=True).evaluate(x, key=key)
    assert f != 1 and g.tolist() == [f, 2, 3]
    assert Problem(lambda x: x[1], 0, [5, 5], ineq=load, noisy=True).evaluate(x, key=key)[:2] == (2, f)


@pytest.mark.parametrize("share", [0, 1, 95, -0.1, np.nan, True, [], "high", {"length": 1.0}])
def test_a_reliability_must_be_a_share(share):
    with pytest.raises(ValueError, match="reliability"):
        problem_of(cost, share)


def test_what_cannot_heed_a_reliability_says_so():
    problem = problem_of(simulation(LAWS["normal"]))
    with pytest.raises(ValueError, match="needs noisy=True"):
        problem.replace(noisy=False)
    with pytest.raises(ValueError, match="DE judges a point by one draw"):
        minimize(problem, "de")
    with pytest.raises(ValueError, match="SQP judges a point by one draw"):
        refine(problem, [0, 0])
    with pytest.raises(ValueError, match="one bad draw in 20: give at least 40"):
        minimize(problem, budget=39)
    with pytest.raises(ValueError, match="reliability has 3 values for 2 constraints"):
        minimize(problem.replace(reliability=[0.9] * 3), budget=100)
