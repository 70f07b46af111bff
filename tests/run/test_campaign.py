"""A campaign on a simulator: its log, earlier evaluations, hangs and crashes, and a kill."""

import inspect
import json
import os
import shutil
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import jcopt
from jcopt import AskTell, Choice, Integer, Problem, Real, Result, Status, minimize
from jcopt.cli import main

DATA = Path(__file__).parents[1] / "data"
SMALL = jcopt.DE(population=10)
BEAM = """
problem = jcopt.Problem.from_simulation(lambda x: tuple(simulate(x)), -5, [5, 5])
search = jcopt.DE(population=10)
"""


def simulate(x):
    if x[0] > 4:
        return None
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2, {"sum": x[0] + x[1] - 1}


def recording(function=simulate, **options):
    calls = []

    def recorded(x):
        calls.append(x)
        return function(x)

    return Problem.from_simulation(recorded, **(options or {"lower": -5, "upper": [5, 5]})), calls


def points_of(log):
    return np.c_[log["x[0]"], log["x[1]"]]


def test_the_log_holds_every_call_and_survives_saving_selecting_and_the_csv(tmp_path):
    problem, calls = recording()
    result = minimize(problem, SMALL, seeds=[3, 7], budget=60, log=tmp_path / "log.csv")
    table = pd.DataFrame(result.log)
    assert list(table) == ["x[0]", "x[1]", "f", "sum", "seed", "failed"]
    np.testing.assert_array_equal(points_of(table), calls)
    assert table["seed"].value_counts().to_dict() == {3: 60, 7: 60}
    assert (table["failed"] == (table["x[0]"] > 4)).all() and result.failures == table["failed"].sum() > 0
    np.testing.assert_array_equal(table["f"].dropna(), [simulate(x)[0] for x in calls if simulate(x)])
    result.best.save(tmp_path / "result")
    pd.testing.assert_frame_equal(pd.DataFrame(Result.load(tmp_path / "result").log), table)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "log.csv"), table)
    with pytest.raises(FileExistsError, match="would be lost"):
        minimize(problem, SMALL, budget=60, log=tmp_path / "log.csv")


