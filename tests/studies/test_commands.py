"""`jcopt reproduce`, `jcopt tables` and their scripts, as a user runs them."""

import csv
import dataclasses
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import jcopt
from jcopt.cli import main
from jcopt.cli.loading import load_object
from jcopt.modelling.identity.description import describe
from jcopt.run import overlap
from jcopt.run.grid import read_grid
from jcopt.studies import cells

ROOT = Path(__file__).parents[2]
ALGORITHM = """
class RandomSearch:
    def init(self, task, key, ledger):
        return ledger.evaluations, ledger

    def step(self, task, key, state, ledger):
        return state, task.evaluate(ledger, task.sample(key, SIZE))[1]

SIZE = 50
"""


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("mine.py").write_text(ALGORITHM)


def reproduce(arguments):
    return main(["reproduce", *arguments])


def cec_tables(arguments):
    return main(["tables", *arguments])


def start(script, *arguments):
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "XDG_CACHE_HOME": str(Path("cache").resolve()),
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",  # quick runs are nearly all compilation
    }
    command = [sys.executable, ROOT / "scripts" / script, *arguments, "--quick", "--cores", "1"]
    return subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def finish(command, arguments, capsys):
    """In this process, whose commands share compiled code. It returns their log."""
    code, log = command([*arguments, "--quick", "--cores", "1"]), capsys.readouterr().err
    assert code == 0, log
    return log


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


def test_every_paper_table_runs_in_quick_mode(capsys, monkeypatch):
    """Each kind of algorithm is compiled once, and stands in for its variants, which have their own tests."""
    made, spring = {}, jcopt.problems.get("spring")

    def once_for_each_kind(problem, algorithm, **options):
        kind = type(algorithm), getattr(algorithm, "population_factor", None), problem is spring
        grid = read_grid(algorithm)
        if kind not in made:
            made[kind] = jcopt.minimize(problem, grid.first_row(algorithm) if grid else algorithm, **options)
        if grid is None:
            return made[kind]
        stacked = jax.tree.map(lambda field: np.stack([field] * len(grid)), made[kind])
        return dataclasses.replace(stacked, settings={name: np.c_[each] for name, each in grid.settings.items()})

    monkeypatch.setattr(cells, "minimize", once_for_each_kind)
    log = finish(reproduce, ["all", "--pages", "pages"], capsys)
    numbers = {
        "hu": [3, 5, 7, 12, 13, 14],
        "jia": [2, 3, 4, 5, 6, 9, 11, 12],
        "sun2016": [*range(1, 8), "fig4", "readings"],
    }
    numbers |= {"sun2010": [1], "bansal": [2, 4, "fig4", "readings"]}
    names = [f"{paper}-{number}-quick" for paper, tables in numbers.items() for number in tables]
    assert set(contents("results/tables")) == {name + suffix for name in names for suffix in (".md", ".csv", ".tex")}
    for name in names:
        first = rows(f"results/tables/{name}.csv")[0]
        assert f"Derivatives: {'finite differences' if name.startswith('sun') else 'none'}" in first["Notes"]
        assert "fig" in name or "Source" in first or any("(published)" in column for column in first)
        assert 0 < int(rows(f"results/timings/{name}.csv")[0]["Evaluations"]) <= 3 * 2000
    assert set(contents("pages")) == {f"{name}.md" for name in names}
    page, table = (Path(folder, "hu-7-quick.md").read_text() for folder in ("pages", "results/tables"))
    assert "    jcopt reproduce hu-7 --quick\n" in page and page.endswith(table.partition("\n\n")[2])
    assert "jia-6-quick [1/1] g11 ICDE: already stored" in log
    ours, theirs = rows("results/tables/hu-7-quick.csv")
    assert (ours["Source"], theirs["Source"]) == ("jcopt", "published")
    assert float(theirs["Best"]) - 1e-7 < float(ours["Best"]) < 0.02


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_script_resumes_to_the_same_tables(capsys):
    arguments = "cec2006", "mine.py:RandomSearch", "--problems", "g06", "g08", "g24"
    with start("cec_tables.py", *arguments, "--out", "broken") as process:
        assert any("ran in" in line for line in process.stderr)
        process.send_signal(signal.SIGKILL)
    stored = {file: file.stat().st_mtime_ns for file in Path("broken/cells").glob("*.npz")}
    assert 1 <= len(stored) < 3

    log = finish(cec_tables, [*arguments, "--out", "broken"], capsys)
    assert log.count("ran in") == 3 - len(stored)
    assert stored == {file: file.stat().st_mtime_ns for file in stored}
    finish(cec_tables, [*arguments, "--out", "whole"], capsys)
    assert len(contents("whole/tables")) == 6
    assert contents("broken/tables") == contents("whole/tables")
    *timed, total = rows("broken/timings/cec2006-mine-RandomSearch-errors-quick.csv")
    assert float(total["Seconds"]) == pytest.approx(sum(float(cell["Seconds"]) for cell in timed))


