"""CEC 2006 against values computed with pagmo and pymoo."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

from jcopt import problems

pytestmark = pytest.mark.optimised
REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "cec2006.json").read_text())["problems"]


def test_every_problem_has_reference_values():
    assert problems.names("cec2006") == [f"cec2006/{name}" for name in REFERENCE]


@pytest.mark.parametrize("name", REFERENCE)
def test_matches_the_reference(name):
    problem, reference = problems.get(name), REFERENCE[name]
    np.testing.assert_array_equal(problem.lower, reference["lower"])
    np.testing.assert_array_equal(problem.upper, reference["upper"])
    assert problem.optimum == reference["f_star"]

    evaluate = jax.jit(problem.evaluate)
    for point in reference["points"]:
        f, g, h = map(np.asarray, evaluate(np.array(point["x"])))
        assert (g.shape, h.shape) == ((reference["n_ineq"],), (reference["n_eq"],))
        # Where g22's equalities hold, they are differences of terms near 1e7.
        tol = 1e-7 if name == "g22" and point["kind"] in ("best", "better") else 1e-9
        assert [f, *g, *h] == pytest.approx([point["f"], *point["g"], *point["h"]], rel=tol, abs=tol)
        if point["kind"] == "best":
            assert f == pytest.approx(problem.optimum, rel=1e-10)
            feasible = np.all(g <= 1e-10) and np.all(np.abs(h) <= problem.eq_tol + tol)
            assert feasible == (name != "g20")


@pytest.mark.parametrize(("x1", "x2", "k1", "k2"), [(299, 99, 30, 28), (300, 100, 31, 29), (400, 200, 31, 30)])
def test_g17_jumps_at_the_start_of_each_piece(x1, x2, k1, k2):
    f, _, _ = jax.jit(problems.get("g17").evaluate)(np.array([x1, x2, 380, 380, 0, 0.1]))
    assert f == k1 * x1 + k2 * x2


def test_g12_measures_to_the_nearest_of_its_729_balls():
    x = np.random.default_rng(0).uniform(0, 10, (200, 3))
    centres = np.indices((9, 9, 9)).reshape(3, -1).T + 1
    nearest = ((x[:, None] - centres) ** 2).sum(axis=2).min(axis=1)
    _, g, _ = jax.jit(jax.vmap(problems.get("g12").evaluate))(x)
    np.testing.assert_allclose(g[:, 0], nearest - 0.0625, atol=1e-12)
