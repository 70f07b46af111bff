"""Statistics, tables and plots on small cases with known answers. Nothing here compiles."""

import csv
import dataclasses
import html
import io
import itertools
import math
import re

import numpy as np
import pytest
from markdown_it import MarkdownIt
from matplotlib.figure import Figure
from scipy import stats

import jcopt
from jcopt import report
from jcopt.report import protocol
from jcopt.result import History, Result
from jcopt.studies.case import Case
from jcopt.studies.papers import TABLES
from jcopt.studies.published import published
from jcopt.studies.tabulate import tabulate

PROBLEM = jcopt.Problem(lambda x: x[0], [0], [1], ineq=lambda x: x, eq=lambda x: x, eq_tol=1e-4, ineq_tol=0)


def runs(fun, ineq=None, eq=None, needed=None, counts=(100,)):
    """A result with these final points, at which it also stands at each of `counts`."""
    fun = np.array(fun, float)
    ineq, eq = (np.zeros((len(fun), 1)) if part is None else np.array(part, float) for part in (ineq, eq))
    violation = np.maximum(ineq, 0).sum(axis=1) + np.maximum(np.abs(eq) - 1e-4, 0).sum(axis=1)
    points = {"x": fun[:, None], "fun": fun, "feasible": violation == 0, "violation": violation, "ineq": ineq, "eq": eq}
    past = {name: np.repeat(values[:, None], len(counts), axis=1) for name, values in points.items()}
    return Result(
        **points,
        evaluations=np.full(len(fun), counts[-1]),
        evaluations_to_target=np.array(needed or [-1] * len(fun)),
        status=np.zeros(len(fun), int),
        history=History(np.tile(counts, (len(fun), 1)), **past),
        info={"cycles": np.ones(len(fun))},
    )


def test_runs_are_ordered_feasible_first_then_by_mean_violation():
    ineq = [[9, 0, 0], [-1, 0, 0], [2, 1, 0.01], [0, 0, 0], [5, 3, 0]]
    eq = [[0], [1e-4], [-0.0002], [0], [0]]
    block = report.checkpoint_statistics(PROBLEM, runs([-4, 7, 2, 6, -1], ineq, eq), optimum=1)
    assert (block.best, block.median, block.worst) == (5, 1, -5)
    assert block.violated == (0, 4, 1)
    assert block.violation_counts == (1, 1, 2)  # a bin includes its upper end
    assert block.mean_violation == pytest.approx(3.0102 / 4)  # the tolerance is not subtracted
    assert (block.mean, block.std, block.feasible_rate) == pytest.approx((1, math.sqrt(86 / 4), 0.4))


def test_median_of_25_runs_is_the_13th():
    assert report.checkpoint_statistics(PROBLEM, runs(range(25, 0, -1))).median == 13


def test_a_run_without_finite_values_is_the_worst():
    block = report.checkpoint_statistics(PROBLEM, runs([3, 1, 2], [[np.nan], [50], [0]]))
    assert (block.best, block.median, block.worst) == (2, 1, 3)


def test_checkpoints_are_read_from_the_history():
    result = runs([1, 2, 3], counts=(10, 100))
    result.history.fun[:, 0] = [30, 10, 20]
    assert [report.checkpoint_statistics(PROBLEM, result, count).best for count in (10, 100, None)] == [10, 1, 1]
    with pytest.raises(ValueError, match="no record at 50"):
        report.checkpoint_statistics(PROBLEM, result, 50)
    with pytest.raises(ValueError, match="one row for each seed"):
        report.checkpoint_statistics(PROBLEM, result[0])


def test_success_statistics():
    found = report.success_statistics(runs([0] * 4, [[0], [0], [0], [0]], needed=[60, -1, 10, 20]))
    assert dataclasses.astuple(found) == pytest.approx((1, 0.75, 10, 20, 60, 30, math.sqrt(700), 40, 47.5))


def test_success_statistics_without_a_success_or_a_target():
    result = runs([0, 0], [[1], [0]])
    found = report.success_statistics(result)
    assert (found.feasible_rate, found.success_performance, found.average_evaluations) == (0.5, math.inf, 100)
    assert math.isnan(found.mean)
    with pytest.raises(ValueError, match="no target"):
        report.success_statistics(dataclasses.replace(result, metadata={"target": None}))


def test_g20_succeeds_by_distance_without_being_feasible():
    case = TABLES["jia-6"].narrowed(["g20"]).cases[0]
    result = runs(case.best_known + np.array([-5e-5, -2e-4, 2e-4]), [[1]] * 3, counts=(10, 20, 30))
    result.history.fun[0, 0] = 9
    assert case.judged(result).evaluations_to_target.tolist() == [20, -1, -1]


