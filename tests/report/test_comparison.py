"""The comparison of algorithms, on published examples and on runs whose order is known. Nothing here compiles."""

import csv
import dataclasses
import itertools
import re

import numpy as np
import pytest
from markdown_it import MarkdownIt
from matplotlib.figure import Figure
from scipy import integrate, stats

import jcopt
from jcopt import report
from jcopt.report.rank_plot import BAR_POINTS
from jcopt.report.ranks import critical_difference, holm, tied_places, undivided_groups

PROBLEM = jcopt.Problem(lambda x: x[0], [0], [1], ineq=lambda x: x, ineq_tol=0)
# Published: Demšar, "Statistical comparisons of classifiers over multiple data sets", JMLR 7, 2006, Table 6.
# AUC, in thousandths. The last two of "voting" are both printed as 975, but are ranked 2 and 3.
DEMSAR = {
    "C4.5": [763, 599, 954, 628, 882, 936, 661, 583, 775, 1000, 940, 619, 972, 957],
    "C4.5+m": [768, 591, 971, 661, 888, 931, 668, 583, 838, 1000, 962, 666, 981, 978],
    "C4.5+cf": [771, 590, 968, 654, 886, 916, 609, 563, 866, 1000, 965, 614, 975.1, 946],
    "C4.5+m+cf": [798, 569, 967, 657, 898, 931, 685, 625, 875, 1000, 962, 669, 975, 970],
}


def runs(fun, violation=0.0, maximize=False):
    fun = np.array(fun, float)
    violation = np.broadcast_to(np.array(violation, float), fun.shape)
    return dataclasses.replace(
        jcopt.Result(*[None] * 10),
        fun=fun,
        feasible=(violation == 0) & np.isfinite(fun),
        ineq=violation[:, None],
        eq=np.zeros((len(fun), 0)),
        metadata={"maximize": maximize},
    )


def on_one_problem(*results, problem=PROBLEM, **options):
    return report.compare({"P": problem}, {f"A{i}": {"P": result} for i, result in enumerate(results)}, **options)


def column(table, name):
    return [row[table.columns.index(name)] for row in table.rows]


def demsars_comparison():
    results = {label: {i: runs([auc], maximize=True) for i, auc in enumerate(row)} for label, row in DEMSAR.items()}
    return report.compare(dict.fromkeys(range(14), PROBLEM.replace(maximize=True)), results)


def test_the_critical_difference_diagram_of_demsars_example():
    """His critical difference is 1.25, which is more than the gap between the best and the worst."""
    ax = report.plot_critical_difference(demsars_comparison(), ax=Figure().add_subplot())
    texts = {text.get_text() for text in ax.texts}
    assert texts >= {"CD = 1.25", "C4.5+m+cf (1.96)", "C4.5+m (2.00)", "C4.5+cf (2.89)", "C4.5 (3.14)"}
    (bar,) = (line for line in ax.lines if line.get_linewidth() == BAR_POINTS)
    assert bar.get_xdata() == pytest.approx([1.964, 3.143], abs=5e-4)
    with pytest.raises(ValueError, match="two or more algorithms"):
        report.plot_critical_difference(on_one_problem(runs([1])))


@pytest.mark.parametrize("count", [2, 3, 10, 100])
def test_so_many_normal_mean_ranks_span_the_critical_difference_one_time_in_twenty(count):
    span = critical_difference(count, 24, 0.05) / np.sqrt(count * (count + 1) / (12 * 24))
    least = np.linspace(-8, 8, 2001)
    density = count * stats.norm.pdf(least) * (stats.norm.cdf(least + span) - stats.norm.cdf(least)) ** (count - 1)
    assert integrate.trapezoid(density, least) == pytest.approx(0.95)


@pytest.mark.parametrize("seed", range(10))
def test_a_bar_joins_just_the_pairs_within_the_critical_difference_and_none_lies_inside_another(seed):
    ranks = np.random.default_rng(seed).integers(2, 20, 7) / 2
    groups = undivided_groups(ranks, 1.5)
    for first, second in itertools.combinations(sorted(ranks), 2):
        assert any(low <= first and second <= high for low, high in groups) == (second - first < 1.5)
    assert not any(a <= c and d <= b for (a, b), (c, d) in itertools.permutations(groups, 2))


