"""The tables that explain results far below the entrants', on problems whose answers are known by hand."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jcopt

sys.path.insert(0, str(Path(__file__).parents[2] / "scripts"))

from cec2020_outliers import jump_table, tolerance_table, voltage_table

PROBLEM = jcopt.Problem(lambda x: x[0] + x[1], [0, 0], [2, 2], eq=lambda x: x - 1, eq_tol=1e-4)


def test_a_point_that_uses_the_tolerance_loses_its_gain_when_refined():
    (row,) = tolerance_table({"P": (PROBLEM, np.array([1 - 0.99e-4, 1.0]))}).rows
    assert row[1:] == pytest.approx([2 - 0.99e-4, 50, 2], abs=1e-8)


def test_voltages_are_magnitudes_and_include_the_first_bus():
    x = np.r_[np.full(37, 0.3), np.full(37, 0.4), 9, 0.7, np.full(10, 9)]
    assert voltage_table({"P": x}).rows[0][1:] == pytest.approx([0.5, 0.7])


def test_runs_that_end_at_a_jump_on_either_side_are_counted():
    ledge = jcopt.Problem(lambda x: x[0] + 7.0 * (x[1] > 1.5) + 5.0 * (x[1] < 0.5), [0, 0], [2, 2])
    runs = SimpleNamespace(fun=np.array([2.0, 1.0, 1.0, 1.0]), x=np.array([[2, 1], [1, 1], [1, 1.5], [1, 0.5]]))
    assert [list(row) for row in jump_table("P", ledge, runs).rows] == [
        ["1", 3, 2, pytest.approx(8)],
        ["2", 1, 0, pytest.approx(2)],
    ]