def test_performance_index():
    tables = [[1, 0.5], [0, 1]], [[100, 400], [200, 50]], [[0, 1], [4, 1]]
    for weights, expected in [((1, 0, 0), [0.5, 0.75]), ((0, 1, 0), [0.5, 0.625]), ((0, 0, 1), [0.625, 0.5])]:
        assert report.performance_index(*tables, weights) == pytest.approx(expected)
    assert report.performance_index(*tables) == pytest.approx([1.625 / 3, 1.875 / 3])
    with pytest.raises(ValueError, match="from 0 to 1"):
        report.performance_index([[100]], [[1]], [[1]])
    with pytest.raises(ValueError, match="add up to 1"):
        report.performance_index(*tables, (1, 1, 1))


def test_significance_tests_match_closed_forms():
    # Of the 20 ways to choose 3 ranks from 6, 2 are as extreme.
    assert report.mann_whitney([1, 2, 3], [4, 5, math.inf]) == (0, pytest.approx(0.1), (2, 5))
    # With 2 degrees of freedom, p = 1 - |t| / sqrt(2 + t^2).
    assert report.t_test([0, 2], [4, 6])[:2] == pytest.approx((-math.sqrt(8), 1 - math.sqrt(0.8)))
    # Welch's test against a constant sample has 1, and p = 1 - 2 atan|t| / pi.
    assert report.t_test([0, 2], [0, 0, 0], equal_variances=False)[:2] == pytest.approx((1, 0.5))
    # Four equal rankings of three give chi-squared 8 with 2 degrees of freedom, and p = exp(-4).
    assert report.friedman([[5, 1, 9]] * 4) == (pytest.approx(8), pytest.approx(math.exp(-4)), (2, 1, 3))


def test_significance_of_complete_ties_and_of_bad_samples():
    tied = report.mann_whitney([1, 1], [1, 1]), report.t_test([1, 1], [1, 1]), report.friedman(np.ones((3, 3)))
    assert [outcome.p_value for outcome in tied] == [1, 1, 1]
    with pytest.raises(ValueError, match="NaN"):
        report.mann_whitney([np.nan], [1])
    with pytest.raises(ValueError, match="3 or more columns"):
        report.friedman([[1, 2], [2, 1]])


def test_places_put_infeasible_runs_last_and_share_ties():
    first, second = protocol.places(PROBLEM, runs([5, -9], [[0], [1]]), runs([5, 2]))
    assert (first.tolist(), second.tolist()) == ([1, 2], [1, 0])


AWKWARD = report.Table(
    "50% of a_b",
    ["name", "f"],
    [["=SUM(A1)|<b>\n*x*", -1 / 3], ["[1] \\& $y_", None], ["-1+2", np.int64(7)]],
    {"f": ".2f"},
    ["A note."],
)


def test_markdown_keeps_text_as_text():
    lines = AWKWARD.to_markdown().splitlines()
    assert [" ".join(line.split()) for line in lines[4:7]] == [
        r"| =SUM(A1)\|\<b\> \*x\* | -0.33 |",
        r"| \[1\] \\\& \$y\_ | - |",
        "| -1+2 | 7.00 |",
    ]
    assert (lines[0], lines[-1]) == ("### 50% of a_b", "- A note.")


def test_csv_disarms_formulas_and_keeps_numbers_whole():
    assert list(csv.reader(io.StringIO(AWKWARD.to_csv()))) == [
        ["name", "f", "Notes"],
        ["'=SUM(A1)|<b> *x*", repr(-1 / 3), "A note."],
        ["[1] \\& $y_", "", ""],
        ["'-1+2", "7", ""],
    ]


def test_latex_escapes_special_characters():
    lines = AWKWARD.to_latex().splitlines()
    assert lines[:2] == [r"\begin{longtable}{lr}", r"\caption{50\% of a\_b} \\"]
    assert lines[-5] == r"=SUM(A1)\textbar{}\textless{}b\textgreater{} {*}x{*} & $-$0.33 \\"
    assert lines[-4] == r"{[}1{]} \textbackslash{}\& \$y\_ & - \\"


