"""Sweeps, precisions, names, fits and fronts through every front door that takes them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from jcopt import DE, AskTell, Front, Problem, Status, minimize, pareto

DATA = Path(__file__).parents[1] / "data"
TIMES = np.linspace(0, 4, 12)
BOX = [-2, -2], [2, 2]


def cost_and_mass(x, far=1.0):
    """The front is the line from (0, 0) to (far, 0)."""
    return {"mass": x[0] ** 2 + x[1] ** 2, "cost": (x[0] - far) ** 2 + x[1] ** 2}


def residuals(x):
    return x[0] * np.exp(-x[1] * TIMES) - 1.5 * np.exp(-0.7 * TIMES)


def finish(session, function):
    while not session.done:
        session.tell([function(x) for x in session.ask()])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_sweep_gives_a_front_for_each_row(dtype):
    ends = np.array([0.5, 1.5])
    fronts = pareto(Problem(cost_and_mass, *BOX, args=(1.0,)), size=20, sweep=(ends,), dtype=dtype)
    for far, front in zip(ends, fronts, strict=True):
        assert len(front) == 20 and front.x.dtype == front.fun.dtype == dtype
        assert list(front.objectives) == ["mass", "cost"] and "best cost" in repr(front)
        assert np.sqrt(front.table["mass"]) + np.sqrt(front.table["cost"]) == pytest.approx(far, abs=2e-3)


def test_named_objectives_go_through_logs_and_files(tmp_path):
    problem = Problem(cost_and_mass, *BOX, black_box=True)
    first = pareto(problem, size=20, budget=400, log=tmp_path / "log.csv")
    assert first.log["cost"] == pytest.approx((first.log["x[0]"] - 1) ** 2 + first.log["x[1]"] ** 2)
    first.save(tmp_path / "front")
    assert list(Front.load(tmp_path / "front").objectives) == ["mass", "cost"]
    numbered = {"x[0]": first.x[:, 0], "x[1]": first.x[:, 1], "f[0]": first.fun[:, 0], "f[1]": first.fun[:, 1]}
    reordered = dict(reversed(first.table.items()))
    for known in (tmp_path / "log.csv", tmp_path / "front", numbered, reordered):
        later = pareto(problem, size=20, budget=3, known=known, seed=1)
        assert later.hypervolume([1, 1]) >= 0.98 * first.hypervolume([1, 1]) > 0.7


def test_a_given_jac_is_no_ground_for_refusal():
    def value_and_slope(x):
        return np.array([(x[0] - 1) ** 2, 2 * (x[0] - 1)])

    for fun, jac in ((value_and_slope, True), (lambda x: value_and_slope(x)[0], lambda x: 2 * (x - 1))):
        assert minimize(Problem.from_scipy(fun, [(-2, 2)], jac=jac), "sqp").best.x == pytest.approx([1], abs=1e-5)


def test_an_algorithms_info_may_use_any_name():
    class Telling(DE):
        def info(self, state):
            return {"status": np.int32(77), "multipliers": np.ones(2)}

    result = minimize(Problem(lambda x: x @ x, *BOX), Telling(), seeds=1, budget=60)
    assert result.info["status"] == 77 and result.status == Status.BUDGET and result.multipliers is None


def test_maximize_by_name_is_refused():
    with pytest.raises(TypeError, match="in the order of the objectives"):
        Problem(cost_and_mass, *BOX, maximize={"mass": False, "cost": True})


def test_a_session_finds_the_front_that_pareto_finds(tmp_path):
    session = AskTell(*BOX, n_objectives=2, size=20, budget=400)
    for _ in range(3):
        session.tell([cost_and_mass(x) for x in session.ask()])
    session.save(tmp_path / "session")
    finish(session := AskTell.load(tmp_path / "session"), cost_and_mass)
    expected = pareto(Problem(cost_and_mass, *BOX, black_box=True), size=20, budget=400)
    assert np.array_equal(session.front().objectives["cost"], expected.objectives["cost"])
    session.add([1, 1], [-1, -1])
    assert session.front().fun.tolist() == [[-1, -1]]
    with pytest.raises(ValueError, match=r"read front\(\)"):
        session.result()


def test_a_session_makes_the_fit_that_minimize_makes(tmp_path):
    session = AskTell(*BOX, n_residuals=len(TIMES), budget=60)
    for _ in range(3):
        session.tell([residuals(x) for x in session.ask()])
    session.save(tmp_path / "session")
    finish(session := AskTell.load(tmp_path / "session"), residuals)
    expected = minimize(Problem.from_residuals(residuals, *BOX, black_box=True), budget=60)
    assert np.array_equal(session.result().x, expected.x) and expected.best.x == pytest.approx([1.5, 0.7])


def test_the_sample_of_a_session_with_a_front_opens(tmp_path):
    front = AskTell.load(shutil.copy(DATA / "session-3.npz", tmp_path)).front()
    assert list(front.objectives) == ["mass", "cost"] and [0.25, 0.25] in front.fun.tolist()
