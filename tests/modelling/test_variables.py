"""Named variables and `maximize`, with everything else."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcopt
from jcopt import Choice, Integer, Problem, Real, Result, Status, minimize, report
from jcopt.cli import main

VARIABLES = {
    "rate": Real(1e-8, 0.3, log=True),
    "mix": Real(0, [1, 2, 3], shape=(2, 3)),
    "teeth": Integer(12, 60),
    "gauge": Choice([1.25, 0.5, 0.8]),
}
START = {"rate": 1e-3, "mix": 0.25, "teeth": 13, "gauge": 0.5}


def merit(v, rate, xp=jnp):
    misses = xp.log(v["rate"] / rate) ** 2 + ((v["mix"] - 0.5) ** 2).sum() + (v["teeth"] - 20.2) ** 2
    return 7 - misses - (v["gauge"] - 0.8) ** 2


DESIGN = Problem(merit, variables=VARIABLES, args=(1e-6,), maximize=True)


def test_names_and_the_users_sign_reach_every_part_of_a_result(tmp_path):
    options = {"x0": START, "budget": 2000, "history": [1, 2000], "target": 6.95, "stop_at_target": False}
    result = minimize(DESIGN, checkpoint=tmp_path / "run", **options)
    result.save(tmp_path / "result")
    for each in (result, Result.load(tmp_path / "result"), minimize(DESIGN, checkpoint=tmp_path / "run", **options)):
        best = each.best.variables
        assert (best["teeth"], best["gauge"], best["mix"].shape) == (20, 0.8, (2, 3)) and best[
            "teeth"
        ].dtype.kind == "i"
        assert best["rate"] == pytest.approx(1e-6) and each.best.fun == pytest.approx(6.96) == each.fun.max()
        assert each.variables["mix"].shape == (8, 2, 3) and each.x.shape == (8, 9)
        assert (each.status == Status.TARGET).all() and each.metadata["target"] == 6.95
        np.testing.assert_allclose(each.history.fun[:, 0], merit(START | {"mix": np.full(6, 0.25)}, 1e-6))
        assert "at teeth     20" in str(each) and "8 of 8 seeds agree" in str(each)
    assert DESIGN.evaluate(best)[0] == pytest.approx(DESIGN.evaluate(result.best.x)[0]) == result.best.fun
    with pytest.raises(ValueError, match="different sense"):
        minimize(DESIGN.replace(maximize=False), checkpoint=tmp_path / "run", **options)


def test_the_best_of_unequal_runs_is_the_greatest():
    result = minimize(DESIGN, "de", budget=50)
    block = report.checkpoint_statistics(DESIGN, result)
    assert result.best.fun == block.best == result.optima().fun[0] == result.fun.max() > result.fun.min() == block.worst


def test_a_sweep_and_a_log_variable_at_its_bound():
    rates = minimize(DESIGN, sweep=([1e-9, 1e-4, 5.0],), x0=START, budget=2000).best.variables["rate"]
    np.testing.assert_allclose(rates, [1e-8, 1e-4, 0.3], rtol=1e-6)
    assert rates[0] >= 1e-8 and rates[2] <= 0.3


def test_derivatives_of_a_named_maximum():
    def optimum(rate, top):
        variables = {
            "rate": Real(1e-8, 1, log=True),
            "mix": Real(0, top),
            "teeth": Integer(12, 60),
            "gauge": Choice([0.5]),
        }
        result = jcopt.refine(DESIGN.replace(variables=variables, args=(rate,)), START)
        return jnp.stack([result.variables["rate"], result.fun])

    np.testing.assert_allclose(jax.jit(jax.jacfwd(optimum, (0, 1)))(1e-4, 0.3), [[1, 0], [0, 0.4]], atol=1e-6)


def test_an_integer_may_index_and_a_choice_may_be_a_row():
    variables = {"k": Integer(0, 2), "bolt": Choice([(4, 0.7), (5, 0.8), (6, 1.0)])}
    problem = Problem(
        lambda v: jnp.array([3.0, 1, 2])[v["k"]] + (v["bolt"][0] * v["bolt"][1] - 4) ** 2, variables=variables
    )
    best = minimize(problem, "de", x0={"k": 0, "bolt": (6, 1.0)}, budget=200).best.variables
    assert best["k"] == 1 and best["bolt"].tolist() == [5, 0.8]


def test_a_black_box_gets_pythons_own_types_and_may_choose_among_strings(tmp_path):
    def cost(v):
        assert (type(v["layers"]), type(v["size"])) == (int, float) and list(v) == ["size", "metal", "layers"]
        return {"steel": 2, "tin": 1, None: 3}[v["metal"]] + len(range(v["layers"])) + (v["size"] - 1) ** 2

    variables = {"size": Real(0, 2), "metal": Choice(["steel", "tin", None]), "layers": Integer(1, 4)}
    problem = Problem.from_simulation(cost, variables=variables)
    result = minimize(problem, "de", x0={"size": 0, "metal": None, "layers": 4}, budget=4000)
    result.save(tmp_path / "result")
    assert Result.load(tmp_path / "result").best.variables == {
        "size": pytest.approx(1, abs=1e-5),
        "metal": "tin",
        "layers": 1,
    }
    assert "'tin'" in str(result)


def test_the_command_maximises(tmp_path, capsys, monkeypatch):
    (tmp_path / "mine.py").write_text(
        "import jcopt\np = jcopt.Problem(lambda v: 2 - v['a'] ** 2, "
        "variables={'a': jcopt.Real(-1, 1)}, maximize=True, optimum=2)"
    )
    assert main(["run", f"{tmp_path}/mine.py:p", "--algorithm", "de", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["success_rate"] == 1 and 2 >= summary["best"] > summary["worst"] >= 1.9999 == summary["target"]
    assert abs(summary["best_variables"]["a"]) < 0.01


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"a": Real(2, 1)}, {}, "lower bound of 'a' = 2 is above the upper bound of 'a'"),
        ({"a": Real(0, [1, np.nan])}, {}, r"upper bound of 'a\[1\]' is NaN"),
        ({"a": Real(0, np.inf)}, {"algorithm": "de"}, "variable 'a' has an infinite range"),
        ({"a": Real(0, 1, log=True)}, {}, "'a' has log=True.*above 0"),
        ({"a": Real(0, [1, 1], shape=3)}, {}, "bounds of 'a'.*do not fit"),
        ({"a": Real(0, 1, shape=(1000, 1000))}, {}, "size of 'a'.*past the limit"),
        ({"a": Integer(0.2, 0.8)}, {}, "no multiple between the lower bound of 'a'"),
        ({"a": Choice([])}, {}, "'a' needs a list"),
        ({"a": Choice(["x", "y"])}, {}, "options of 'a'.*only a black box"),
        ({"a": (0, 1)}, {}, "'a' must be a jcopt.Real"),
        ({}, {}, "variables must be a dict"),
        ({"a": Choice([1, 2])}, {"x0": {"a": 3}}, r"x0\['a'\] is 3, which is not among"),
        ({"a": Real(0, 1)}, {"x0": {"b": 3}}, "unknown variable 'b'"),
        ({"a": Real(0, 1), "b": Real(0, 1)}, {"x0": {"b": 0}}, "lacks variable 'a'"),
        ({"a": Real(0, 1, shape=2)}, {"x0": {"a": [0, 0, 0]}}, r"x0\['a'\] has shape \(3,\)"),
    ],
)
def test_errors_name_the_variable(variables, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(Problem(lambda v: v["a"].sum(), variables=variables), **options)