def test_the_best_is_bold_at_the_printed_precision_in_markdown_and_latex_but_not_in_csv():
    rows = [["p", 1.04, 2], ["p", 1.01, 3], ["p", 1.06, None], ["q", -5, -5.0], ["q", "infeasible", np.nan]]
    table = report.Table("t", ["Problem", "a", "b"], rows, {"a": ".1f"})
    assert table.with_best("a", "b").bold == {(3, 1), (3, 2)}
    assert table.with_best("b", within="Problem", highest=True).bold == {(1, 2), (3, 2)}
    assert table.with_best("a", "b", across=True).bold == {(0, 1), (1, 1), (2, 1), (3, 1), (3, 2)}
    best = table.with_best("a", within="Problem")
    page = MarkdownIt("js-default").render(best.to_markdown())
    assert re.findall("<strong>(.*?)</strong>", page) == ["1.0", "1.0", "-5.0"]
    assert re.findall(r"\\textbf{(.*?)}", best.to_latex()) == ["1.0", "1.0", "$-$5.0"]
    assert best.to_csv() == table.to_csv()
    with pytest.raises(ValueError, match="'c' is not a column"):
        table.with_best("c")


def test_a_wide_latex_table_is_split_into_parts_that_each_name_the_rows():
    rows = [["g01", "de", *range(1000, 1040)], ["g02", "de", *range(2000, 2040)]]
    text = report.Table("t", ["Problem", "Algorithm", *"abcd" * 10], rows, keys=2).to_latex()
    parts = re.findall(r"^g02 & de & (.*) \\\\$", text, re.MULTILINE)
    assert len(parts) == text.count(r"\begin{longtable}") > 1
    assert list(map(int, " & ".join(parts).split(" & "))) == rows[1][2:]


def test_a_cell_with_no_feasible_run_shows_its_violation():
    study = TABLES["hu-3"].narrowed(["g06"])
    table = tabulate(study, {("g06", "IWO_DE/Ring"): runs([1, 2, 3], ineq=[[2], [6], [4]])})
    ours = dict(zip(table.columns, table.rows[0], strict=True))
    assert (ours["Best"], ours["Worst"]) == ("infeasible (1.0e+00)", "infeasible (3.0e+00)")


def test_a_papers_float_settings_share_a_cell_and_its_other_settings_do_not():
    def grids(name, *labels):
        study = TABLES[name].narrowed(["g02"], labels)
        return {labels: cell.algorithm for (_, labels), cell in study.cells.items()}

    ((labels, grid),) = grids("jia-12").items()
    assert labels == tuple(f"k={k}" for k in grid.k) and len(labels) == 5
    assert grids("jia-12", "k=0.6") == {("k=0.6",): jcopt.ICDE()}
    assert [len(labels) for labels in grids("sun2016-3")] == [1] * 6
    assert [(grid.population_factor, len(grid.alpha)) for grid in grids("sun2016-fig4").values()] == [
        (factor, 9) for factor in range(1, 6)
    ]


def test_a_table_saves_by_suffix_and_checks_its_shape(tmp_path):
    AWKWARD.save(tmp_path / "t.tex")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("t.tex", AWKWARD.to_latex())]
    with pytest.raises(ValueError, match="must end in"):
        AWKWARD.save(tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match="row 0 has 1 values for 2"):
        report.Table("t", ["a", "b"], [[1]])


def test_convergence_plot_draws_the_median_once_half_the_runs_are_feasible():
    result = runs([2, 3, 9], counts=(10, 100))
    result.history.feasible[1:, 0] = False
    ax = report.plot_convergence({"_a $^$": result}, optimum=1, ax=Figure().add_subplot())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [np.nan, 2])
    assert ax.get_legend().get_texts()[0].get_text().strip() == r"_a \$^\$"


def test_success_and_box_plots():
    result = runs([1, 2, 3, 4], [[0], [0], [0], [1]], needed=[40, 20, -1, -1])
    line = report.plot_success({"a": result}, ax=Figure().add_subplot()).lines[0]
    assert line.get_xydata()[1:].tolist() == [[20, 25], [40, 50], [100, 50]]
    ax = report.plot_box({"a": result}, ax=Figure().add_subplot())
    assert ax.get_xticklabels()[0].get_text() == "a\n1 infeasible"
    assert max(np.max(line.get_ydata(), initial=0) for line in ax.lines) == 3


def tabulate_with(study, needed):
    """The study's table if its runs on each case took these evaluations to succeed."""
    results = {
        (case.label, label): runs([0, 0], needed=needed(case), counts=case.cell(None, 2).history)
        for case in study.cases
        for label in study.variants
    }
    return tabulate(study, results)


@pytest.mark.parametrize("name", [name for name, study in TABLES.items() if study.quotes])
def test_a_table_of_readings_shows_figures_of_the_tables_that_it_quotes(name):
    rows = [row for source in TABLES[name].quotes for row in published(source).values()]
    table = tabulate_with(TABLES[name], lambda case: [10, 20])
    shown = {value for row in table.rows for value in row if hasattr(value, "text")}
    assert shown and shown <= {value for row in rows for value in row.values()}


