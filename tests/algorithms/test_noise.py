"""What a noisy search returns: estimates that no choice has flattered, at points that are feasible with a margin."""

import jax
import numpy as np
import pytest

from jcopt import Problem, Result, Status, explain, minimize


def hill(x, top, key):
    return top - ((x - 1) ** 2).sum() + 0.5 * jax.random.normal(key)


HILL = Problem(hill, -5, [5, 5], args=(0.0,), noisy=True, maximize=True)


@pytest.mark.parametrize("budget", [9, 400])
def test_the_best_of_several_seeds_is_unbiased_and_well_chosen(budget):
    result = minimize(HILL, seeds=800, budget=budget, x0=[1, 2])[np.arange(800).reshape(100, 8)]
    best = result.best
    losses, best_losses = (((each.x - 1) ** 2).sum(axis=-1) for each in (result, best))
    assert abs((best.fun + best_losses).mean()) < 0.35 * best.standard_error.mean()  # the greatest fun has about 1.4
    assert best_losses.mean() <= losses.mean()


def test_the_rows_of_a_sweep_and_a_saved_result_choose_alike(tmp_path):
    result = minimize(HILL, seeds=30, budget=400, sweep=([0.0, 7.0, -3.0],))
    result.save(tmp_path / "result")
    chosen = [row.best.seed for row in result]
    assert result.best.seed.tolist() == Result.load(tmp_path / "result").best.seed.tolist() == chosen
    assert [row.optima().seed[0] for row in result] == chosen != result.fun.argmax(axis=1).tolist()


def bowl(x):
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2


def simulated(limit, deviation=0.1, **options):
    """A bowl under one noisy constraint, so that all share their compiled code."""
    rng = np.random.default_rng(0)

    def simulate(x):
        return bowl(x) + rng.normal(0, 0.1), limit(x) + rng.normal(0, deviation)

    return Problem.from_simulation(simulate, -5, [5, 5], noisy=True, **options)


def half_plane(x):
    return x.sum() - 1


def outside_a_disc(x):
    return 2 - np.hypot(x[0] - 1.2, x[1] - 2)


def plateau(x):
    """It never holds by more than one deviation."""
    return 0.1 * (np.exp(2 * half_plane(x)) - 1)


@pytest.mark.parametrize(
    ("limit", "optimum", "budget", "gap"),
    [(half_plane, 2, 60, 0.5), (half_plane, 2, 300, 0.35), (outside_a_disc, 3.24, 200, 0.8), (plateau, 2, 300, 6)],
)
def test_a_noisy_constraint_holds_at_the_end_for_a_small_price(limit, optimum, budget, gap):
    result = minimize(simulated(limit), seeds=20, budget=budget, x0=[1.5, 1.5], cores=1)
    assert (result.evaluations == budget).all()
    assert result.feasible.sum() >= 18 and sum(limit(x) < 0 for x in result.x) >= 18  # about 98% do
    assert np.median([bowl(x) for x in result.x]) < optimum + gap


@pytest.mark.parametrize("budget", [1, 2, 3, 5, 8, 13, 21, 34])
def test_however_short_a_run_is_it_keeps_to_its_budget_and_loses_no_feasible_start(budget):
    result = minimize(simulated(half_plane), seeds=20, budget=budget, x0=[-1, 0], cores=1)
    assert len(result.log["f"]) == result.evaluations.sum() == 20 * budget
    assert result.feasible.sum() >= 19 and sum(half_plane(x) < 0 for x in result.x) >= 19


def test_a_lucky_draw_does_not_end_the_search_for_a_target():
    result = minimize(simulated(half_plane), seeds=20, budget=200, x0=[0.5, 0.52], target=np.inf, cores=1)
    assert (result.status == Status.TARGET).sum() >= 19 and (result.x.sum(axis=1) < 1).all()
    assert np.median(result.evaluations) < 200


@pytest.mark.parametrize("algorithm", ["hybrid", "de"])
def test_explain_names_a_noisy_conflict_only_if_there_is_one(algorithm):
    possible, impossible = simulated(half_plane), simulated(lambda x: x @ x + 0.5)
    for short in minimize(possible, seeds=8, budget=1, x0=[0.1, 1.1], cores=1):
        assert explain(possible, short, algorithm=algorithm).conflict == []
    assert explain(impossible, minimize(impossible, budget=20), algorithm=algorithm).conflict == ["ineq[0]"]
