"""Black boxes as simulators behave: they fail, raise, round, and are worth calling in parallel."""

import concurrent.futures
import importlib
import itertools
import math
import multiprocessing
import os
import sys
import threading
import time

import distributed
import jax
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import jcopt
from jcopt import Problem, Status, minimize, refine

CENTRE = 1.0


def bowl(x):
    return (x[0] - CENTRE) ** 2 + (x[1] - 2) ** 2


def box(objective, **options):
    return Problem(objective, -5, [5, 5], black_box=True, **options)


@pytest.mark.parametrize("failure", [None, np.nan, (None, None), (np.inf, [1.0]), (0.0, [np.nan, None], 0.0)], ids=str)
def test_a_simulation_is_called_once_a_point_and_may_fail_from_its_first(failure):
    calls = []

    def simulate(x):
        calls.append(x.tobytes())
        return failure if x[0] > 2 else (bowl(x), [x[0] - 0.5, -x[1]], x[1] - 3)

    result = minimize(Problem.from_simulation(simulate, -5, [5, 5], ineq_tol=[0, 0]), x0=[4, 4], budget=300).best
    np.testing.assert_allclose(result.x, [0.5, 3], atol=1e-5)
    assert len(calls) == len(set(calls)) == result.evaluations == 300 and result.ineq.shape == (2,)


def test_a_simulation_that_always_fails_one_with_only_equalities_and_ones_that_return_nonsense():
    def run(simulate):
        return minimize(Problem.from_simulation(simulate, -5, [5, 5]), "de", budget=100).best

    assert run(lambda x: None).status == Status.NO_FINITE_VALUE
    assert run(lambda x: (bowl(x), None, 0.0)).eq.tolist() == [0]
    assert not minimize(box(bowl, ineq=lambda x: None), "de", budget=100).feasible
    for simulate, message in [(lambda x: (1, 2, 3, 4), "returned 4 things"), (lambda x: x, "returned 2 values")]:
        with pytest.raises(ValueError, match=message):
            run(simulate)


def test_an_exception_carries_the_results_so_far_and_a_checkpoint_loses_nothing(tmp_path):
    values, crashes = [], [77]

    def simulate(x):
        if len(values) in crashes:
            raise ZeroDivisionError("diverged")
        values.append(bowl(x))
        return values[-1]

    with pytest.raises(ZeroDivisionError, match="diverged") as caught:
        minimize(box(simulate), "de", budget=200, checkpoint=tmp_path / "run")
    assert caught.value.result.evaluations == 77 and caught.value.result.fun == min(values)
    crashes.clear()
    with pytest.warns(RuntimeWarning, match="because of objective.crashes"):
        resumed = minimize(box(simulate), "de", budget=200, checkpoint=tmp_path / "run")
    assert len(set(values)) == 200 and len(values) <= 208 and resumed.fun == minimize(box(bowl), "de", budget=200).fun


@pytest.mark.parametrize("algorithm", ["hybrid", "de", "icde", "iwo-de-ring", "meabc"])
def test_no_point_is_paid_for_twice_even_across_seeds(algorithm):
    calls = []
    result = minimize(box(lambda x: calls.append(tuple(x)) or bowl(x), steps=1), algorithm, seeds=2)
    assert (result.fun == 0).all() and (result.status == Status.STALLED).all()
    assert result.evaluations.max() <= len(calls) == len(set(calls)) <= 121


@pytest.mark.parametrize("algorithm", ["hybrid", "de"])
def test_keep_feasible_is_honoured_in_a_small_region_with_the_optimum_on_its_edge(algorithm):
    def outside(x):
        return (x[0] - 3) ** 2 + (x[1] - 3) ** 2 - 0.01

    def undefined_outside(x):
        return x[0] + x[1] + 0 * math.sqrt(-outside(x))

    constraints = [
        NonlinearConstraint(undefined_outside, 0, np.inf),
        NonlinearConstraint(outside, -np.inf, 0, keep_feasible=True),
    ]
    result = minimize(Problem.from_scipy(undefined_outside, [(-5, 5)] * 2, constraints), algorithm, budget=6000)
    assert result.feasible and result.fun == pytest.approx(6 - math.sqrt(0.02), abs=1e-4)


