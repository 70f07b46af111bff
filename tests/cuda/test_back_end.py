"""Whole calls through the generated source: in the emulator, and on a GPU if there is one."""

import functools
import os
import signal
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcopt
from jcopt import Problem, Status, minimize, problems
from jcopt.algorithms.registry import ALGORITHMS
from jcopt.cuda import teams
from jcopt.cuda.nodes import NoKernelError
from jcopt.engine import programs
from jcopt.engine.back_ends import teams as back_end
from jcopt.local.registry import REFINERS
from jcopt.run.batch import confirmation


@pytest.fixture
def afresh(monkeypatch):
    """Nothing is taken from earlier tests, or left to later ones."""
    monkeypatch.setenv("JCOPT_CACHE", "off")
    programs._programs.cache_clear()
    yield
    programs._programs.cache_clear()


def disc():
    return Problem(lambda x: (x[0] - 2) ** 2 + (x[1] - x[2]) ** 2, -3, [3] * 3, ineq=lambda x: (x * x).sum() - 1)


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def assert_follows(result, on_cpu, error=1e-6):
    np.testing.assert_array_equal(result.evaluations, on_cpu.evaluations)
    np.testing.assert_array_equal(result.status, on_cpu.status)
    np.testing.assert_allclose(result.fun, on_cpu.fun, rtol=error, atol=error)


@pytest.mark.parametrize("algorithm", [*ALGORITHMS, *REFINERS])
def test_short_runs_of_every_algorithm_follow_the_cpus(in_kernel, algorithm):
    options = {"seeds": 4, "budget": 60 if algorithm in (*REFINERS, "hybrid") else 500}
    assert_follows(in_kernel(disc(), algorithm, **options), minimize(disc(), algorithm, **options), 1e-5)


def test_the_readmes_example_reaches_every_phase_that_it_needs(in_kernel):
    problem = Problem(lambda x: (x[0] - 2) ** 2 + x[1] ** 2, [-5, -5], [5, 5], ineq=lambda x: x[0] + x[1] - 1)
    result = in_kernel(problem, seeds=4, budget=1000)
    np.testing.assert_allclose(result.x, [[1.5, -0.5]] * 4, atol=1e-6)
    assert (result.evaluations == 1000).all() and "CUDA" in str(result)


def test_integers_in_float32(in_kernel):
    problem = Problem(lambda x: ((x - 1.3) ** 2).sum(), 0, [4] * 3, ineq=lambda x: 5 - x.sum(), steps=[1, 1, 0])
    result = in_kernel(problem, seeds=2, budget=400, dtype="float32")
    np.testing.assert_allclose(result.x, [[2, 2, 1.3]] * 2, atol=1e-3)


def test_noise_is_drawn_as_on_the_cpu(in_kernel):
    problem = Problem(lambda x, key: ((x - 0.5) ** 2).sum() + 0.01 * jax.random.normal(key), -1, [1, 1], noisy=True)
    assert_follows(in_kernel(problem, "de", seeds=2, budget=300), minimize(problem, "de", seeds=2, budget=300))
    assert np.abs(in_kernel(problem, seeds=2, budget=1500).x - 0.5).max() < 0.2


def test_a_sweep_of_fits(in_kernel):
    times, rates = np.linspace(0, 2, 12), np.linspace(0.5, 2, 5)
    problem = Problem.from_residuals(lambda p, y: p[0] * jnp.exp(-p[1] * times) - y, 0, [9, 9], args=(times,))
    result = in_kernel(problem, "sqp", sweep=(3 * np.exp(-np.outer(rates, times)),), seeds=1, x0=[1, 1])
    np.testing.assert_allclose(result.x[:, 0], np.column_stack([[3] * 5, rates]), rtol=1e-7)


def test_a_front(there, machine):
    problem = Problem(lambda x: [x[0], x[1]], [0, 0], 2, ineq=lambda x: 1 - x @ x)
    front = there(jcopt.pareto, problem, size=8, budget=1500)
    assert front.metadata["back_end"] == machine.name and len(front.x) == 8
    np.testing.assert_allclose(np.hypot(*front.fun.T), 1, atol=1e-6)


