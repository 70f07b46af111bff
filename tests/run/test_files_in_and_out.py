"""Tables as users save them are read right, and no output takes the place of anything else."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest

import jcopt
from jcopt import Choice, Problem, Real, minimize
from jcopt.cli import main

SMALL = jcopt.DE(population=4)
MODEL = """
import itertools, jcopt
calls = itertools.count()
def two(x):
    if next(calls) > 60:
        raise RuntimeError("the licence server is down")
    return [x[0] ** 2 + x[1] ** 2, (x[0] - 1) ** 2 + x[1] ** 2]
front = jcopt.Problem(two, [-2, -2], [2, 2], black_box=True)
single = jcopt.Problem(sum, [-2, -2], [2, 2], black_box=True)
"""


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(MODEL)


def plateau(**box):
    """Any known point is better."""
    return Problem(lambda x: 1e9, black_box=True, **(box or {"lower": [0, 0], "upper": [9, np.pi]}))


def best_of(text, problem=None, encoding="utf-8"):
    Path("known.csv").write_bytes(text.encode(encoding))
    return minimize(problem or plateau(), SMALL, budget=4, known="known.csv").best


@pytest.mark.parametrize(
    ("rows", "f"),
    [
        ('1;2;1,204.5;""', 1204.5),
        ("1;2;1.204,5;", 1204.5),
        ("1;2;1\u00a0204,5;", 1204.5),
        ("1;2;-12'345'678;", -12345678),
        ("1;2;1.234.567;", 1234567),
        ("1;2;1.204;", 1.204),
        ("1.5;2.25;\u22120.5;False\n3.0;0.125;1350.75;False\n", -0.5),
        ("1;2;1,204;0,5", 1.204),
        ("1;2;7;\n1;3;2;WAHR", 7),
        ("1;2;7;no\n4;1;4", 7),  # the last line was cut short
        ("1;3.141592654;5;", 5),  # the upper bound, as Excel shows it
    ],
)
def test_a_cell_that_leaves_no_doubt_is_read(rows, f):
    assert best_of(f"x[0];x[1];f;failed\n{rows}").fun == f


@pytest.mark.parametrize("rows", ["1;2;1,204;", "1;2;1.204;0,5", "1;2;12,34,5;"])
def test_a_cell_that_could_be_two_numbers_or_none_is_refused(rows):
    with pytest.raises(ValueError, match="cannot be read as one number, in column 'f', row 2"):
        best_of(f"x[0];x[1];f;other\n{rows}\n")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_every_encoding_of_a_spreadsheet(encoding):
    problem = plateau(variables={"Höhe": Real(0, 9), "métal": Choice(["étain", "fer"])})
    assert best_of("Höhe,métal,f\r\n2,étain,5\r\n", problem, encoding).variables == {"Höhe": 2, "métal": "étain"}


def test_a_variable_is_never_taken_for_the_objective_nor_a_sweep_for_one_problem():
    with pytest.raises(ValueError, match="no column 'f'"):
        best_of("F,d,cost\n1,1,2\n", plateau(variables={"F": Real(0, 9), "d": Real(0, 1)}))
    with pytest.raises(ValueError, match="whole sweep"):
        best_of("x[0],x[1],f,sweep\n1,1,2,0\n1,1,3,1\n")


def test_a_log_with_a_carriage_return_in_an_option_reads_back():
    problem = Problem(lambda v: v["t"], variables={"grade": Choice(["a\r", "b\r"]), "t": Real(0, 1)}, black_box=True)
    first = minimize(problem, SMALL, budget=40, log="log.csv")
    assert minimize(problem, SMALL, budget=4, known="log.csv").best.fun <= first.best.fun


def test_a_resumed_call_takes_its_own_log_and_no_other():
    minimize(plateau(), SMALL, budget=40, seeds=[1], log="other.csv")
    minimize(plateau(), SMALL, budget=8, checkpoint="run", log="own.csv")
    whole, other = Path("own.csv").read_bytes(), Path("other.csv").read_bytes()
    Path("own.csv").write_bytes(whole[:-60])
    minimize(plateau(), SMALL, budget=8, checkpoint="run", log="own.csv")
    with pytest.raises(FileExistsError, match="would be lost"):
        minimize(plateau(), SMALL, budget=8, checkpoint="run", log="other.csv")
    assert (Path("own.csv").read_bytes(), Path("other.csv").read_bytes()) == (whole, other)


@pytest.mark.parametrize(
    "command",
    [
        "run model.py:single --log out --save ./out",
        "run model.py:single --checkpoint out --save out",
        "run model.py:single --known kept --save link",
        "run model.py:single --save model.py",
        "pareto model.py:front --known kept --csv kept",
    ],
)
def test_no_output_replaces_an_input_or_another_output(command, capsys):
    Path("kept").write_text("work")
    Path("link").symlink_to("kept")
    assert main(command.split()) == 2 and "name one file" in capsys.readouterr().err
    assert (Path("kept").read_text(), Path("model.py").read_text()) == ("work", MODEL)
    with pytest.raises(ValueError, match="checkpoint and log name one file"):
        minimize(plateau(), log="out", checkpoint="out")


def test_the_front_so_far_is_written_after_an_exception():
    assert main(["pareto", "model.py:front", "--size=20", "--budget=200", "--csv=front.csv", "--save=front"]) == 2
    assert len(Path("front.csv").read_text().splitlines()) == 1 + len(jcopt.Front.load("front")) > 2


@pytest.mark.filterwarnings("error")
def test_files_are_written_where_chmod_is_refused(monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(errno.EPERM, os.strerror(errno.EPERM))

    monkeypatch.setattr(os, "chmod", refuse)
    minimize(Problem.from_simulation(lambda x: (x[0], [x[1]]), 0, [1, 1]), SMALL, budget=8, log="log", checkpoint="run")
    assert len(Path("log").read_text().splitlines()) == 9