@pytest.mark.parametrize("run", [minimize, lambda p, _, **o: jcopt.solve(p, "de", jax.random.key(0), **o)])
def test_calls_are_made_on_the_callers_thread_with_its_arithmetic_and_settings(run):
    seen = set()

    def simulate(x):
        seen.add((threading.current_thread(), np.float64(1e-308) / 1e5 > 0, jax.enable_x64.value, x.dtype.name))
        return bowl(x)

    with jax.enable_x64(False):
        run(box(simulate), "de", budget=100)
    assert seen == {(threading.current_thread(), True, False, "float64")}


NOISE = np.random.default_rng(0)
COARSE = {
    "six digits": (lambda f: float(f"{f:.6g}"), 5e-3),
    "three decimals": (lambda f: round(f, 3), 0.05),
    "float32": (np.float32, 2e-3),
    "noise": (lambda f: f + 1e-5 * NOISE.normal(), 0.01),
    "huge offset": (lambda f: f + 1e10, 5e-3),
}


@pytest.mark.parametrize("kind", COARSE)
@pytest.mark.parametrize("algorithm", ["sqp", "projected-gradient", "hybrid"])
def test_difference_steps_adapt_to_noise_and_printed_digits(kind, algorithm):
    spoil, accuracy = COARSE[kind]
    result = minimize(box(lambda x: spoil(bowl(x) + 3)), algorithm, seeds=3, budget=1500 if "-" in algorithm else 300)
    np.testing.assert_allclose(result.x, [[1, 2]] * 3, atol=accuracy)


def test_a_rounded_constraint_is_met():
    result = minimize(box(bowl, ineq=lambda x: round(x[0] + x[1] - 1, 5)), "sqp", x0=[4, -3]).best
    assert result.feasible and np.allclose(result.x, [0, 1], atol=0.01)