def test_a_users_algorithm_and_a_function_with_a_sort_a_scatter_and_a_solve(in_kernel):
    class Elite(NamedTuple):
        size: int = 12

        def init(self, task, key, ledger):
            return (task.lower + task.upper) / 2, ledger

        def step(self, task, key, centre, ledger):
            points, ledger = task.evaluate(ledger, centre[None] + jax.random.normal(key, (12, task.n)) / 4)
            return points.x[jax.lax.top_k(-points.f, 3)[1]].mean(0), ledger

    def objective(x):
        matrix = jnp.eye(3).at[np.array([0, 1, 1]), np.array([1, 2, 2])].add(x / 9)
        return ((jnp.sort(jnp.linalg.solve(matrix, x)) - jnp.arange(3)) ** 2).sum()

    call = Problem(objective, -4, [4] * 3), Elite()
    assert_follows(in_kernel(*call, seeds=2, budget=240), minimize(*call, seeds=2, budget=240))


def test_a_seeds_bits_depend_on_neither_the_team_nor_the_other_seeds_nor_the_pauses(in_kernel, afresh, monkeypatch):
    run = functools.partial(in_kernel, problems.get("g07"), "icde", budget=1500, history=5)
    together = run(seeds=6)
    assert_same(run(seeds=[5, 2], callback=lambda _: False), together[[5, 2]])
    programs._programs.cache_clear()
    monkeypatch.setattr(back_end, "team_for", lambda *_: teams.Team(width=8, room=2000))
    assert_same(run(seeds=6, cores=1), together)
    on_cpu = minimize(problems.get("g07"), "icde", seeds=6, budget=1500, history=5)
    np.testing.assert_allclose(together.history.x, on_cpu.history.x, atol=1e-9)