def test_the_log_survives_an_exception_and_a_checkpoint(tmp_path):
    def breaking(x):
        if len(calls) == 25:
            raise OSError("no licence")
        return simulate(x)

    problem, calls = recording(breaking)
    with pytest.raises(OSError, match="no licence") as raised:
        minimize(problem, SMALL, budget=60, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(points_of(raised.value.result.log), calls[:24])
    resumed = minimize(problem, SMALL, budget=60, checkpoint=tmp_path / "run", errors="fail")
    np.testing.assert_array_equal(points_of(resumed.log), calls[:24] + calls[27:])  # two were checks
    assert len(calls) == 63 and not (tmp_path / "run.journal").exists()


def through_a_spreadsheet(log, folder, form):
    table = pd.DataFrame(log).sample(frac=1, random_state=0).iloc[:, ::-1].assign(note="=a, b")
    table = pd.concat([table[:5], pd.DataFrame([{}]), table[5:]])
    if form == "frame":
        return table
    options = {"sep": ";", "decimal": ",", "encoding": "utf-16"} if form == "continental" else {"encoding": "utf-8-sig"}
    table.rename(columns={"f": " F "}).to_csv(folder / "sheet.csv", float_format="%.15g", index=False, **options)
    return folder / "sheet.csv"


@pytest.mark.parametrize("form", ["result", "file", "frame", "plain", "continental"])
def test_known_points_are_free_are_not_evaluated_again_and_feed_the_incumbent(form, tmp_path):
    first = minimize(recording()[0], SMALL, budget=200)
    first.save(tmp_path / "first")
    known = {"result": first, "file": tmp_path / "first"}.get(form) or through_a_spreadsheet(first.log, tmp_path, form)
    problem, calls = recording()
    second = minimize(problem, SMALL, budget=15, known=known)
    assert len(calls) == second.evaluations == len(second.log["f"]) == 15
    assert np.abs(np.array(calls)[:, None] - points_of(first.log)).max(axis=2).min() > 1e-9
    assert second.fun == pytest.approx(first.fun, rel=1e-14) and second.feasible


def test_a_known_point_outside_the_bounds_is_never_returned_and_bad_tables_are_named():
    problem, calls = recording()
    table = {"x[0]": [-9, 0.1, None], "x[1]": [0, "0.2", ""], "f": [-100, -1, None], "sum": [-1, -1, None]}
    assert minimize(problem, SMALL, budget=10, known=table).best.x.tolist() == [0.1, 0.2]
    calls.clear()
    for change, message in [
        ({"f": [1, "12 kg", None]}, "'12 kg'.* column 'f', row 1"),
        ({"f": [1, "1,234", None]}, "'1,234'.* column 'f', row 1"),
        ({"x[1]": [0, None, None]}, r"no value in column 'x\[1\]', row 1"),
        ({"f": [1, 2]}, "different lengths"),
    ]:
        with pytest.raises(ValueError, match=message):
            minimize(problem, SMALL, budget=10, known=table | change)
    assert not calls
    with pytest.raises(ValueError, match="no column 'sum'") as raised:
        minimize(problem, SMALL, budget=10, known={name: table[name] for name in table if name != "sum"})
    assert len(raised.value.result.log["f"]) == len(calls)
    with pytest.raises(ValueError, match="known is for a black box"):
        minimize(Problem(lambda x: x[0], 0, 1), known=table)


def test_named_variables_of_every_kind_go_through_a_csv_as_text_and_come_back(tmp_path):
    variables = {
        "f": Real(1e-3, 10, log=True),
        "=count": Integer(0, 3, shape=(1, 2)),
        "metal": Choice(["=tin", "NA", "lead, soft"]),
        "tube": Choice([[1, 0.5], [2, 0.25]]),
    }
    problem, calls = recording(
        lambda v: v["f"] + v["=count"].sum() + len(v["metal"]), variables=variables, maximize=True
    )
    first = minimize(problem, SMALL, budget=40, log=tmp_path / "log.csv")
    assert list(first.log)[:7] == ["x.f", "=count[0, 0]", "=count[0, 1]", "metal", "tube[0]", "tube[1]", "f"]
    assert first.log["f"].max() == first.fun and first.log["metal"].tolist() == [v["metal"] for v in calls]
    text = (tmp_path / "log.csv").read_text()
    assert "'=tin" in text and ",=" not in text and '"=' not in text
    for known in (tmp_path / "log.csv", pd.read_csv(tmp_path / "log.csv")):
        second = minimize(problem, SMALL, budget=10, known=known)
        assert second.fun >= first.fun and not np.isin(second.log["f"], first.log["f"]).any()


@pytest.mark.parametrize("workers", [None, "threads"])
def test_an_exception_may_be_a_failure_and_nothing_but_failures_ends_the_call_early(workers):
    def fragile(x):
        return simulate(x) or 1 / 0

    with ThreadPoolExecutor(1) as pool:
        options = {"errors": "fail", "workers": workers and pool}
        result = minimize(recording(fragile)[0], SMALL, budget=60, **options)
        assert result.fun == minimize(recording()[0], SMALL, budget=60).fun and result.failures > 0
        assert result.first_failure == "ZeroDivisionError: division by zero" and result.first_failure in repr(result)
        problem, calls = recording(lambda x: (1 / 0, 0))
        with pytest.warns(RuntimeWarning, match="ZeroDivisionError") as caught:
            result = minimize(problem, SMALL, budget=5000, **options)
        assert "all 10 evaluations" in str(caught[0].message) and "giving up" in str(caught[-1].message)
        assert len(calls) <= 60 and result.status == Status.NO_FINITE_VALUE
        with pytest.raises(ValueError, match="timeout needs jcopt's own processes"):
            minimize(problem, timeout=1, workers=pool)


CAMPAIGN = """
import os, subprocess, sys, time
import jcopt

def note(name, x):
    with open(name, "a") as file:
        file.write(f"{float(x[0])!r} {float(x[1])!r}\\n")

def simulate(x):
    last = os.path.exists("stall") and os.path.exists("finished") and len(open("finished").readlines()) >= 14
    if last or x[0] < -4:
        note("stalled" if last else "hung", x)
        subprocess.Popen(["sleep", "600"], start_new_session=True)
        subprocess.run(["sh", "-c", "sleep 600 & sleep 600"])
    if int(1000 * x[1]) % 7 == 1:
        os.abort()
    if int(1000 * x[1]) % 7 == 2:
        raise RuntimeError("the mesh is tangled")
    note("finished", x)
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2, {"sum": x[0] + x[1] - 1}

if __name__ == "__main__":
    problem = jcopt.Problem.from_simulation(simulate, -5, [5, 5])
    options = {"workers": 2, "timeout": 2, "errors": "fail", "checkpoint": "run", "log": "log.csv"}
    jcopt.minimize(problem, jcopt.DE(population=10), seeds=[2], budget=40, x0=[-4.5, 0], **options).save("result")
"""


def processes_in(folder):
    def is_in(process):
        try:
            return process.cwd() == str(folder) and process.status() != psutil.STATUS_ZOMBIE
        except psutil.Error:
            return False

    return [process for process in psutil.process_iter() if is_in(process)]


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    assert condition()


@pytest.mark.skipif(os.name != "posix", reason="it runs sh")
def test_a_campaign_with_hangs_and_crashes_is_killed_and_resumed(python, tmp_path):
    def noted(name):
        path = tmp_path / name
        return [tuple(map(float, line.split())) for line in path.read_text().splitlines()] if path.exists() else []

    def logged():
        return pd.read_csv(tmp_path / "log.csv")

    (tmp_path / "campaign.py").write_text(CAMPAIGN)
    (tmp_path / "stall").touch()
    process = python("campaign.py")
    wait_until(lambda: noted("stalled") and (~logged()["failed"]).sum() == len(noted("finished")))
    process.kill()
    wait_until(lambda: not processes_in(tmp_path))

    (tmp_path / "stall").unlink()
    _, err = (process := python("campaign.py")).communicate(timeout=240)
    assert process.returncode == 0, err
    wait_until(lambda: not processes_in(tmp_path))
    result = Result.load(tmp_path / "result")
    log, x = pd.DataFrame(result.log), points_of(result.log)
    assert sorted(map(tuple, x[~log["failed"]])) == sorted(set(noted("finished")))
    assert len(noted("finished")) <= len(set(noted("finished"))) + 2  # the checks of the resumed call
    assert len(log) == len(np.unique(x, axis=0)) == result.evaluations == 40
    assert len(noted("hung")) == len(set(noted("hung"))) and "timeout of 2 s" in result.first_failure
    for troubled in (x[:, 0] < -4, *((1000 * x[:, 1]).astype(int) % 7 == kind for kind in (1, 2))):
        assert troubled.any() and log["failed"][troubled].all()
    pd.testing.assert_frame_equal(logged(), log)


def values_at(points):
    return np.transpose([(np.nan, np.nan) if (y := simulate(x)) is None else (y[0], y[1]["sum"]) for x in points])


def new_session():
    return AskTell(-5, [5, 5], n_ineq=1, algorithm=SMALL, budget=40)


def test_rows_are_told_in_any_order_across_saving_and_only_once(tmp_path):
    session, whole, rng = new_session(), new_session(), np.random.default_rng(0)
    while not whole.done:
        whole.tell(*values_at(whole.ask()))
    while not session.done:
        f, g = values_at(points := session.ask())
        first, *others = rng.permutation(len(f)).tolist()
        session.tell(f[first], g[first], rows=first)
        session.save(tmp_path / "session")
        session = AskTell.load(tmp_path / "session")
        assert session.waiting == sorted(others) and (session.ask() == points).all()
        assert session.result().evaluations == len(session.result().log["f"])
        for rows in ([others[0], first], [others[0]] * 2):
            with pytest.raises(ValueError, match="told twice"):
                session.tell(f[rows], g[rows], rows=rows)
        session.tell(f[others], g[others], rows=others)
        assert session.waiting == []
    assert (session.result().x == whole.result().x).all() and session.result().evaluations == 40


@pytest.mark.parametrize("rounds", [0, 1])
@pytest.mark.parametrize("asked", [False, True])
def test_added_points_are_free_and_a_loaded_session_meets_them_at_the_same_moment(rounds, asked, tmp_path):
    session, twin = new_session(), new_session()
    for _ in range(rounds):
        session.tell(*values_at(session.ask()))
        twin.tell(*values_at(twin.ask()))
    coming = (session if asked else twin).ask()[:3]
    session.add(coming, *values_at(coming))
    session.add([[0, 1], [-9, 0]], [2, -50], ineq=[0, -1])
    assert session.result().fun == 2 and session.result().evaluations == 10 * rounds
    assert np.isin(coming[1:], session.ask()).any() == asked
    with warnings.catch_warnings(action="error"):
        while not session.done:
            session.save(tmp_path / "session")
            np.testing.assert_array_equal(AskTell.load(tmp_path / "session").ask(), session.ask())
            session.tell(*values_at(session.ask()))
    assert session.result().x.tolist() == [[0, 1]] and session.result().evaluations == 40


def test_the_samples_of_the_formats_with_a_log_open(tmp_path):
    result = Result.load(DATA / "result-3.npz")
    assert len(result.log["f"]) == 40 and result.failures == (result.log["x[0]"] > 4).sum() > 0
    assert result.constraints["sum"] == pytest.approx(result.x.sum() - 1)
    session = AskTell.load(shutil.copy(DATA / "session-2.npz", tmp_path))
    assert session.waiting == [0, 2, 3, 5, 6, 7, 8, 9] and session.result().fun == 2
    session.tell(*values_at(session.ask()[session.waiting]))
    assert session.result().evaluations == 20


def test_a_checkpoint_whose_course_has_changed_keeps_its_evaluations_and_their_cost(tmp_path):
    """The sample is of format 2, from a default solver that did not probe for noise."""
    path = shutil.copy(DATA / "checkpoint-2-black-box.npz", tmp_path)
    stored, problem = np.load(path)["memory.x"], Problem.from_simulation(simulate, -5, [5, 5])
    with pytest.warns(RuntimeWarning, match="cannot be retraced"):
        minimize(problem, budget=60, checkpoint=path, callback=lambda so_far: so_far.evaluations[0] > 30)
    with warnings.catch_warnings(action="error"):
        result = minimize(problem, budget=60, checkpoint=path)
    np.testing.assert_array_equal(points_of(result.log)[: len(stored)], stored)
    assert result.evaluations == len(result.log["f"]) == 60 and result.fun == pytest.approx(2)


def test_the_command_writes_a_log_and_starts_from_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("beam.py").write_text(f"import jcopt\n{inspect.getsource(simulate)}\n{BEAM}")
    command = ["run", "beam.py:problem", "--algorithm", "beam.py:search", "--errors", "fail", "--json", "--budget"]
    assert main([*command, "40", "--log", "first.csv"]) == 0
    first = json.loads(capsys.readouterr().out)
    assert first["failures"] == pd.read_csv("first.csv")["failed"].sum() and "TypeError" in first["first_failure"]
    assert first["best_constraints"] == {"sum": sum(first["best_x"]) - 1}
    assert main([*command, "10", "--known", "first.csv"]) == 0
    assert json.loads(capsys.readouterr().out)["best"] <= first["best"]