def test_the_best_entry_is_bold_with_those_that_tie_or_print_the_same():
    def bold(*results, **options):
        return sorted(column - 1 for _, column in on_one_problem(*results, **options).side_by_side.bold)

    assert bold(runs([1000.0001]), runs([1000.001]), runs([1000])) == [0, 2]
    assert bold(runs([1e-15]), runs([1e-9]), runs([1e-7])) == [0, 1]
    assert bold(runs([5, 5]), runs([5, 5], [0, 1]), runs([-9, -9], 1)) == [0]
    assert bold(runs([1], 3), runs([2], 2), runs([3], 2.01)) == [1, 2]
    assert bold(runs([1], maximize=True), runs([2], maximize=True), problem=PROBLEM.replace(maximize=True)) == [1]
    assert bold(runs([1])) == []


def test_friedman_ranks_and_holms_procedure_give_demsars_published_figures():
    table = demsars_comparison().ranks
    assert column(table, "Algorithm") == ["C4.5+m+cf", "C4.5+m", "C4.5+cf", "C4.5"]
    assert column(table, "Mean rank") == pytest.approx([1.964, 2.000, 2.893, 3.143], abs=5e-4)
    assert column(table, "z")[:3] == pytest.approx([-2.416, -2.342, -0.512], abs=1e-3)
    published = np.array([0.016, 0.019, 0.607])
    assert column(table, "p")[:3] == pytest.approx(published, abs=2e-3)
    assert column(table, "Holm's p")[:3] == pytest.approx([3 * 0.016, 3 * 0.016, 0.607], abs=2e-3)
    assert column(table, "Verdict") == ["better", "better", "neither", None]
    # Demšar's chi-square leaves out the correction for ties: here three pairs and one group of four.
    ranks = np.array([1.964, 2.000, 2.893, 3.143])
    uncorrected, ties = 12 * 14 / (4 * 5) * ((ranks - 2.5) ** 2).sum(), 1 - (3 * 6 + 60) / (14 * 60)
    assert float(re.search(r"chi-square = ([\d.]+)", table.notes[1])[1]) == pytest.approx(uncorrected / ties, abs=0.02)


def test_wilcoxons_test_gives_the_p_value_in_scipys_manual():
    """The ages at diagnosis in the example of `scipy.stats.mannwhitneyu`, whose exact p is 1/9."""
    details = on_one_problem(runs([19, 22, 16, 29, 24]), runs([20, 11, 17, 12])).details
    assert (column(details, "p")[1], column(details, "Verdict")[1]) == (pytest.approx(1 / 9), "neither")


@pytest.mark.parametrize("seed", range(5))
def test_a_p_value_counts_the_splits_of_the_runs_with_feasible_ones_first(seed):
    rng = np.random.default_rng(seed)
    f, violation = rng.normal(size=10), rng.random(10) * (rng.random(10) < 0.5)
    order = sorted(range(10), key=lambda run: (violation[run], f[run]))
    distance = abs(sum(map(order.index, range(5))) - 22.5)
    exact = np.mean([abs(sum(split) - 22.5) >= distance for split in itertools.combinations(range(10), 5)])
    details = on_one_problem(runs(f[:5], violation[:5]), runs(f[5:], violation[5:])).details
    assert column(details, "p")[1] == pytest.approx(exact)


@pytest.mark.parametrize("seed", range(5))
def test_holms_p_is_the_closed_bonferroni_test(seed):
    p = np.random.default_rng(seed).choice([0.001, 0.01, 0.02, 0.3, 0.6], 4)
    subsets = [list(subset) for size in range(1, 5) for subset in itertools.combinations(range(4), size)]
    closed = [max(min(1, len(subset) * p[subset].min()) for subset in subsets if i in subset) for i in range(4)]
    assert holm(p) == pytest.approx(closed)


def test_feasible_runs_come_first_whatever_their_f():
    f = np.arange(6.0)
    comparison = on_one_problem(
        runs(f + 100),
        runs(f - 100, 1e-12),
        runs(f - 200, 1),
        runs(f),
        runs(f, [0, 0, 0, 0, 0, 9]),
        runs([np.nan] * 6),
    )
    assert column(comparison.details, "Rank") == [2, 4, 5, 1, 3, 6]
    assert comparison.side_by_side.rows == [
        [
            "P",
            "1.025000e+02 (1.9e+00)",
            "infeasible (1.0e-12) -",
            "infeasible (1.0e+00) -",
            "2.500000e+00 (1.9e+00) +",
            "2.000000e+00 (1.6e+00) 83.33% =",
            "infeasible (inf) -",
        ],
        ["Total +/=/-", "", "0/0/1", "0/0/1", "1/0/0", "0/1/0", "0/0/1"],
    ]


