"""Any pytree as the variables."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcopt
from jcopt import Choice, Front, Integer, Problem, Real, Result


class Filter(NamedTuple):
    taps: object
    delay: object


WANTED = {"gain": np.array([0.5, 3.0]), "stages": [np.array(-0.25), (Filter(np.arange(4.0).reshape(2, 2) / 4, 0.75),)]}
LOWER = jax.tree.map(lambda leaf: np.full(np.shape(leaf), -1.0), WANTED)
UPPER = {"gain": 2.0, "stages": 1.0}
LABELS = ["gain[0]", "gain[1]", "stages.0", "stages.1.0.taps[0, 0]"]


def misfit(p):
    assert isinstance(p["stages"][1][0], Filter)
    return sum(jax.tree.leaves(jax.tree.map(lambda a, b: ((a - b) ** 2 + np.zeros(())).sum(), p, WANTED)))


def assert_is_the_optimum(found):
    expected = WANTED | {"gain": np.array([0.5, 2.0])}
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4, strict=True), found, expected)


def test_trees_go_in_and_come_out_under_jit_vmap_and_grad():
    def solved(cap, start):
        problem = Problem(misfit, LOWER, UPPER | {"gain": cap})
        result = jcopt.refine(problem, start)
        return result.variables["gain"].sum(), result

    starts = jax.tree.map(lambda leaf: np.stack([leaf, leaf / 2]), LOWER)
    slopes, batch = jax.jit(jax.vmap(jax.grad(solved, has_aux=True)))(np.array([2.0, 0.0]), starts)
    np.testing.assert_allclose(slopes, [1, 2])
    assert batch.variables["stages"][1][0].taps.shape == (2, 2, 2)
    assert_is_the_optimum(batch[0].variables)


def test_a_black_box_gets_trees_and_its_result_is_stored_without_the_classes(tmp_path):
    problem = Problem(misfit, LOWER, UPPER, black_box=True)
    result = jcopt.minimize(problem, "sqp", x0=LOWER)
    assert_is_the_optimum(result.best.variables)
    assert_is_the_optimum(pickle.loads(pickle.dumps(result)).best.variables)
    assert list(result.log)[:4] == LABELS and "at stages.1.0.delay" in repr(result)

    result.save(tmp_path / "result.npz")
    loaded = Result.load(tmp_path / "result.npz").best.variables
    plain = {"gain": 0, "stages": [0, ({"taps": 0, "delay": 0},)]}
    assert jax.tree.structure(loaded) == jax.tree.structure(plain)
    assert problem.evaluate(loaded)[0] == problem.evaluate(result.best.variables)[0] == result.best.fun
    assert jcopt.minimize(problem, "sqp", x0=LOWER, known=result.log).best.fun <= result.best.fun


def test_real_integer_and_choice_may_be_leaves(tmp_path):
    variables = [Filter(taps=Integer(1, 9), delay=Real(1e-3, 1, log=True)), {"window": Choice(["hann", "flat"])}]
    session = jcopt.AskTell(variables=variables, algorithm="de", budget=100, x0=[Filter(3, 0.1), {"window": "flat"}])
    points = session.ask()
    assert points[0] == [Filter(3, pytest.approx(0.1)), {"window": "flat"}] and type(points[0][0].taps) is int
    session.tell([(point[0].taps - 3) ** 2 + (point[1]["window"] == "hann") for point in points])
    session.save(tmp_path / "session.npz")
    assert set(jcopt.AskTell.load(tmp_path / "session.npz").ask()[0][0]) == {"taps", "delay"}


def test_a_front_of_trees(tmp_path):
    problem = Problem(lambda p: [p.taps.sum(), (1 - p.taps[0]) ** 2 + p.delay], Filter(np.zeros(2), 0), 1)
    front = jcopt.pareto(problem, size=8, budget=1500)
    np.testing.assert_allclose(front.variables.taps.sum(axis=1), front.fun[:, 0])
    front.save(tmp_path / "front.npz")
    np.testing.assert_array_equal(Front.load(tmp_path / "front.npz").variables["delay"], front.table["delay"])


def test_a_module_keeps_its_functions():
    equinox = pytest.importorskip("equinox")
    start = equinox.nn.MLP(1, "scalar", 2, 1, activation=jnp.tanh, key=jax.random.key(0))
    lower = jax.tree.map(lambda leaf: leaf - 5 if equinox.is_array(leaf) else leaf, start)
    problem = Problem(lambda net: (net(jnp.ones(1)) - 2) ** 2, lower, 5.0)
    assert problem.evaluate(start)[0] == pytest.approx((start(jnp.ones(1)) - 2) ** 2)
    assert jcopt.minimize(problem, "de", budget=3000).best.variables(jnp.ones(1)) == pytest.approx(2, abs=1e-2)


def test_bounds_and_steps_are_replaced_as_trees():
    problem = Problem(misfit, LOWER, UPPER, steps={"gain": 0.5, "stages": 0}).replace(upper={"gain": 4, "stages": 1})
    assert problem.upper.tolist() == [4, 4] + [1] * 6 and problem.steps.tolist() == [0.5, 0.5] + [0] * 6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Problem(misfit, LOWER, {"gain": 1}), "upper and lower are trees of different forms"),
        (lambda: Problem(misfit, LOWER, -2), r"lower bound of 'gain\[0\]' = -1 is above"),
        (lambda: Problem(misfit, {"a": [0, "b"]}, 1), "lower bound of 'a.1' must be a real number"),
        (lambda: Problem(misfit, {"a": {"b": 0}, "a.b": 0}, 1), "two variables have the name 'a.b'"),
        (lambda: Problem(misfit, LOWER, 1).evaluate({"gain": 0}), "x lacks variable 'stages.0'"),
        (lambda: Problem(misfit, LOWER, 1).evaluate(LOWER | {"more": [1]}), "x has the unknown variable 'more.0'"),
        (lambda: Problem(misfit, LOWER, 1).evaluate(LOWER | {"gain": np.ones(3)}), r"'gain'\] has shape \(3,\)"),
    ],
)
def test_errors_name_the_path(call, message):
    with pytest.raises(ValueError, match=message):
        call()
