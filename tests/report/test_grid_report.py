"""The table and the plot of a grid of settings, from results that are written by hand."""

import collections

import matplotlib.pyplot as plt
import numpy as np
import pytest

from jcopt import Result, report
from jcopt.result import History

plt.switch_backend("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def grid(fun, violation=0.0, metadata=None, **settings):
    """Runs reach the target, after 100 f evaluations, where f is at most 2."""
    fun = np.array(fun, float)
    violation, none = np.broadcast_to(violation, fun.shape), np.zeros((*fun.shape, 0))
    reached = np.where((fun <= 2) & (violation == 0), 100 * fun, -1).astype(int)
    by_run = {name: np.broadcast_to(np.c_[values], fun.shape) for name, values in settings.items()}
    fields = fun[..., None], fun, violation == 0, violation, none, none, np.full(fun.shape, 1000), reached, 0 * reached
    return Result(*fields, History(*[none] * 7), metadata=metadata or {}, settings=collections.OrderedDict(by_run))


def test_the_table_ranks_each_rows_runs():
    result = grid([[3, 1, 2], [0, 5, 7]], [[0, 0, 0], [0.5, 0, 0]], {"target": 2}, scale=[0.5, 0.9])
    table = report.grid_table(result, optimum=1)
    assert list(table.columns[:4]) == ["scale", "best", "median", "worst"]
    assert table.rows[0] == pytest.approx([0.5, 0, 1, 2, 1, 1, 1, 2 / 3, 150])
    assert table.rows[1][:8] == pytest.approx([0.9, 4, 6, "infeasible (5.0e-01)", 5, 2**0.5, 2 / 3, 0])
    assert "67%" in table.to_markdown()
    assert report.grid_table(grid([[3, 1, 2]], metadata={"maximize": True}, scale=[1])).rows[0][1:4] == [3, 2, 1]


def test_one_setting_gives_a_curve_of_medians():
    fun, violation = [[3, 1, 2], [9, 7, 8], [4, 5, 6]], [[0, 0, 0], [0, 1, 1], [1, 0, 0]]
    result = grid(fun, violation, rate=[1, 0.01, 0.1], fixed=[2, 2, 2])
    ax = report.plot_grid(result)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[0.01, np.nan], [0.1, 6], [1, 2]])
    assert (ax.get_xlabel(), ax.get_xscale()) == ("rate", "log") and ax.get_xlim()[0] <= 0.01
    ax = report.plot_grid({"all": result, "some": result[1:]}, quantity="feasible")
    np.testing.assert_allclose(ax.lines[1].get_ydata(), [100 / 3, 200 / 3])
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == ["all", "some"]


def test_two_settings_give_a_heat_map():
    result = grid([[1], [2], [3], [4]], [[0], [0], [0], [1]], scale=[0.9, 0.5, 0.5, 0.7], crossover=[1, 1, 0, 0])
    ax = report.plot_grid(result, optimum=0.5)
    np.testing.assert_array_equal(ax.images[0].get_array().filled(-1), [[2.5, -1, -1], [1.5, -1, 0.5]])
    assert ax.lines[0].get_xydata().tolist() == [[1, 0]]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0.5", "0.7", "0.9"]
    report.plot_grid(grid([[1], [2]], 1.0, a=[0, 1], b=[0, 1])).figure.canvas.draw()  # with nothing feasible


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (grid([[1], [2]]), "expected the rows and seeds of a grid"),
        (grid([[1], [2]], a=[0, 1])[0], "expected the rows and seeds of a grid"),
        (grid([[1], [2]], a=[0, 1], b=[0, 1], c=[0, 1]), "but 3 vary"),
        (grid([[1], [2], [3]], a=[0, 1, 1]), "some rows have the same settings"),
        ({"a": grid([[1], [2]], a=[0, 1]), "b": grid([[1], [2]], b=[0, 1])}, "plot these apart"),
    ],
)
def test_what_cannot_be_drawn_is_refused(result, message):
    with pytest.raises(ValueError, match=message):
        report.plot_grid(result)