def test_a_maximum_is_ranked_and_shown_in_its_own_sense():
    low, high = (runs(np.arange(5) + start, maximize=True) for start in (0, 5))
    details = on_one_problem(low, high, problem=PROBLEM.replace(maximize=True, optimum=10), errors=True).details
    assert [column(details, name) for name in ("Mean error", "Rank", "Verdict")] == [[8, 3], [2, 1], [None, "better"]]


def test_rounding_is_a_tie_but_small_gaps_do_not_add_up():
    close = runs([1e-15] * 9), runs([1e-9] * 9)
    assert column(on_one_problem(*close).details, "Verdict")[1] == "neither"
    assert column(on_one_problem(*close, tolerance=0).details, "Verdict")[1] == "worse"
    assert column(on_one_problem(runs([1e9]), runs([1e9 + 1e-6])).details, "Rank") == [1.5, 1.5]
    assert tied_places([[1.2], [0], [0.6], [np.inf], [np.inf]], [1]).tolist() == [1, 0, 0, 2, 2]


def test_three_runs_are_never_significant():
    assert stats.mannwhitneyu([0] * 3, [1] * 3).pvalue < 0.05  # an approximation; the exact p is 0.1
    table = on_one_problem(runs([0] * 3), runs([1] * 3)).side_by_side
    assert table.rows[-1][-1] == "0/1/0" and "so few runs" in table.notes[-1]
    assert on_one_problem(runs([0] * 4), runs([1] * 4)).side_by_side.rows[-1][-1] == "0/0/1"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("violation", [0, 1, np.inf])
@pytest.mark.parametrize(("algorithms", "problems", "seeds"), list(itertools.product([1, 2, 3], [1, 2], [1, 5])))
def test_complete_ties_in_the_smallest_comparisons(algorithms, problems, seeds, violation):
    results = {f"A{i}": dict.fromkeys(range(problems), runs([7] * seeds, violation)) for i in range(algorithms)}
    comparison = report.compare(dict.fromkeys(range(problems), PROBLEM), results)
    assert column(comparison.ranks, "Mean rank") == [(algorithms + 1) / 2] * algorithms
    assert column(comparison.ranks, "Holm's p")[1:] == [1 if problems > 1 else None] * (algorithms - 1)
    assert column(comparison.details, "p") == ([None] + [1] * (algorithms - 1)) * problems
    assert "nan" not in str(comparison) + comparison.details.to_latex() + comparison.ranks.to_csv()


def test_names_stay_text():
    name = "=a_b & <i>50%</i> | $1$"
    comparison = report.compare({name: PROBLEM}, {name: {name: runs([1])}, "Problem": {name: runs([2])}})
    assert "<i>" not in MarkdownIt("js-default", {"html": True}).render(str(comparison))
    assert next(csv.reader(comparison.side_by_side.to_csv().splitlines()))[1] == "'" + name
    assert r"=a\_b \& " in comparison.ranks.to_latex()


@pytest.mark.parametrize(
    ("problems", "results", "options", "message"),
    [
        ([PROBLEM], {"A": {"P": runs([1])}}, {}, "problems must be a dict"),
        ({"P": PROBLEM}, {"A": runs([1])}, {}, "results must be a dict by algorithm"),
        ({"P": PROBLEM}, {"A": {"Q": runs([1])}}, {}, "'A' has no result for the problem 'P'"),
        ({"P": PROBLEM}, {"A": {"P": [1.0]}}, {}, "expected a jcopt.Result"),
        ({"P": PROBLEM}, {"A": {"P": runs([1])}}, {"errors": True}, "'P' has none"),
        ({"P": PROBLEM}, {"A": {"P": runs([1])}}, {"tolerance": np.nan}, "tolerance must be"),
    ],
)
def test_bad_input_is_named(problems, results, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        report.compare(problems, results, **options)
