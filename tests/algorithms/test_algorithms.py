"""Each algorithm against a figure of its paper, and each option at work. Full reproductions are scripts."""

import numpy as np
import pytest

from jcopt import ABC, DE, ICDE, MCEA, Hybrid, IWODERing, MeABC, minimize, problems

pytestmark = pytest.mark.optimised


def evaluations_to_target(name, algorithm, budget, seeds=25):
    problem = problems.get(name)
    target = problem.optimum + (problems.tolerance(name) or 1e-6 * problem.optimum)
    return minimize(problem, algorithm, seeds=seeds, budget=budget, target=target).evaluations_to_target


@pytest.mark.parametrize(
    ("algorithm", "name", "published"),
    [
        ("iwo-de-ring", "g09", 13_455),  # Hu et al., Table 5
        (IWODERing(neighbourhood="knn"), "g04", 15_656),  # Table 14
        ("icde", "g09", 37_929),  # Jia et al., Table 6
        ("icde", "g15", 10_074),
        ("mcea", "g15", 474),  # Sun et al., Table 5
        ("meabc", "f13", 5_535),  # Bansal et al., Table 2
        ("abc", "f13", 9_069),
        (ABC(guidance=1.5), "f13", 5_587),
    ],
    ids=str,
)
def test_evaluations_to_target_are_near_the_published_mean(algorithm, name, published, unoptimised):
    counts = evaluations_to_target(name, algorithm, 500_000)
    assert (counts > 0).all() and 0.7 < counts.mean() / published < 1.3


@pytest.mark.parametrize(
    ("variant", "plain"),
    [
        *((DE(strategy), DE()) for strategy in ["rand/2", "best/1", "best/2", "current-to-best/1"]),
        (IWODERing(global_best=True), IWODERing()),
        (IWODERing(weeds=False), IWODERing()),
        (ICDE(archive=False, feasible_share="parents"), ICDE()),
        (ICDE(k=0.01), ICDE()),
        (MeABC(penalty=1000), MeABC()),
        (MCEA(model="histogram", ranking="stochastic"), MCEA()),
        (MCEA.of_2010(model="gaussian"), MCEA()),
    ],
    ids=lambda algorithm: type(algorithm).__name__,
)
def test_an_option_changes_the_course_and_still_solves_an_easy_problem(variant, plain, unoptimised):
    problem = problems.get("g24")
    changed, unchanged = (minimize(problem, a, budget=30_000, history=[100, 600]) for a in (variant, plain))
    assert changed.best.feasible and changed.best.fun == pytest.approx(problem.optimum, abs=1e-2)
    assert (changed.history.x != unchanged.history.x).any()


@pytest.mark.parametrize(
    ("name", "budget"), [("g02", 500_000), ("g17", 100_000), ("g22", 20_000), ("meabc/E3", 20_000)]
)
def test_hybrid_solves_the_hard_problems(name, budget):
    assert (evaluations_to_target(name, "hybrid", budget, seeds=10) > 0).all()


def test_hybrid_solves_g22_within_a_few_refinements():
    counts = evaluations_to_target("g22", "hybrid", 20_000)
    assert np.median(np.where(counts > 0, counts, np.inf)) < 2000


def test_hybrid_keeps_a_slow_refinement_that_is_the_only_way_to_feasibility():
    """C11's one equality has a vanishing gradient where it holds."""
    assert minimize(problems.get("C11"), Hybrid("finite"), seeds=25, budget=200_000, target=0).feasible.all()
