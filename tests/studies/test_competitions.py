"""CEC 2017 and CEC 2020 through `jcopt tables`, and the arithmetic of their standings."""

import csv
import dataclasses
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from markdown_it import MarkdownIt

import jcopt
from jcopt import problems, report
from jcopt.cli import main
from jcopt.cli.loading import load_object
from jcopt.result import History
from jcopt.studies.competitions.entrants import Entrant, read_entrants
from jcopt.studies.competitions.score import score_terms
from jcopt.studies.competitions.standings import against_rdex
from jcopt.studies.competitions.submission import write_submission
from jcopt.studies.competitions.suites import Competition, Entry
from jcopt.studies.pages import write_results
from jcopt.studies.tabulate import tabulate

ALGORITHM = """
class Random:
    def init(self, task, key, ledger):
        return task.differentiable, ledger

    def step(self, task, key, state, ledger):
        return state, task.evaluate(ledger, task.sample(key, 50))[1]

    def info(self, state):
        return {"differentiable": state}
"""
AWKWARD = "=a_b & <i>50%</i> \\input{x} $1$ [x](y) | `z`"


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text(ALGORITHM)


def cec_tables(arguments):
    return main(["tables", *arguments])


def run(suite, *options):
    return cec_tables([suite, "mine.py:Random", "--quick", "--cores", "1", *map(str, options)])


def rows(name):
    return list(csv.DictReader(Path(f"results/tables/{name}.csv").read_text().splitlines()))


def cells():
    return [
        jcopt.Result.load(path) for path in sorted(Path("results/cells").iterdir(), key=lambda p: p.stat().st_mtime)
    ]


def steady(f, violation=0):
    return {"f": [[f] * 3] * 57, "violation": [[violation] * 3] * 57}


def ended(fun, ineq=(), eq=()):
    """Runs that were at these values from the start of a quick budget."""
    fun = np.array(fun, float)
    ineq, eq = (np.array(part, float).reshape(len(fun), -1) for part in (ineq, eq))
    feasible = np.isfinite(fun) & (ineq <= 0).all(axis=1) & (abs(eq) <= 1e-4).all(axis=1)
    fields = {"x": ineq, "fun": fun, "ineq": ineq, "eq": eq, "feasible": feasible, "violation": 1.0 - feasible}
    history = {name: np.stack([value] * 10, axis=1) for name, value in fields.items()}
    history = History(evaluations=np.tile(np.arange(200, 2001, 200), (len(fun), 1)), **history)
    return dataclasses.replace(jcopt.Result(*[None] * 10), history=history, metadata={}, **fields)


def test_cec2017_gives_a_table_a_submission_and_a_page(made_up_cec2017, capsys):
    options = "--dim", 30, "--problems", "c3", "--data", made_up_cec2017
    assert run("cec2017", *options, "--plots") == 0
    name, (result,) = "cec2017-30D-mine-Random-quick", cells()
    assert not result.info["differentiable"].any()

    problem = problems.get("cec2017/C03", 30, data=made_up_cec2017)
    f, violation = (np.loadtxt(f"results/submissions/{name}/mine-Random_C03_{kind}.txt") for kind in ("F", "CV"))
    assert f.shape == violation.shape == (10, 3)
    for row, count in enumerate(range(200, 2001, 200)):
        x = result.history.x[1, list(result.history.evaluations[1]).index(count)]
        value, g, h = np.hstack(problem.evaluate(x))
        assert (f[row, 1], violation[row, 1]) == pytest.approx((value, (max(g, 0) + abs(h)) / 2))
    assert [float(row["Mean v"]) for row in rows(name)] == pytest.approx(violation[[0, 4, 9]].mean(axis=1))
    assert [(row["RDEx's mean (published)"], row["As good"]) for row in rows(f"{name}-rdex")] == [("256", "no")]

    page = Path(f"results/pages/{name}.md").read_text()
    assert "cec2017 mine.py:Random --dim 30 --data inputData --problems c3 --quick --plots\n" in page
    assert f"({name}-convergence.png)" in page and Path(f"results/pages/{name}-convergence.png").is_file()
    assert run("cec2017", *options) == 0
    assert "C03 30D mine:Random: already stored" in capsys.readouterr().err


def test_other_constants_are_another_cell(made_up_cec2017):
    np.savetxt("shift_data_1.txt", np.zeros(100))
    shutil.copytree(made_up_cec2017, "copy", ignore=shutil.ignore_patterns("M*"))
    cases = [Competition("cec2017", 10, data=data).cases["C01"] for data in (made_up_cec2017, Path("copy"), Path())]
    first, copied, other = (case.cell(jcopt.DE(), 3).name for case in cases)
    assert first == copied != other


