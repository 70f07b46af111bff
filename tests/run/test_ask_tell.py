"""Ask and tell."""

import dataclasses
import shutil
import warnings
from pathlib import Path

import numpy as np
import optax
import pytest

import jcopt
from jcopt import AskTell, Problem, Status, minimize
from jcopt.algorithms.registry import ALGORITHMS
from jcopt.storage.archive import read_archive, write_archive

DATA = Path(__file__).parents[1] / "data"


def simulate(x):
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2, x[0] + x[1] - 1


def answer(session):
    f, g = zip(*map(simulate, points := session.ask()), strict=True)
    session.tell(f, ineq=g)
    return points


def finish(session):
    while not session.done:
        answer(session)
    return session.result()


@pytest.mark.parametrize("algorithm", [*ALGORITHMS, "sqp", jcopt.Memetic(jcopt.DE(scale=0.5), "sqp", 1, 1)], ids=str)
def test_a_session_saved_and_loaded_on_the_way_is_minimize(algorithm, tmp_path):
    options = {"budget": 400, "history": 4, "algorithm": algorithm}
    session, told = AskTell(-5, [5, 5], n_ineq=1, seed=3, **options), 0
    for _ in range(2):
        told += len(answer(session))
        assert session.result().evaluations == told and session.result().status == Status.RUNNING
        session.save(tmp_path / "session")
        session = AskTell.load(tmp_path / "session")
    waiting = session.ask()
    session.save(tmp_path / "session")
    session = AskTell.load(tmp_path / "session")
    session.tell(*np.transpose([simulate(x) for x in waiting]))
    result, expected = finish(session), minimize(Problem.from_simulation(simulate, -5, [5, 5]), seeds=[3], **options)
    np.testing.assert_array_equal(result.history.x, expected.history.x)
    assert (result.evaluations, result.status) == (expected.evaluations, expected.status)


def test_mistakes_get_a_clear_error_and_lose_nothing():
    session = AskTell(-5, [5, 5], n_ineq=1, algorithm="de", budget=400, history=4)
    with pytest.raises(RuntimeError, match=r"call ask\(\) before"):
        session.tell([1.0], ineq=[0.0])
    points, ones = session.ask(), np.ones(50)
    for values, message in [
        ((ones[1:], ones), r"f has shape \(49,\), but must have shape \(50,\)"),
        ((ones, np.ones((1, 50))), r"ineq has shape \(1, 50\), but must have shape \(50, 1\)"),
        ((ones,), "ineq is missing"),
        ((ones, ones, ones), r"eq has shape \(50,\), but must have shape \(50, 0\)"),
        ((["a"] * 50, ones), "f must hold real numbers"),
        ((ones, ones > 0), "ineq must hold real numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            session.tell(*values)
    expected, points[:] = points.copy(), 99
    np.testing.assert_array_equal(session.ask(), expected)
    assert finish(session).fun == finish(AskTell(-5, [5, 5], n_ineq=1, algorithm="de", budget=400, history=4)).fun
    with pytest.raises(RuntimeError, match="has ended"):
        session.ask()


def test_failed_experiments():
    session = AskTell(-5, [5, 5], n_ineq=1, algorithm="de", budget=50, history=4)
    points = session.ask()
    session.tell([None, np.nan, 0.0, *range(3, 50)], ineq=[None, [0], np.nan, *[[0]] * 47])
    assert session.done and session.result().fun == 3 and (session.result().x == points[3]).all()


def test_a_session_that_this_version_would_not_replay_keeps_all_that_was_told(tmp_path):
    session = AskTell(-5, [5, 5], n_ineq=1, algorithm="de", budget=400, history=4)
    told = np.concatenate([answer(session) for _ in range(3)])
    waiting, before = session.ask(), session.result()
    session.save(path := tmp_path / "session")
    header, arrays = read_archive(path, "session", 3)
    header["algorithm"]["options"]["scale"] = 0.3  # as a changed algorithm would ask for other points
    write_archive(path, "session", 3, header, arrays)
    with pytest.warns(RuntimeWarning, match="starts again"):
        session = AskTell.load(path)
    assert (session.result().evaluations, session.result().fun) == (len(told), before.fun)
    np.testing.assert_array_equal(answer(session), waiting)
    session.save(path)
    result = finish(AskTell.load(path))
    assert result.evaluations == 400 and result.fun <= before.fun


def test_a_session_of_format_1_opens(tmp_path):
    """The sample has 40 values told, and points that wait."""
    session = AskTell.load(shutil.copy(DATA / "session-1.npz", tmp_path))
    assert session.result().evaluations >= 40 and session.result().best.variables["metal"] in ("tin", "lead")
    while not session.done and session.result().evaluations < 500:
        session.tell([(v["metal"] == "tin") - np.log10(v["dose"] / 0.01) ** 2 for v in session.ask()])
    assert session.result().best.variables == {"dose": pytest.approx(0.01, rel=1e-3), "metal": "tin"}


@dataclasses.dataclass(frozen=True)
class Mine(jcopt.DE):
    pass


@pytest.mark.parametrize("algorithm", [Mine(), jcopt.ProjectedGradient(optax.adam(0.1))])
def test_an_algorithm_that_holds_code_is_given_again(algorithm, tmp_path):
    answer(session := AskTell(-5, [5, 5], n_ineq=1, algorithm=algorithm, budget=100))
    session.save(path := tmp_path / "session")
    with pytest.raises(ValueError, match="pass it again"):
        AskTell.load(path)
    np.testing.assert_array_equal(AskTell.load(path, algorithm).ask(), session.ask())


def test_a_damaged_file_and_another_kind_are_refused(tmp_path):
    write_archive(path := tmp_path / "session", "session", 1, {}, {})
    with pytest.raises(ValueError, match="is damaged"):
        AskTell.load(path)
    with pytest.raises(ValueError, match="is a jcopt result"):
        AskTell.load(DATA / "result-1.npz")


def test_loading_warns_when_the_search_has_to_start_again(tmp_path):
    answer(session := AskTell(-5, [5, 5], n_ineq=1, algorithm="de", budget=100))
    session.save(path := tmp_path / "session")
    with warnings.catch_warnings(action="error"):
        AskTell.load(path)
    with pytest.warns(RuntimeWarning, match="starts again"):
        assert AskTell.load(path, jcopt.DE(population=20)).result().evaluations == 50
