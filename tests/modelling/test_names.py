"""Constraints by name, from the way in to the result, its file and its log."""

import jax
import numpy as np
import pytest

import jcopt
from jcopt import Problem, Result

SEARCH = jcopt.DE(population=8)
BOX = [0, 0], [2, 2]


def cost(x):
    return -x[0] - x[1]


def limits(x):
    return {"stress": x[0] - 1, "mass": [x[1] - 1.5, x[1] - 1.25]}


def balance(x):
    return x[0] - x[1]


FUNCTIONS = {"stress": lambda x: limits(x)["stress"], "mass": lambda x: limits(x)["mass"]}
TOLERANCES = {"ineq_tol": {"stress": 0.5}, "eq_tol": {"balance": 2}}
FORMS = {
    "functions": lambda **more: Problem(cost, *BOX, ineq=FUNCTIONS, eq={"balance": balance}, **more),
    "dict": lambda **more: Problem(cost, *BOX, ineq=limits, eq=lambda x: {"balance": balance(x)}, **more),
    "black functions": lambda **more: FORMS["functions"](black_box=True, **more),
    "black dict": lambda **more: FORMS["dict"](black_box=True, **more),
    "simulation": lambda **more: Problem.from_simulation(
        lambda x: (cost(x), limits(x), {"balance": balance(x)}), *BOX, **more
    ),
}


def check_names(result):
    x, named = np.asarray(result.x), result.constraints
    assert list(named) == ["stress", "mass", "balance"]
    np.testing.assert_allclose(named["stress"], x[..., 0] - 1)
    np.testing.assert_allclose(named["mass"], x[..., 1:] - np.broadcast_to([1.5, 1.25], x.shape))
    np.testing.assert_allclose(named["balance"], x[..., 0] - x[..., 1])


@pytest.mark.parametrize("form", FORMS)
def test_names_and_their_tolerances_reach_the_result_and_its_file(form, tmp_path):
    result = jcopt.minimize(FORMS[form](**TOLERANCES).replace(optimum=0), SEARCH, budget=400, seeds=1)
    np.testing.assert_allclose(result.best.x, [1.5, 1.25], atol=0.02)
    result.save(tmp_path / "result.npz")
    for each in (result, result.best, Result.load(tmp_path / "result.npz")):
        check_names(each)
    assert "stress = " in str(result)
    assert result.log is None or list(result.log)[3:7] == ["stress", "mass[0]", "mass[1]", "balance"]


@pytest.mark.parametrize("form", ["dict", "simulation"])
def test_a_resumed_checkpoint_has_the_names(form, tmp_path):
    for _ in range(2):
        check_names(jcopt.minimize(FORMS[form](**TOLERANCES), SEARCH, budget=400, seeds=1, checkpoint=tmp_path / "run"))


def test_a_tolerance_by_name_can_be_mapped_over():
    def solve(tolerance):
        problem = FORMS["functions"](**TOLERANCES | {"ineq_tol": {"stress": tolerance}})
        return jcopt.solve(problem, SEARCH, jax.random.key(0), budget=600)

    result = jax.jit(jax.vmap(solve))(np.array([0.0, 0.5]))
    check_names(result)
    np.testing.assert_allclose(result.constraints["stress"], [0, 0.5], atol=0.02)


def test_other_names_on_the_same_formula_do_not_come_from_a_cache():
    for name in ("first", "second"):
        problem = Problem(cost, *BOX, ineq={name: limits}, eq=balance, eq_tol=2)
        result = jcopt.minimize(problem, SEARCH, budget=400, seeds=1)
        assert list(result.constraints) == [f"{name}.stress", f"{name}.mass", "eq[0]"]


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ineq": limits, "ineq_tol": {"stres": 1}}, "Did you mean 'stress'"),
        ({"ineq": limits, "eq_tol": {"stress": 1}}, "eq_tol names 'stress'"),
        ({"ineq": limits, "ineq_tol": {"mass": [1, 2, 3]}}, r"ineq_tol\['mass'\] has 3 values for 2"),
        ({"ineq": limits, "ineq_tol": {"mass": -1}}, r"ineq_tol\['mass'\]=-1"),
        ({"ineq": {"stress": lambda x: x[0] < 1}}, "'stress' must return real numbers"),
        ({"ineq": lambda x: {"stress": "high"}}, "'stress' returned 'high'"),
        ({"ineq": {"stress": 3}}, r"ineq\['stress'\] must be a function"),
        ({"ineq": {1: balance}}, "must be strings"),
        ({"ineq": {"twin": balance}, "eq": {"twin": balance}}, "both name 'twin'"),
    ],
)
def test_errors_name_the_constraint(options, words, black_box):
    with pytest.raises((TypeError, ValueError), match=words):
        jcopt.minimize(Problem(cost, *BOX, black_box=black_box, **options), SEARCH, budget=400, seeds=1)