def test_cec2020_is_scored_and_automatic_derivatives_are_kept_apart():
    Path("rivals.json").write_text(json.dumps({AWKWARD: steady(0), "late": steady(5, 1)}), "utf-16")
    Path("single.json").write_text(json.dumps(steady(1000)))
    assert run("cec2020", "--entrants", "rivals.json", "--entrants", "single.json") == 0
    assert run("cec2020", "--automatic-derivatives") == 0
    finite, automatic = cells()
    assert automatic.info["differentiable"].all() and not finite.info["differentiable"].any()
    assert "outside the competition's rules" in rows("cec2020-mine-Random-automatic-quick")[0]["Notes"]

    name, f = "cec2020-mine-Random-quick", np.sort(finite.fun)
    score = rows(f"{name}-score")
    assert [row["Algorithm"] for row in score] == ["'" + AWKWARD, "mine:Random", "single", "late"]
    assert float(score[1]["Score"]) == pytest.approx((0.5 * f[0] + 0.3 * f.mean() + 0.2 * f[1]) / 1001)
    assert "Only 1 of the 57 problems" in score[0]["Notes"] and not Path(f"results/submissions/{name}.json").exists()
    (median,) = rows(f"{name}-medians")
    assert (float(median["Median f"]), median["Best rival"]) == (f[1], "'" + AWKWARD)
    html = MarkdownIt("js-default", {"html": True}).render(Path(f"results/pages/{name}.md").read_text())
    assert "&lt;i&gt;50%" in html and "<i>" not in html and "<a " not in html


def test_all_57_problems_give_a_file_of_runs_and_the_table_counts_small_violations():
    study = (
        Competition("cec2020")
        .tables(Entry.of("made-up", None))[0]
        .narrowed(problems.names("cec2020"), runs=3, quick=True)
    )
    runs = ended([7, np.nan, 1], ineq=[[0, -1, 0], [0, 0, 0], [2, 0.5, 1e-6]], eq=[[1e-4], [0], [-5e-5]])
    results = {(case.label, "made-up"): runs for case in study.cases}
    table = tabulate(study, results)
    row = dict(zip(table.columns, table.rows[0], strict=True))
    assert (row["Best f"], row["Median f"], row["Median v"], row["c"]) == (7, 1, 2.500001 / 4, "1, 1, 1")

    write_submission(study, results, Path("submissions"))
    (written,) = read_entrants(Path("submissions/cec2020-made-up-quick.json"))
    np.testing.assert_array_equal(written.f, [[7, np.nan, 1]] * 57)
    np.testing.assert_array_equal(written.violation, [[0, np.inf, 2.500001 / 4]] * 57)


def test_the_budgets_follow_the_sizes():
    budgets = {case.name: case.budget for case in Competition("cec2020").cases.values()}
    assert [budgets[name] for name in ("RC14", "RC02", "RC06", "RC34", "RC35")] == [1e5, 2e5, 4e5, 8e5, 1e6]
    assert {case.budget for case in Competition("cec2017", 50).cases.values()} == {1e6}


def test_the_score_of_a_small_field():
    def entrant(f, violation):
        return Entrant("", np.array(f, float), np.array(violation, float))

    field = [
        entrant([[6, 0, 3], [9, 9, 9]], [[0, 0, 0], [1, 1, 1]]),
        entrant([[-5, 2, 8], [0, 0, 0]], [[3, 0, 0], [2, 2, 2]]),
        entrant([[1, 1, 1], [0, 0, 0]], [[0, 0, 0], [5, 5, 5]]),
    ]
    # Best, mean and median. The second's mean is infeasible, so it is the worst feasible mean, 3, plus its violation.
    small = np.array([[0, 2 / 3, 2 / 7], [1, 1, 1], [1 / 2, 0, 0]]) @ [0.5, 0.3, 0.2]
    large = np.array([0, 1 / 4, 1])  # none is feasible, so f plays no part
    np.testing.assert_allclose(score_terms(field, [10, 151]).sum(axis=(1, 2)), (small + 5 * large) / 6)


@pytest.mark.parametrize(
    ("name", "f", "g", "verdict"),
    [
        ("C04", 15.44, 0, "yes"),
        ("C04", 15.46, 0, "no"),
        ("C04", 1, 1e-9, "no"),
        ("C08", -2.836e-4, 0, "yes"),
        ("C08", -2.834e-4, 0, "no"),
        ("C01", 9e-9, 0, "yes"),
        ("C01", 2e-8, 0, "no"),
        ("C07", -1000, 0, None),
    ],
)
def test_as_good_as_rdex_to_the_digits_given(name, f, g, verdict, made_up_cec2017):
    study = Competition("cec2017", 30, data=made_up_cec2017).study({"ours": None}).narrowed([name])
    table = against_rdex(study, {(f"{name} 30D", "ours"): ended([f, f], ineq=[[0], [g]])})
    assert table.rows[0][table.columns.index("As good")] == verdict
    assert f"on {int(verdict == 'yes')} of {int(verdict is not None)}." in table.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("f,violation", "is not JSON"),
        ("[" * 100_000, "is not JSON"),
        (" " * 2**25, "too large"),
        ([], "names no entrants"),
        ({"a": {"f": [[1]] * 56}}, "\"f\" of 'a' is not a list of 57 problems"),
        ({"a": steady("1,5")}, "no list of numbers for RC01"),
        ({"a": steady(10**400)}, "a number that is too large"),
        ({"a": steady(1, -1)}, "negative violation"),
        ({"a": steady(1) | {"f": [[1]] * 57}}, "1 runs of f but 3 of the violation"),
        ({"a": steady(1) | {"f": [[1]] * 56 + [[1, 2]]}}, "2 runs of RC57 but 1 of RC01"),
        ({"a": steady(None)}, "has no f on any problem"),
        ({"a": steady(1) | {"f": [[1, 1, 1]] * 56 + [[1, None, 1]]}}, "no f in run 2 of RC57"),
        (f'{{"a": {json.dumps(steady(1))}, "a": {json.dumps(steady(2))}}}', "has 'a' twice"),
    ],
    ids=range(13),
)
def test_a_bad_file_of_entrants_is_refused_before_any_run(content, message, capsys):
    Path("rivals.json").write_text(content if isinstance(content, str) else json.dumps(content))
    assert run("cec2020", "--entrants", "rivals.json") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("jcopt: error: rivals.json") and message in line and not Path("results").exists()