@pytest.mark.parametrize("refiner", [jcopt.SQP("finite"), jcopt.ProjectedGradient(derivatives="finite")])
@pytest.mark.parametrize("black_box", [True, False])
def test_zero_differences_are_not_convergence(refiner, black_box):
    result = refine(Problem(lambda x: (x // 4).sum() ** 2, -5, [5, 5], black_box=black_box), [-2.5, -2.5], refiner)
    assert result.status == Status.STALLED


def test_a_refiner_keeps_float64_and_takes_infinite_bounds():
    problem = Problem(lambda x: 1e4 + bowl(x), -np.inf, [np.inf, 1.5], black_box=True)
    with jax.enable_x64(False):
        for x in (refine(problem, [0, 0]).x, minimize(problem, "sqp", x0=[0, 0]).best.x):
            assert x.dtype == np.float64 and np.allclose(x, [1, 1.5], atol=1e-5)
    with pytest.raises(ValueError, match="infinite range"):
        minimize(problem, "sqp")


def test_a_black_box_still_runs_under_the_users_own_jit():
    problem = box(bowl, ineq=lambda x: x[0] - 0.5)
    found = jax.jit(jax.vmap(lambda key: jcopt.solve(problem, "de", key, budget=3000).x))(
        jax.random.split(jax.random.key(0), 2)
    )
    np.testing.assert_allclose(found, [[0.5, 2]] * 2, atol=0.01)


def test_a_step_longer_than_the_tape_and_a_batch_larger_than_a_request():
    calls = []
    for algorithm in (jcopt.DE(population=700), jcopt.ABC(sources=3, limit=10**6), Patient()):
        calls.clear()
        result = minimize(box(lambda x: calls.append(bowl(x)) or calls[-1]), algorithm, budget=1500).best
        assert len(calls) == result.evaluations and result.fun == min(calls) == bowl(result.x)


class Patient:
    """One step makes 1,200 evaluations in a row."""

    def init(self, task, key, ledger):
        return (), ledger

    def step(self, task, key, state, ledger):
        return state, jax.lax.fori_loop(0, 120, lambda _, a: task.evaluate(a, task.sample(task.key(a), 10))[1], ledger)


def test_processes_take_closures_see_todays_globals_and_never_import_jax(monkeypatch):
    monkeypatch.setattr(sys.modules[__name__], "CENTRE", 3.0)
    parent = os.getpid()

    def simulate(x):
        assert os.getpid() != parent and "jax" not in sys.modules
        return bowl(x)

    result = minimize(box(simulate), "de", workers=3, seeds=2, budget=1000)
    np.testing.assert_array_equal(result.x, minimize(box(bowl), "de", seeds=2, budget=1000).x)
    assert result.best.x[0] == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
def test_any_executor_serves_and_is_left_running(kind):
    shift = np.array([0.5, 0.5])
    problem = Problem.from_simulation(lambda x, a: (((x - shift - a) ** 2).sum(), x[0] - 1), -5, [5, 5])

    def check(executor):
        result = minimize(problem, workers=executor, sweep=([0.0, 2.0],), budget=60)
        np.testing.assert_allclose(result.best.x, [[0.5, 0.5], [1, 2.5]], atol=1e-4)
        assert executor.submit(abs, -1).result() == 1

    if kind == "dask":
        options = {
            "host": "127.0.0.1",
            "scheduler_port": 0,
            "dashboard_address": "127.0.0.1:0",
            "threads_per_worker": 1,
        }
        with distributed.LocalCluster(n_workers=2, **options) as cluster, distributed.Client(cluster) as client:
            check(client.get_executor())
    elif kind == "threads":
        with concurrent.futures.ThreadPoolExecutor(2) as executor:
            check(executor)
    else:
        with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
            check(executor)


def test_a_worker_that_dies_costs_only_its_own_point(tmp_path):
    def simulate(x):
        (tmp_path / x.tobytes().hex()).touch(exist_ok=False)
        if x[0] > 4.5:
            os._exit(1)
        return bowl(x)

    with pytest.warns(RuntimeWarning, match="a worker died"):
        result = minimize(box(simulate), "de", workers=2, budget=100)
    failing = minimize(box(lambda x: None if x[0] > 4.5 else bowl(x)), "de", budget=100)
    assert result.fun == failing.fun and len(list(tmp_path.iterdir())) == 100


def test_an_exception_in_a_worker_is_raised_as_itself_with_every_finished_evaluation(tmp_path):
    def simulate(x):
        if x[0] > 4.5:
            raise FloatingPointError("diverged")
        (tmp_path / x.tobytes().hex()).touch()
        return bowl(x)

    with pytest.raises(FloatingPointError, match="diverged") as caught:
        minimize(box(simulate), "de", workers=2, budget=100)
    assert caught.value.result.evaluations == len(list(tmp_path.iterdir())) > 0


def test_hybrid_fills_the_workers_with_one_seed():
    """It counts rounds, in each of which eight workers evaluate a point."""
    rounds, session = [], jcopt.AskTell([-2] * 8, 2, budget=1000, workers=8)
    while not session.done:
        x = session.ask()
        rounds.append(math.ceil(len(x) / 8))
        session.tell(np.sum(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2, axis=1))
    assert 1000 / sum(rounds) >= 5.5


@pytest.mark.parametrize(
    ("problem", "workers", "message"),
    [
        (Problem(bowl, -5, [5, 5]), 2, "workers is for a black box"),
        (box(bowl), 0, "workers=0 is too small"),
        (box(bowl), map, "number of processes or a concurrent.futures.Executor"),
        (box(lambda x, lock: bowl(x), args=(threading.Lock(),)), 2, "cannot be sent to another process"),
    ],
)
def test_bad_workers(problem, workers, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(problem, workers=workers)


@pytest.mark.parametrize("black_box", [False, True])
def test_a_callback_sees_the_runs_advance_and_can_stop_them(black_box, tmp_path):
    problem, seen = Problem(bowl, -5, [5, 5], black_box=black_box), []
    options = {"seeds": 2, "budget": 3000 if black_box else 10**6, "checkpoint": tmp_path / "run"}

    def watch(so_far):
        assert threading.current_thread() is threading.main_thread() and so_far.x.shape == (2, 2)
        seen.append(so_far.evaluations.sum())
        return so_far.best.fun < 1e-3 or len(seen)  # a count, as from a file's write, is not True

    stopped = minimize(problem, "de", callback=watch, **options)
    assert (stopped.status == Status.STOPPED).all() and stopped.best.fun < 1e-3 and seen == sorted(seen)
    np.testing.assert_array_equal(
        minimize(problem, "de", **options).x, minimize(problem, "de", **options | {"checkpoint": None}).x
    )
    with pytest.raises(ZeroDivisionError) as caught:
        minimize(problem, "de", callback=lambda _: 1 / 0)
    assert caught.value.result.evaluations.sum() > 0


@pytest.mark.parametrize("black_box", [False, True])
def test_a_time_limit_stops_every_run_with_what_it_has(black_box, monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr("jcopt.run.monitor.time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    limit = 400 if black_box else 3
    result = minimize(
        Problem(bowl, -5, [5, 5], black_box=black_box), "de", seeds=4, budget=10**9, time_limit=limit, cores=1
    )
    assert (result.status == Status.TIME_LIMIT).all() and np.isfinite(result.fun).all()
    assert "time limit" in str(result)
    for bad in (0, -1, np.nan, "soon"):
        with pytest.raises(ValueError, match="time_limit must be a positive number"):
            minimize(box(bowl), time_limit=bad)


def test_a_time_limit_does_not_wait_for_a_step_of_every_seed(monkeypatch):
    """On this clock a segment takes a second."""
    ticks = itertools.count()
    monkeypatch.setattr("jcopt.run.batch.worker.time", type("Clock", (), {"perf_counter": lambda: next(ticks)}))
    monkeypatch.setattr("jcopt.run.monitor.time", type("Clock", (), {"monotonic": lambda: next(ticks)}))
    result = minimize(Problem(bowl, -5, [5, 5]), "de", seeds=64, budget=10**9, time_limit=9, cores=1)
    assert 0 < result.evaluations.sum() <= 4 * 50 and (result.status == Status.TIME_LIMIT).all()


class SolverError(Exception):
    def __init__(self, code, *, log):
        super().__init__(f"code {code}")
        self.code, self.log = code, log


@pytest.mark.parametrize("workers", [None, 2])
@pytest.mark.parametrize("kind", [StopIteration, SolverError])
def test_an_awkward_exception_arrives_as_itself(kind, workers):
    def simulate(x):
        raise StopIteration("code 3") if kind is StopIteration else SolverError(3, log=threading.Lock())

    with pytest.raises(kind) as caught:
        minimize(box(simulate), "de", budget=100, workers=workers)
    assert str(caught.value) == "code 3"


def test_the_exception_of_a_callback_in_a_jax_function_arrives_as_itself():
    def fail(x):
        raise SolverError(4, log=None)

    with pytest.raises(SolverError, match="code 4"):
        minimize(Problem(lambda x: jax.pure_callback(fail, jax.typeof(x[0]), x), 0, 1), "de", seeds=1, budget=50)


def test_a_dead_worker_is_noticed_while_its_child_holds_the_pipe(tmp_path):
    def simulate(x):
        if x[0] == 4:
            if os.fork() == 0:  # it lives until the run has ended, or has clearly hung
                for _ in range(600):
                    if not (tmp_path / "ended").exists():
                        time.sleep(0.1)
                (tmp_path / "gave up").touch()
            os._exit(1)
        return bowl(x)

    with pytest.warns(RuntimeWarning, match="a worker died"):
        result = minimize(box(simulate), "de", x0=[4, 1], budget=50, workers=2)
    assert not (tmp_path / "gave up").exists() and result.evaluations == 50
    (tmp_path / "ended").touch()


def test_calls_that_dask_has_begun_are_kept_and_the_others_never_begin(tmp_path):
    def simulate(x):
        (tmp_path / x.tobytes().hex()).touch()
        time.sleep(0.3 + 0.4 * (x[0] > 0))
        return bowl(x)

    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None, "protocol": "inproc://"}
    with distributed.Client(processes=False, **options) as client:
        result = minimize(box(simulate), "de", workers=client.get_executor(), budget=100, callback=lambda _: True)
    assert 0 < result.evaluations == len(list(tmp_path.iterdir())) < 20


SIMULATORS = {
    "settings module": ("import cfg\ndef centre(): return cfg.CENTRE", "cfg.CENTRE = 3"),
    "import inside": ("def centre():\n    import cfg\n    return cfg.CENTRE", "cfg.CENTRE = 3"),
    "getattr": ("import cfg\ndef centre(): return getattr(cfg, 'centre'.upper())", "cfg.CENTRE = 3"),
    "class attribute": ("import cfg\ndef centre(): return cfg.Plant.centre", "cfg.Plant.centre = 3"),
    "beside a lock": ("import threading\nC, L = 1, threading.Lock()\ndef centre():\n    with L: return C", "sim.C = 3"),
    "lru_cache": ("import functools\nC = 1\n@functools.lru_cache\ndef centre(): return C", "sim.C = 3"),
    "object with a lock": (
        "import cfg, threading\nP = cfg.Plant()\nP.lock = threading.Lock()\ndef centre(): return P.centre",
        "sim.P.centre = 3",
    ),
}


@pytest.fixture
def simulator(tmp_path, monkeypatch):
    """Imports a module `sim` with the source given, and returns it with its settings module."""

    def load(source):
        (tmp_path / "cfg.py").write_text("CENTRE = 1\nclass Plant: centre = 1")
        (tmp_path / "sim.py").write_text(f"{source}\ndef f(x): return (x[0] - centre()) ** 2")
        monkeypatch.syspath_prepend(tmp_path)
        return {name: importlib.import_module(name) for name in ("cfg", "sim")}

    yield load
    del sys.modules["cfg"], sys.modules["sim"]


@pytest.mark.parametrize("own_executor", [False, True])
@pytest.mark.parametrize("name", SIMULATORS)
def test_workers_see_what_was_set_after_the_import(name, own_executor, simulator):
    source, change = SIMULATORS[name]
    exec(change, modules := simulator(source))
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        best = minimize(box(modules["sim"].f), "de", budget=50, workers=pool if own_executor else 2).best
    assert best.fun == (best.x[0] - 3) ** 2


def test_workers_say_what_they_cannot_be_given(simulator):
    sim = simulator("SOURCE = None\ndef centre(): return 1 if SOURCE is None else 3")["sim"]
    sim.SOURCE = threading.Lock()
    with pytest.warns(RuntimeWarning, match="sim.SOURCE is a lock, which cannot be sent"):
        minimize(box(sim.f), "de", budget=50, workers=2)


@pytest.mark.parametrize("options", [{"workers": 2}, {"cores": 2}], ids=str)
def test_workers_keep_the_callers_precision(options):
    def digits(x):
        import jax.numpy as jnp

        return float(jnp.finfo(jnp.asarray(x).dtype).bits)

    for wide in (True, False):
        with jax.enable_x64(wide):
            assert minimize(box(digits), "de", budget=50, **options).fun == (64 if wide else 32)
