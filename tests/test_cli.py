"""The `jcopt` command."""

import contextlib
import io
import json

import pytest

from jcopt import Result
from jcopt.cli import main

USER_FILE = """
import jcopt
problem = jcopt.Problem(lambda x: (x[0] - 0.1) ** 2, -1, 1, optimum=0)
algorithm = jcopt.DE(population=10)
"""


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(line):
        return main(line.split()), *capsys.readouterr()

    return run


def test_a_run_prints_its_statistics_and_a_second_one_uses_the_cache(python, tmp_path):
    line = ["-m", "jcopt", "run", "G6", "--algorithm", "DE", "--seeds", "5", "--budget", "5e4"]
    out, err = python(*line).communicate()
    for expected in ["feasible rate          100.0%", "success rate           100.0%", "-6961.81", "to target"]:
        assert expected in out, err

    def cache():
        return {file: file.stat().st_ino for file in (tmp_path / "cache").rglob("*")}  # a rewritten file is a new one

    cached = cache()
    summary = json.loads(python(*line, "--json").communicate()[0])
    assert summary["success_rate"] == 1 and summary["best"] <= summary["median"] <= summary["worst"] < -6961.8137
    assert cached and cache() == cached


def test_a_users_problem_and_algorithm(command, tmp_path):
    (tmp_path / "mine.py").write_text(USER_FILE)
    code, out, _ = command(
        "run mine.py:problem --algorithm mine.py:algorithm --budget 2000 --keep-going --json --save r"
    )
    assert code == 0 and json.loads(out)["best_x"] == pytest.approx([0.1], abs=1e-9)
    assert Result.load(tmp_path / "r").evaluations.tolist() == [2000] * 8


def test_list(command):
    assert {"hybrid", "sqp", "cec2006/g25", "cec2010/C18", "meabc/E4"} <= set(command("list")[1].split())
    assert "6059.714335" in command("list engineering")[1]
    assert "cec2017: needs the organisers' files" in command("list")[1]
    assert "cec2017/C28" in command("list cec2017")[1].split()


def test_cec2017_is_read_from_data(command, made_up_cec2017):
    code, out, _ = command(f"run cec2017/C01 --dim 30 --data {made_up_cec2017} --algorithm de --budget 500 --json")
    assert (code, len(json.loads(out)["best_x"]), json.loads(out)["target"]) == (0, 30, None)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run cec2006/g77", "g77"),
        ("run g07 --algorithm icd", "Did you mean 'icde'"),
        ("run g07 --algorithm icde --budget 10", "too small"),
        ("run g07 --seeds 2.5", "seeds must be a whole number"),
        ("run C01 --dim 20", "10"),
        ("run g07 --save missing/file", "does not exist"),
        ("run missing.py:problem", "missing.py does not exist"),
        ("run mine.py", "my_file.py:name"),
        ("run mine.py:other", "defines nothing called 'other'"),
        ("run mine.py:algorithm", "not a jcopt.Problem"),
        ("run broken.py:problem", "lower[0] = 2 is above upper[0] = 1"),
        ("run cec2017/C01", "JCOPT_CEC2017_DATA"),
        ("run C01 --data .", "cec2010/C01 takes no data"),
        ("list nothing", "nothing"),
    ],
)
def test_bad_input_exits_with_a_message_and_no_traceback(command, tmp_path, line, message):
    (tmp_path / "mine.py").write_text(USER_FILE)
    (tmp_path / "broken.py").write_text("import jcopt\nproblem = jcopt.Problem(abs, 2, 1)")
    code, out, err = command(line)
    assert (code, out) == (2, "") and message in err and "Traceback" not in err


FAILING = """
calls = iter(range(90))
def f(x):
    if next(calls, None) is None:
        raise RuntimeError("licence")
    return x @ x
problem = jcopt.Problem(f, [-1, -1], 1, black_box=True)
"""
NAMED = "problem = jcopt.Problem(lambda v: 1 / v['é'], variables={'é': jcopt.Choice([1, 1e999])}, black_box=True)"


def test_what_was_found_is_saved_when_the_simulator_raises(command, tmp_path):
    (tmp_path / "mine.py").write_text("import jcopt\n" + FAILING)
    code, _, err = command("run mine.py:problem --algorithm de --budget 100 --save found")
    assert code == 2 and "licence" in err and Result.load("found").evaluations == 90


@pytest.mark.parametrize("option", ["", "--json"])
def test_neither_a_name_nor_a_value_keeps_the_result_from_being_saved_and_shown(option, command, tmp_path):
    (tmp_path / "mine.py").write_text("import jcopt\n" + NAMED, "utf-8")
    with contextlib.redirect_stdout(output := io.TextIOWrapper(io.BytesIO(), "ascii")):
        assert command(f"run mine.py:problem --algorithm de --budget 100 --save found {option}")[0] == 0
    output.seek(0)
    assert "inf" in output.read() and Result.load("found").best.variables == {"é": float("inf")}
