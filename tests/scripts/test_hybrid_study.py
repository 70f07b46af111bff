"""The study of the default solver, and the disguised problems that it uses."""

import sys
from pathlib import Path

import numpy as np
import pytest

from jcopt import problems
from jcopt.studies import cells

sys.path.insert(0, str(Path(__file__).parents[2] / "scripts"))

from hybrid_study import Runner, main, trial


def test_targets_on_cec2010_follow_the_better_published_median():
    assert trial("C02 10D").target == pytest.approx(-2.263489 + 2.263489e-6, abs=1e-12)
    assert trial("C02 30D").target == pytest.approx(-2.223187 + 2.223187e-6, abs=1e-12)
    assert trial("C06 10D").target == pytest.approx(-578.652619 * (1 - 1e-6), abs=1e-9)
    assert trial("C12 30D").target == np.inf


def test_hybrid_solves_a_problem_and_its_disguised_copy(tmp_path):
    arguments = ["cec2006", "--runs", "3", "--problems", "g06"]
    assert main([*arguments, "--out", str(tmp_path), "--pages", str(tmp_path / "pages")]) == 0
    row = next(line for line in (tmp_path / "cec2006.md").read_text().splitlines() if "g06" in line)
    assert [cell.strip() for cell in row.split("|")][2:5:2] == ["100", "100"]
    page = (tmp_path / "pages" / "hybrid-cec2006.md").read_text()
    assert row in page and " ".join(arguments) in page and str(tmp_path) not in page
    (stored,) = (tmp_path / "cells").glob("g06-copy-*.npz")
    with np.load(stored) as copy:
        assert copy["fun"] == pytest.approx(problems.get("g06").optimum, abs=1e-4)
        assert not np.isclose(copy["x"], 14.095, rtol=0.01).any()


def test_stored_runs_serve_only_the_code_that_made_them(tmp_path, monkeypatch, capsys):
    def runs_again():
        with cells.open_store(tmp_path) as store:
            Runner(store, None, 3)(["g06"])
        return "finished" in capsys.readouterr().out

    assert [runs_again(), runs_again()] == [True, False]
    monkeypatch.setattr(cells, "algorithm_digest", lambda algorithm: "edited")
    assert runs_again()
