"""`jcopt tables`, with algorithms that are quick to compile and whose order is known."""

import csv
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import jcopt
from jcopt.cli import main
from jcopt.studies import cells
from jcopt.studies.competitions.suites import SUITES

ALGORITHMS = """
import jax

@jax.tree_util.register_pytree_node_class
class Random:
    def __init__(self, reach):
        self.reach = reach

    def tree_flatten(self):  # so that every reach shares one compiled program
        return [self.reach], None

    @classmethod
    def tree_unflatten(cls, _, leaves):
        return cls(*leaves)

    def init(self, task, key, ledger):
        return (), ledger

    def step(self, task, key, state, ledger):
        x = task.lower[None] + self.reach * (task.sample(key, 50) - task.lower[None])
        return state, task.evaluate(ledger, x)[1]

wide, twin, corner = Random(1.0), Random(1.0), Random(0.01)
"""
SETTABLE = """
import dataclasses

@dataclasses.dataclass(frozen=True)
class Box:
    size: int = 10
    reach: float = 0.5

    def init(self, task, key, ledger):
        return (), ledger

    def step(self, task, key, state, ledger):
        return state, task.evaluate(ledger, self.reach * task.sample(key, self.size))[1]

    def info(self, state):
        return {"size": self.size, "reach": self.reach}

grid = Box(30, [0.25, 1])
"""


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("lab").mkdir()
    Path("lab/searches.py").write_text(ALGORITHMS)
    yield
    for module in ("lab", "lab.searches"):
        sys.modules.pop(module, None)


def tables(arguments):
    return main(["tables", *arguments.split(), "--quick", "--cores", "1", "--out", "out"])


def rows(name, folder="comparison"):
    return list(csv.DictReader(Path(f"out/{folder}/{name}.csv").read_text().splitlines()))


def test_the_whole_comparison_is_written_and_the_same_command_reuses_its_runs(capsys):
    command = "cec2006 lab.searches:wide lab.searches:corner lab.searches:twin --problems g08 g24 --runs 5"
    assert tables(command) == 0
    out, err = capsys.readouterr()
    assert err.count("ran in") == 4 and "Friedman ranks" in out  # the twin shares its cells
    kinds = "side-by-side", "ranks", "details", "convergence"
    names = {f"cec2006-quick-{kind}.{form}" for kind in kinds for form in ("md", "csv", "tex")}
    before = {file.name: file.read_bytes() for file in Path("out/comparison").iterdir()}
    assert names < set(before) and len(list(Path("out/tables").iterdir())) == 3 * 2 * 3

    # The corner of g08 is infeasible. That of g24 is feasible, and far from the optimum.
    g08, g24, total = rows("cec2006-quick-side-by-side")
    assert re.fullmatch(r"infeasible \(\d\.\de\+00\) -", g08["lab.searches:corner"])
    assert g24["lab.searches:twin"] == g24["lab.searches:wide"] + " ="
    assert (total["lab.searches:corner"], total["lab.searches:twin"]) == ("0/0/2", "0/2/0")
    assert [float(row["Mean rank"]) for row in rows("cec2006-quick-ranks")] == [1.5, 1.5, 3]
    stored = map(jcopt.Result.load, (file for file in Path("out/cells").glob("g24*") if "complexity" not in file.name))
    errors = min((cell.fun for cell in stored), key=np.mean) - jcopt.problems.get("g24").optimum
    assert float(rows("cec2006-quick-details")[3]["Mean error"]) == pytest.approx(errors.mean())
    curves = rows("cec2006-quick-convergence")
    assert float(curves[-1]["lab.searches:wide"]) == pytest.approx(np.median(errors))
    assert {row["lab.searches:corner"] for row in curves if row["Problem"] == "g08"} == {""}

    page = Path("out/comparison/cec2006-quick.md").read_text()
    assert f"    jcopt tables {command.partition(' --')[0]} --runs 5" in page
    assert "(cec2006-quick-convergence.png)" in page and "(cec2006-quick-critical-difference.png)" in page
    assert Path("out/comparison/cec2006-quick-convergence.pdf").read_bytes().startswith(b"%PDF")

    assert tables(f"{command} --labels =A$_1$ *B|& lab.searches:twin") == 0
    assert "ran in" not in capsys.readouterr().err
    relabelled = before["cec2006-quick-convergence.csv"].replace(b"lab.searches:wide", b"'=A$_1$")
    relabelled = relabelled.replace(b"lab.searches:corner", b"*B|&")
    assert Path("out/comparison/cec2006-quick-convergence.csv").read_bytes() == relabelled
    assert "--labels '=A$_1$' '*B|&'" in Path("out/comparison/cec2006-quick.md").read_text()