@pytest.mark.parametrize("name", ["twin", "mine:Random"])
def test_an_entrant_may_not_stand_twice(name, capsys):
    Path("twin.json").write_text(json.dumps(steady(1)))
    Path("rivals.json").write_text(json.dumps({name: steady(2)}))
    assert run("cec2020", "--entrants", "twin.json", "--entrants", "rivals.json") == 2
    assert f"{name!r} is entered twice" in capsys.readouterr().err


def test_a_problem_that_was_not_entered_leaves_the_infeasible_behind_the_feasible():
    runs = {"absent": (np.nan, 0), "feasible": (100, 0), "infeasible": (1, 2)}
    entrants = [Entrant(name, np.full((1, 3), f), np.full((1, 3), v)) for name, (f, v) in runs.items()]
    np.testing.assert_allclose(score_terms(entrants, [5]).sum(axis=(1, 2)), [1, 0, 1])


def test_a_cell_follows_all_the_code_that_makes_it(monkeypatch):
    case = Competition("cec2020").cases["RC01"]
    source = "class Mine:\n    def init(self, *_):\n        import helper\n    step = init\n"
    Path("lazy.py").write_text(source)
    algorithm, names = load_object("lazy.py:Mine")(), []
    for text in ("A = 1", "A = 1", "A = 2"):
        Path("deeper.py").write_text(text)
        Path("helper.py").write_text("import deeper")
        names.append(case.cell(algorithm, 3).name)
    assert names[0] == names[1] != names[2]
    monkeypatch.setattr("jcopt.modelling.identity.sources.source_digest", lambda: "an operator has been edited")
    assert case.cell(algorithm, 3).name != names[2]


def test_missing_constants_stop_the_runs_before_the_first_but_not_the_list(capsys):
    np.savetxt("shift_data_1.txt", np.zeros(100))
    assert run("cec2017", "--data", ".", "--problems", "C01", "C02") == 2
    assert "error: shift_data_2.txt is missing" in capsys.readouterr().err and not Path("results").exists()
    assert cec_tables(["--list"]) == 0
    assert {"cec2017-100D-hybrid:", "cec2020-hybrid:"} <= set(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("cec2020 --dim 10", "--dim is for cec2010 and cec2017"),
        ("cec2010 --dim 50", "10 or 30"),
        ("cec2010 --automatic-derivatives", "is for cec2017 and cec2020"),
        ("cec2017 --entrants a.json", "--entrants is for cec2020"),
    ],
)
def test_an_option_of_another_suite_is_refused(arguments, message, capsys):
    with pytest.raises(SystemExit):
        cec_tables(arguments.split())
    assert message in capsys.readouterr().err


def test_a_pages_title_and_command_stay_text():
    write_results(Path("page.md"), AWKWARD, ["run", "a\n\n```\n<i>"], [], None)
    html = MarkdownIt().render(Path("page.md").read_text())
    assert html.count("&lt;i&gt;") == 2 and "<i>" not in html


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles_and_fits_the_narrowest_page():
    rows = [["[a]", -1.5e-7], ["*b ^~#", np.inf], [AWKWARD, None], ["(\N{GREEK SMALL LETTER MU}+1)-ES", 1]]
    awkward = report.Table(AWKWARD, [AWKWARD, "Feasible %"], rows, notes=[AWKWARD], bold=[(2, 0)])
    rows = [[f"g{row}", *["-1.234567e+02 (1.9e+00) 80% +"] * 12] for row in range(60)]
    large = report.Table("Large", ["Problem", "W" * 60, *["A long label"] * 11], rows, bold=[(0, 5)])
    document = r"\documentclass{article}\usepackage{longtable,booktabs}\begin{document}%s\end{document}"
    Path("paper.tex").write_text(document % (awkward.to_latex() + large.to_latex()))
    done = subprocess.run(["pdflatex", "-draftmode", "-interaction=nonstopmode", "paper"], capture_output=True)
    assert done.returncode == 0 and b"Overfull" not in done.stdout, done.stdout.decode()