def test_ctrl_c_a_time_limit_and_a_checkpoint(in_kernel, tmp_path, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts by ignoring it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    # A second worker could finish its runs before the first has looked.
    run, calls = functools.partial(in_kernel, disc(), "de", seeds=5, budget=3000, cores=1), []

    def interrupt(so_far):
        calls.append(so_far.evaluations.max())
        if calls[-1] > 500:
            os.kill(os.getpid(), signal.SIGINT)

    with pytest.warns(RuntimeWarning, match="interrupted"):
        partial = run(callback=interrupt, checkpoint=tmp_path / "runs")
    assert (partial.status == Status.INTERRUPTED).any() and 500 < partial.evaluations.max() < 3000
    calls.clear()
    assert_same(
        run(checkpoint=tmp_path / "runs", callback=lambda so_far: calls.append(so_far.evaluations.max())), run()
    )
    assert calls[0] > 500
    assert (in_kernel(disc(), "de", budget=10**9, time_limit=0.3).status == Status.TIME_LIMIT).all()


def test_lanes_are_halved_when_memory_runs_out_and_runs_lose_nothing(in_kernel, machine, afresh, monkeypatch):
    run = functools.partial(in_kernel, disc(), "de", seeds=200, budget=600, cores=1)
    expected, launched, call = run(), [], back_end.KernelProgram.__call__

    def run_out_at_the_third_launch(self, shared, segment, state):
        launched.append(len(segment.pause))
        if len(launched) == 3:
            raise ValueError("RESOURCE_EXHAUSTED: Out of memory")
        return call(self, shared, segment, state)

    monkeypatch.setattr(back_end.KernelProgram, "__call__", run_out_at_the_third_launch)
    assert_same(run(callback=lambda _: False), expected)
    assert launched[:4] == [256, 256, 256, 128]


@pytest.mark.parametrize(
    ("objective", "reason"),
    [
        (lambda x: jnp.abs(jnp.fft.fft(x) - 1).sum(), "complex128"),
        (lambda x: jnp.tanh(jnp.outer(jnp.resize(x, 300), jnp.resize(x, 300))).mean(), "large array operations"),
        (lambda x: jax.pure_callback(np.sum, x[0], x, vmap_method="sequential"), "calls Python"),
    ],
)
def test_what_has_no_kernel_runs_under_vmap_and_says_why(there, objective, reason):
    problem = Problem(objective, -1, [1, 1])
    result = there(minimize, problem, jcopt.DE(population=4), seeds=2, budget=8)
    assert result.metadata["back_end"] == "vmap" and reason in str(result)
    assert_follows(result, minimize(problem, jcopt.DE(population=4), seeds=2, budget=8))


@pytest.mark.parametrize("launches", [None, 0, 2], ids=["compiling", "loading", "halfway"])
def test_runs_go_under_vmap_whenever_the_machine_refuses(there, machine, afresh, monkeypatch, launches):
    left, launcher = iter(range(launches or 0)), type(machine).launcher

    def refuse(*_):
        raise NoKernelError("it is out of order")

    def faltering(*given):
        launch = launcher(*given)
        return lambda *arguments: (refuse if next(left, None) is None else launch)(*arguments)

    monkeypatch.setattr(type(machine), *(("compile", refuse) if launches is None else ("launcher", faltering)))
    result = there(minimize, disc(), "de", seeds=3, budget=400, callback=lambda _: False)
    assert (result.metadata["back_end"], result.metadata["device_reason"]) == ("vmap", "it is out of order")
    assert_follows(result, minimize(disc(), "de", seeds=3, budget=400))
    alone = there(jax.jit(lambda key: jcopt.solve(disc(), "de", key, budget=400).fun), jax.random.key(0))
    assert alone == pytest.approx(result.fun[0])


def test_runs_that_the_host_finds_infeasible_are_repeated_there(in_kernel, monkeypatch):
    values_on_host = confirmation.values_on_host
    monkeypatch.setattr(confirmation, "values_on_host", lambda *given: values_on_host(*given) + np.diag([0, 9]))
    result = in_kernel(disc(), "de", seeds=2, budget=500)
    assert result.metadata["repeated_on_cpu"] == 1
    assert_same(result[1], minimize(disc(), "de", seeds=2, budget=500)[1])


def test_a_rerun_compiles_only_the_launch(in_kernel, machine, monkeypatch, tmp_path, compilations):
    monkeypatch.setenv("JCOPT_CACHE", str(tmp_path))
    for centre in (0.25, 0.75):
        programs._programs.cache_clear()
        jax.clear_caches()
        compilations.clear()
        problem = Problem(lambda x, centre=centre: (x[0] - centre) ** 2, 0, 1, ineq=lambda x: x[0] - 0.9)
        assert abs(in_kernel(problem, "de", seeds=1, budget=2000).best.x[0] - centre) < 1e-3
        monkeypatch.setattr(back_end, "translate", None)
    assert len(compilations) == 1


def test_vmap_in_a_users_jit_gets_the_kernel_and_still_exports_and_differentiates(there):
    def solved(radius, start):
        problem = Problem(lambda x, r: x.sum(), -9, [9, 9], ineq=lambda x, r: x @ x - r**2, args=(radius,))
        return jcopt.refine(problem, start).fun

    radii, starts = np.array([1.0, 2, 3]), np.array([[0.1, -0.3], [1, 0]])
    nested = jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(solved), (None, 0)), (0, None)))
    text = there(lambda: nested.lower(radii, starts).as_text())
    assert "callback" in text and "stablehlo.while" not in text  # the search and the factorisation are both kernels
    exported = there(jax.export.export(nested, platforms=["cpu", "cuda"]), radii, starts)
    assert "callback" not in exported.mlir_module()
    for values, slopes in (there(nested, radii, starts), exported.call(radii, starts)):
        np.testing.assert_allclose(values, -np.sqrt(2) * np.tile(radii, (2, 1)).T, rtol=1e-7)
        np.testing.assert_allclose(slopes, -np.sqrt(2), rtol=1e-6)


def test_solve_is_minimize_for_each_seed(there, in_kernel):
    solve = functools.partial(jcopt.solve, disc(), "de", budget=500, history=3)
    keys, expected = jax.vmap(jax.random.key)(np.arange(3)), in_kernel(disc(), "de", seeds=3, budget=500, history=3)
    np.testing.assert_array_equal(there(jax.jit(jax.vmap(solve)), keys).history.x, expected.history.x)
    np.testing.assert_array_equal(there(solve, keys[2]).x, expected.x[2])
