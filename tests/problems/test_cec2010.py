"""CEC 2010 against values computed with ddmtolab, which reports violations in place of signed constraints."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

from jcopt import problems

REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "cec2010.json").read_text())["problems"]
# The problems whose optimum is exact, and the z that attains it.
EXACT = {"C03": 1, "C07": 0, "C08": 0, "C09": 0, "C10": 0, "C14": 0, "C15": 0, "C16": 0, "C17": 0, "C18": 0}


def shift(name, dim):
    return problems.constants.load("cec2010", f"{name}_o")[:dim]


@pytest.mark.parametrize("dim", [10, 30])
@pytest.mark.parametrize("name", [f"C{number:02}" for number in range(1, 19)])
def test_matches_the_reference(name, dim):
    problem, reference = problems.get(name, dim), REFERENCE[f"{name}_D{dim}"]
    np.testing.assert_array_equal(np.column_stack([problem.lower, problem.upper]), [reference["bounds"]] * dim)

    for point in reference["points"]:
        f, g, h = map(np.asarray, problem.evaluate(np.array(point["x"])))
        assert (g.shape, h.shape) == ((reference["n_ineq"],), (reference["n_eq"],))
        violations = np.maximum([*g, *(np.abs(h) - problem.eq_tol)], 0)
        assert [f, *violations] == pytest.approx([point["f"], *point["violations"]], rel=1e-9, abs=1e-9)

    if name in EXACT:
        f, g, h = map(np.asarray, problem.evaluate(shift(name, dim) + EXACT[name]))
        assert problem.optimum == 0
        assert f == pytest.approx(0, abs=1e-20)
        assert np.all(g <= 0) and np.all(np.abs(h) <= problem.eq_tol)
    else:
        assert problem.optimum < 0


def test_derivatives_exist_at_the_shift():
    # At z = 0, z cos(sqrt|z|) has slope 1 and z sin(sqrt|z|) has slope 0, though sqrt|z| has none.
    df, dg, _ = jax.jit(jax.jacfwd(problems.get("C14").evaluate))(shift("C14", 10))
    np.testing.assert_array_equal(df, np.zeros(10))
    np.testing.assert_array_equal(dg, [[-1] * 10, [1] * 10, [0] * 10])
