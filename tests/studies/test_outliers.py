"""The tables that explain results far below the entrants', on problems whose answers are known by hand."""

from types import SimpleNamespace

import numpy as np
import pytest

import jcopt
from jcopt.studies.outliers import jump_table, tolerance_table, voltage_table

PROBLEM = jcopt.Problem(lambda x: x[0] + x[1], [0, 0], [2, 2], eq=lambda x: x - 1, eq_tol=1e-4)


def test_a_point_that_uses_the_tolerance_loses_its_gain_when_refined():
    (row,) = tolerance_table({"P": (PROBLEM, np.array([1 - 0.99e-4, 1.0]))}).rows
    assert row[1:] == pytest.approx([2 - 0.99e-4, 50, 2], abs=1e-8)


def test_voltages_are_magnitudes_and_include_the_first_bus():
    x = np.r_[np.full(37, 0.3), np.full(37, 0.4), 9, 0.7, np.full(10, 9)]
    assert voltage_table({"P": x}).rows[0][1:] == pytest.approx([0.5, 0.7])


def test_runs_whose_f_is_not_found_again_are_counted():
    runs = SimpleNamespace(fun=np.array([3.0, 2.0, 2.0]), x=np.array([[1.0, 2.0], [1.0, 1.0], [2.0, 2.0]]))
    assert [list(row) for row in jump_table("P", PROBLEM, runs).rows] == [["2", 2, 1, 4.0], ["3", 1, 0, 3.0]]