@pytest.mark.parametrize("name", [name for name, study in TABLES.items() if not study.quotes and "fig" not in name])
def test_every_published_figure_appears_in_its_table(name):
    study, figures = TABLES[name], published(name)
    table = tabulate_with(study, lambda case: [10, 20])
    quoted = [value for row in figures.values() for value in row.values() if isinstance(value, float)]
    shown = [value for row in table.rows for value in row if hasattr(value, "text")]
    assert quoted and sorted(shown) == sorted(quoted)
    assert set(study.variants) <= {label for _, label, _ in figures}
    assert {measure.name for measure in study.measures} & set(next(iter(figures.values())))


def test_summary_is_a_geometric_mean_without_the_inconsistent_rows():
    study, figures = TABLES["bansal-2"].narrowed(["f1", "f2", "f3"], ["meabc"]), published("bansal-2")
    ratios = {"f1": 0.5, "f2": 1000, "f3": 8}
    table = tabulate_with(study, lambda case: [ratios[case.name] * figures[case.name, "MeABC", None]["AFE"]] * 2)
    assert "is 2.00 (geometric mean, 2 problems); the success rate is within 10 points on 2 of 2" in table.notes[0]
    rival = dict(zip(table.columns, next(row for row in table.rows if row[1] == "HJABC"), strict=True))
    assert (rival["AFE"], rival["AFE (published)"]) == (None, 198146)


def test_summary_names_problems_without_a_success():
    study = TABLES["hu-5"].narrowed(["g01", "g02"])
    table = tabulate_with(study, lambda case: [40983, -1] if case.name == "g01" else [-1, -1])
    assert "is 2.00 (geometric mean, 1 problem), leaving out g02" in table.notes[0]


def test_cells_are_shared_only_when_nothing_that_matters_differs():
    case = Case("g06", 1000)
    cell = case.cell(jcopt.DE(), 3)

    def name(**changes):
        return dataclasses.replace(case, **changes).cell(jcopt.DE(), 3).name

    assert name(eq_tol=0.0) == cell.name  # g06 has no equalities
    others = [
        name(name="g11"),
        name(name="g11", eq_tol=0.0),
        name(budget=1001),
        name(optimum=0.0),
        name(stop_at_target=True),
        name(finite_differences=True),
        case.cell(jcopt.DE(), 4).name,
        case.cell(jcopt.DE(scale=0.71), 3).name,
    ]
    assert len({cell.name, *others}) == len(others) + 1


@pytest.mark.parametrize("scale", [1e-320, 1e-200, 1e-30, 1e300])
@pytest.mark.parametrize("equal_variances", [True, False])
def test_the_t_test_is_the_same_at_any_scale(scale, equal_variances):
    first, second = np.array([1.0, 2, 4, 3]), np.array([5.0, 9, 7])
    expected = stats.ttest_ind(first, second, equal_var=equal_variances)
    outcome = report.t_test(first * scale, second * scale, equal_variances=equal_variances)
    assert outcome[:2] == pytest.approx((expected.statistic, expected.pvalue))


@pytest.mark.parametrize(
    "text", ["1. a", "12) b", "3.", "- c", "+ d", "---", "===", "# e", "> f", "1.5 g", "-1", "~~~"]
)
def test_a_markdown_note_stays_text(text):
    page = MarkdownIt().render(report.Table("t", ["a"], [[1]], notes=[text]).to_markdown())
    assert page.endswith(f"<ul>\n<li>{html.escape(text)}</li>\n</ul>\n")


@pytest.mark.parametrize("seed", range(20))
def test_the_rank_sum_test_is_exact_with_ties(seed):
    rng = np.random.default_rng(seed)
    first, second = (rng.integers(0, 2 + seed, size) for size in rng.integers(2, 8, 2))
    ranks = stats.rankdata([*first, *second])
    gaps = np.abs([sum(part) - len(first) * ranks.mean() for part in itertools.combinations(ranks, len(first))])
    assert report.mann_whitney(first, second).p_value == pytest.approx(np.mean(gaps >= gaps[0] - 1e-9))


def test_many_runs_of_which_few_differ_get_fishers_exact_test():
    exact = stats.fisher_exact([[0, 256], [4, 252]]).pvalue
    assert report.mann_whitney([0] * 256, [1] * 4 + [0] * 252).p_value == pytest.approx(exact)
