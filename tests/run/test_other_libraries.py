"""What jcopt must not assume of pickle, multiprocessing, Dask, pymoo and JAX's debugging modes."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jcopt
from jcopt import Problem, minimize

SMALL = jcopt.DE(population=4)
SCRIPT = """
import functools, multiprocessing, os, jcopt, jcopt.cli

@functools.cache
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

def best(objective, **options):
    problem = jcopt.Problem(objective, 0, [1, 1], black_box=True)
    return float(jcopt.minimize(problem, jcopt.DE(population=4), budget=4, **options).best.fun)

def in_a_pool():
    return best(lambda x: 1.0, timeout=60)

if __name__ == "__main__":
    assert best(lambda x: fibonacci(10), workers=2) == 55
    with multiprocessing.get_context("spawn").Pool(1) as pool:  # whose workers are daemons
        assert pool.apply(in_a_pool) == 1
    assert jcopt.cli.main("run project/simulator.py:problem --algorithm de --budget 50 --workers 2".split()) == 0
"""
SIMULATOR = """
import threading, jcopt
LOCK = threading.Lock()
def f(x):
    with LOCK:
        return float(x.sum())
problem = jcopt.Problem(f, 0, [1, 1], black_box=True)
"""
NOTEBOOK = """
import multiprocessing, os; os.chdir("project"); import jcopt, settings
problem = jcopt.Problem(lambda x: settings.VALUE, 0, [1, 1], black_box=True)
assert jcopt.minimize(problem, jcopt.DE(population=4), budget=4, workers=2).best.fun == 3
"""


def last_line(process):
    out, err = process.communicate(timeout=240)
    assert process.returncode == 0, err
    return out.rstrip().rpartition("\n")[2]


def test_workers_load_what_the_caller_has(python, tmp_path):
    (tmp_path / "project").mkdir()
    for name, text in {
        "study.py": SCRIPT,
        "project/simulator.py": SIMULATOR,
        "project/settings.py": "VALUE = 3",
    }.items():
        (tmp_path / name).write_text(text)
    script, notebook = python("study.py"), python("-c", NOTEBOOK)
    assert "budget" in last_line(script) and not last_line(notebook)


def test_an_upgrade_under_a_running_notebook_does_not_poison_the_cache(python, tmp_path):
    shutil.copytree(Path(jcopt.__file__).parent, tmp_path / "jcopt")
    start = "import jcopt, pathlib; de = jcopt.DE(); problem = jcopt.Problem(lambda x: x @ x, -1, [1, 1])\n"
    upgrade = "file = pathlib.Path('jcopt/algorithms/de.py')\n"
    upgrade += "file.write_text(file.read_text().replace('self.scale)', 'self.scale / 2)'))\n"
    solve = "print(jcopt.minimize(problem, de, budget=500, seeds=1).best.fun)"
    assert last_line(python("-c", start + upgrade + solve)) != last_line(python("-c", start + solve))


def test_dask_evaluates_every_replicate_of_a_noisy_point():
    distributed = pytest.importorskip("distributed")
    problem = Problem(lambda x: np.random.default_rng().normal(), [0, 0], 0, black_box=True, noisy=True)
    with distributed.Client(processes=False, n_workers=1, threads_per_worker=4, dashboard_address=None) as client:
        assert len(set(minimize(problem, SMALL, budget=40, workers=client.get_executor()).log["f"])) == 40


def test_pymoos_elementwise_problems_fail_point_by_point_and_its_wrappers_can_be_evaluated():
    from pymoo.constraints.as_penalty import ConstraintsAsPenalty
    from pymoo.core.problem import ElementwiseProblem
    from pymoo.problems import get_problem

    class Fragile(ElementwiseProblem):
        def _evaluate(self, x, out):
            out["F"] = 1 / int(x[0] < 0.5)

    log = minimize(Problem.from_pymoo(Fragile(n_var=2, xl=-1, xu=1)), SMALL, budget=40, errors="fail").log
    assert log["failed"].any() and (log["failed"] == (log["x[0]"] >= 0.5)).all()
    plain = get_problem("g1")
    f = Problem.from_pymoo(ConstraintsAsPenalty(plain)).evaluate(plain.pareto_set()[0])[0]
    assert f == pytest.approx(-15)


def test_jaxs_checks_for_nan_and_inf_leave_the_solver_alone():
    with jax.debug_nans(True), jax.debug_infs(True):
        for black_box in (True, False):
            assert minimize(Problem(lambda x: x @ x, 0, [1, 1], black_box=black_box), SMALL, budget=8).feasible.all()