def test_cec2010_tables_plots_and_a_damaged_cell(capsys):
    arguments = ["cec2010", "mine.py:RandomSearch", "--dim", "10", "--quick", "--cores", "1"]
    assert cec_tables([*arguments, "--plots"]) == 0
    name = "cec2010-10D-mine-RandomSearch-quick"
    table = rows(f"results/tables/{name}.csv")
    assert [row["Evaluations"] for row in table] == ["200", "1000", "2000"]
    assert "if the algorithm asks for any, finite differences" in table[0]["Notes"]
    mean = rows(f"results/timings/{name}-complexity.csv")[-1]
    t1, t2 = float(mean["T1 (s)"]), float(mean["T2 (s)"])
    assert t1 > 0 and float(mean["(T2 - T1)/T1"]) == pytest.approx((t2 - t1) / t1)
    assert [image[:4] for image in contents("results/plots").values()] == [b"\x89PNG"] * 3

    (cell,) = (file for file in Path("results/cells").iterdir() if "complexity" not in file.name)
    cell.write_bytes(cell.read_bytes()[:100])
    assert cec_tables(arguments) == 0
    assert "is damaged" in capsys.readouterr().err
    assert rows(f"results/tables/{name}.csv") == table


@pytest.mark.parametrize(("trouble", "code"), [(KeyboardInterrupt, 130), (ValueError("no good"), 2)])
def test_an_early_end_keeps_the_finished_cells_and_calls_off_the_others(trouble, code, monkeypatch, capsys):
    """g06 finishes, and g08 meets the trouble once g24 has begun runs that would take hours."""
    has_begun, has_ended = threading.Event(), threading.Event()

    def minimize(problem, algorithm, **options):
        if problem is jcopt.problems.get("g08"):
            has_begun.wait()
            raise trouble
        if problem is jcopt.problems.get("g06"):
            return jcopt.minimize(problem, algorithm, **options)
        try:
            has_begun.set()
            return jcopt.minimize(jcopt.problems.get("g06"), algorithm, **options | {"budget": 10**9, "seeds": 1000})
        finally:
            has_ended.set()

    monkeypatch.setattr(cells, "minimize", minimize)
    monkeypatch.setattr(overlap, "available_cores", lambda: 2)
    assert cec_tables(["cec2006", "mine.py:RandomSearch", "--quick", "--problems", "g06", "g08", "g24"]) == code
    assert ("the same command" if code == 130 else "jcopt: error: no good") in capsys.readouterr().err
    assert has_ended.wait(60)
    assert [file.name[:3] for file in Path("results").rglob("*") if file.is_file()] == ["g06"]


def test_a_users_algorithm_is_known_by_its_code_and_data(monkeypatch):
    source = "import os, numpy, size_helper\n" + ALGORITHM.replace("key, SIZE", "key, size_helper.SIZE + EXTRA")
    Path("mine.py").write_text(source + "EXTRA = int(os.environ['EXTRA'])\n")

    def identity(size="5", extra="0", middle=0.0):
        Path("size_helper.py").write_text(f"SIZE = {size}\n")
        monkeypatch.setenv("EXTRA", extra)
        algorithm = load_object("mine.py:RandomSearch")()
        del sys.modules["size_helper"]
        algorithm.weights = np.insert(np.zeros(5000), 2500, middle)
        return describe(algorithm=algorithm).digest

    assert identity() == identity()
    assert len({identity(), identity(size="60"), identity(extra="1"), identity(middle=1.0)}) == 4


@pytest.mark.parametrize(
    ("command", "arguments", "message"),
    [
        (reproduce, "hu-55", "Did you mean 'hu-5'"),
        (reproduce, "hu-5 --problems g99", "unknown problem 'g99'"),
        (reproduce, "hu-5 --problems g01,g20", "'g20' is in none of these tables"),
        (reproduce, "bansal --algorithms HJABC", "Choose from: MeABC, ABC, GABC"),
        (reproduce, "hu-5 --quick --out mine.py", "mine.py"),
        (cec_tables, "cec2006 icdee", "Did you mean 'icde'"),
        (cec_tables, "cec2006 absent.py:algorithm", "does not exist"),
        (cec_tables, "cec2006 mine.py", "my_file.py:name"),
        (cec_tables, "cec2006 mine.py:SIZE", "init and step"),
        (cec_tables, "cec2006 faulty.py:RandomSearch --quick", "faulty.py, line 7)"),
    ],
)
def test_mistakes_get_one_clear_line(command, arguments, message, capsys):
    Path("faulty.py").write_text(ALGORITHM.replace("SIZE = 50", ""))
    assert command(arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("jcopt: error: ") and message in line


def test_the_script_of_the_papers_starts():
    with start("reproduce.py", "hu-55") as process:
        assert "Did you mean 'hu-5'" in process.stderr.read()
    assert process.returncode == 2


def test_list_runs_nothing(capsys):
    assert reproduce(["--list"]) == cec_tables(["cec2010", "de", "--list"]) == 0
    listing = capsys.readouterr().out
    assert "bansal-4: " in listing and "cec2010-30D-de: " in listing
    assert not Path("results").exists()
