"""`hybrid` with no knowledge of scale, with missing bounds, and on packings and clusters."""

import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from jcopt import AskTell, Hybrid, Problem, Status, minimize
from jcopt.algorithms.hybrid.parts.vacancy import moves
from jcopt.run.batch import chunk_size

sys.path.insert(0, str(Path(__file__).parents[2] / "scripts"))
from benchmarks import workloads

pytestmark = pytest.mark.optimised
TIMES = np.array([0.3, 1, 3])


def decays(k, sizes):
    """Zero at k = sizes, and flat far above."""
    return jnp.sum((jnp.exp(-jnp.abs(k / sizes)[:, None] * TIMES[None]) - np.exp(-TIMES)[None]) ** 2)


@pytest.mark.parametrize(
    ("lower", "upper", "sizes"),
    [
        (0, 1, [2e-5, 6e-6, 3e-4]),
        (0, 1e10, [2, 0.3, 5]),
        (0, np.inf, [1e-6, 4, 3e4]),
        (-np.inf, 0, [-2, -3e-3, -50]),
        (1e9, 1e12, [2e11, 5e10, 3e9]),
    ],
)
def test_the_answer_is_found_whatever_its_size_beside_the_box(lower, upper, sizes, unoptimised):
    result = minimize(Problem(decays, lower, [upper] * 3, args=(np.array(sizes, float),)), seeds=8, target=1e-12)
    np.testing.assert_allclose(result.x, np.tile(sizes, (8, 1)), rtol=1e-4)


def test_a_search_with_no_bounds_goes_outward_from_x0_and_never_leaves_the_numbers(unoptimised):
    well = Problem(
        lambda x, slope: slope * x[0] - jnp.exp(-jnp.sum((x - 5e4) ** 2)), -np.inf, [np.inf] * 2, args=(0.0,)
    )
    assert np.allclose(minimize(well, x0=[5e4 + 1, 5e4], seeds=2, budget=9000).x, 5e4, atol=1e-4, rtol=0)
    runaway = minimize(well.replace(args=(1.0,)), seeds=2, budget=9000)
    assert np.isfinite(runaway.x).all() and (runaway.status == Status.UNBOUNDED).all()


def test_a_session_takes_missing_bounds_on_whole_numbers_too(unoptimised):
    session = AskTell([0, -np.inf], np.inf, steps=[1, 0], budget=300)
    while not session.done:
        x = session.ask()
        assert np.isfinite(x).all() and (x[:, 0] >= 0).all()
        session.tell((x[:, 0] - 417.3) ** 2 + (x[:, 1] + 30) ** 2)
    assert np.allclose(session.result().x, [417, -30], atol=1e-4)


def test_a_cluster_is_solved_and_gets_more_patience():
    problem, target = workloads.cluster()
    assert (minimize(problem, seeds=8, target=target).evaluations_to_target > 0).all()
    assert minimize(problem, seeds=1).best.evaluations >= 4 * 2000 * 39
    assert minimize(problem, seeds=1, budget=100_000).best.evaluations == 100_000


def test_objects_are_nudged_down_a_staircase_on_which_refinement_finds_no_slope(monkeypatch):
    """Each of 8 points in a plane pays for the number of the ring that it stands in."""
    rings = Problem(lambda v: jnp.floor(300 * jnp.hypot(*(v.reshape(2, 8) - 0.3))).sum(), 0, [1] * 16)
    whole = minimize(rings, Hybrid(evolution=0), seeds=4, budget=9999)
    assert (whole.fun <= 8).all()

    # However long the nudges go on gaining, the run pauses when it is asked to, and its course is the same.
    counts = []
    monkeypatch.setattr(chunk_size, "SEGMENT_SECONDS", 1e-9)
    paused = minimize(
        rings, Hybrid(evolution=0), seeds=[1], budget=9999, callback=lambda r: counts.append(r.evaluations[0])
    )
    assert len(counts) > 100 and np.diff(counts).max() < 100
    np.testing.assert_array_equal(paused.x[0], whole.x[1])


@pytest.mark.parametrize("n", [10, 21, 26, 41, 120])
def test_every_layout_renumbers_whole_objects(n):
    known = moves.layouts(n)
    assert 0 < len(known.objects) <= moves.SLOTS
    for objects, places, successors in zip(*known, strict=True):
        assert sorted(successors) == list(range(n)) and (places[successors] == places).all()
        assert (objects[successors] == np.where(objects < 0, -1, (objects + 1) % (objects.max() + 1))).all()