def test_a_grid_is_a_call_for_each_value_that_shapes_the_code_and_each_setting_is_compared(capsys):
    Path("mine.py").write_text(SETTABLE)
    assert tables("cec2010 mine.py:Box --dim 10 --grid size=20,30 reach=0.25 1 --labels Mine") == 0
    assert capsys.readouterr().err.count("C18 10D 2 settings: ran in") == 2
    table = rows("cec2010-10D-mine-Box-grid-quick-settings", "settings")
    settings = [(20, 0.25), (20, 1), (30, 0.25), (30, 1)]
    assert [(int(row["size"]), float(row["reach"])) for row in table] == settings
    labels = [f"Mine (size={size}, reach={reach})" for size, reach in settings]
    assert [row["Algorithm"] for row in rows("cec2010-10D-quick-details")] == labels
    cells = [jcopt.Result.load(path) for path in Path("out/cells").iterdir()]
    reaches = np.concatenate([cell.info["reach"][:, 0] for cell in cells])
    assert reaches.tolist() == [0.25, 1, 0.25, 1]
    (cell,) = (cell for cell in cells if cell.info["size"].min() == 30)
    medians = [row["median"] for row in table[2:]]
    assert medians == [f"infeasible ({np.median(runs.violation):.1e})" for runs in cell] and len(set(medians)) == 2
    assert Path("out/settings/cec2010-10D-mine-Box-grid-quick-settings.pdf").exists()

    assert tables("cec2010 mine.py:grid --dim 10") == 0
    assert "2 settings: already stored" in capsys.readouterr().err
    assert [row["median"] for row in rows("cec2010-10D-mine-grid-grid-quick-settings", "settings")] == medians


def test_one_run_of_one_algorithm_on_one_problem_for_each_size(made_up_cec2017, monkeypatch):
    monkeypatch.setitem(SUITES, "cec2017", SUITES["cec2017"]._replace(dims=(10, 30)))
    assert tables(f"cec2017 lab/searches.py:wide --runs 1 --data {made_up_cec2017} --automatic-derivatives") == 0
    for dim in (10, 30):
        (row,) = rows(f"cec2017-{dim}D-automatic-quick-details")
        assert (row["Problem"], row["Algorithm"], row["Rank"], row["p"]) == (f"C01 {dim}D", "searches:wide", "1.0", "")
        assert "Mean f" in row and "outside the competition's rules" in row["Notes"]


@pytest.mark.parametrize(
    ("algorithms", "message"),
    [
        ("de icde DE", "'de' and 'DE' would write the same files"),
        ("de icdee", "Did you mean 'icde'"),
        ("de absent.inner:x", "absent.inner is neither installed nor in the working folder"),
        ("de needy:x", "importing needy failed with ModuleNotFoundError: No module named 'absent'"),
        ("de lab.searches:other", "lab.searches defines nothing called 'other'"),
        ("de lab/searches:wide", "my_file.py:name or my_module:name"),
        ("de icde --labels A", "a label for each of de, icde"),
        ("de icde --labels A A", "'A' is given twice"),
        ("de --grid 0.5", "as in scale=0.5,0.7,0.9"),
        ("de --grid scale=", "as in scale=0.5,0.7,0.9"),
        ("de --grid scale=0.5 scale=0.7", "scale is given twice"),
        ("de --grid scael=0.5,0.7", "de has strategy, population, scale, crossover"),
        ("de --grid scale=0.5,7", "scale=7.0 must be a number from 0 to 2"),
        ("de --grid strategy=rand/1,bets/1", "Did you mean 'best/1'"),
        ("de --problems g06 C01", "'C01' is in none of these tables"),
    ],
)
def test_a_mistake_is_refused_before_any_run(algorithms, message, capsys):
    Path("needy.py").write_text("import absent")
    assert tables(f"cec2006 {algorithms}") == 2 and message in capsys.readouterr().err
    assert not Path("out").exists()


def test_an_interruption_says_how_to_go_on(monkeypatch, capsys):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(cells, "minimize", interrupted)
    assert tables("cec2006 de") == 130
    assert "the same command" in capsys.readouterr().err


def test_a_problem_that_the_competition_does_not_rank_is_left_out():
    assert tables("cec2006 de --problems g08 g20 --runs 1") == 0
    (table,) = [path.read_text() for path in Path().rglob("*-side-by-side.md")]
    assert "| g08" in table and "| g20" not in table and "g20 is left out" in table
