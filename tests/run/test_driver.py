"""The host driver: sweeps, checkpoints, interrupts, devices and processes."""

import errno
import os
import signal
import socket
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcopt
from jcopt import Problem, Result, Status, minimize, problems

pytestmark = pytest.mark.optimised
DATA = Path(__file__).parents[1] / "data"


def assert_same(a, b):
    for left, right in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(left, right)


def finished(process):
    out, err = process.communicate(timeout=240)
    assert process.returncode == 0, err
    return out


def wait_for(path, process):
    deadline = time.monotonic() + 240
    while not path.exists():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_sweep_compiles_once_and_matches_the_analytic_optimum(compilations):
    problem = Problem(lambda x, a: x @ x, [-9, -9], 9, eq=lambda x, a: x[0] + x[1] - a, args=(0.0,))
    totals = np.linspace(-5, 5, 1000)
    result = minimize(problem, sweep=(totals,), seeds=2, budget=300)
    assert result.x.shape == (1000, 2, 2) and result.seed[7].tolist() == [0, 1]
    np.testing.assert_allclose(result.best.x, np.stack([totals / 2] * 2, axis=1), atol=1e-6)
    again = minimize(problem, sweep=list(totals[[3, 999]]), seeds=[1], budget=300)
    np.testing.assert_array_equal(again.x[:, 0], result.x[[3, 999], 1])
    assert len(compilations) == 1 and "2000 of 2000" in str(result)


def test_minimize_is_solve_for_each_seed_on_either_path(monkeypatch):
    problem, options = problems.get("g06"), {"budget": 1000, "history": 4, "target": -6000}
    result = minimize(problem, "de", seeds=[3, 2**40], **options)
    alone = jcopt.solve(problem, "de", jax.random.key(2**40), **options)
    np.testing.assert_allclose(alone.history.x, result.history.x[1], rtol=1e-9)
    assert result.history.evaluations[0].tolist() == [1, 10, 100, 1000]
    # An accelerator's path: wide lanes under vmap, refilled as runs finish.
    many = minimize(problem, "de", seeds=700, **options)
    monkeypatch.setenv("JCOPT_BACK_END", "vmap")
    wide = minimize(problem, "de", seeds=700, **options)
    np.testing.assert_array_equal(wide.evaluations_to_target, many.evaluations_to_target)
    np.testing.assert_allclose(wide.x, many.x, rtol=1e-9)
    assert_same(minimize(problem, "de", seeds=[699], **options), wide[699:])


def test_bounds_and_hyperparameters_can_be_vmapped():
    def run(upper, scale):
        problem = Problem(lambda x: -x[0], 0, upper, steps=0.5)
        return jcopt.solve(problem, jcopt.DE(scale=scale), jax.random.key(0), budget=2000).x[0]

    assert jax.vmap(run)(jnp.array([1.2, 7.0]), jnp.array([0.5, 0.9])).tolist() == [1, 7]


def test_functions_that_cannot_be_fused_into_one_kernel_still_run():
    matrix = np.random.default_rng(0).normal(size=(40, 3))

    def objective(x):
        smoothed = jnp.linalg.lstsq(matrix, matrix @ x)[0]
        return jnp.sum((jnp.sort(smoothed.at[jnp.array([0, 2])].add(1.0)) - jnp.arange(3)) ** 2)

    assert minimize(Problem(objective, -4, [4] * 3), "de", budget=10_000).fun.max() < 1e-6


@pytest.mark.parametrize("algorithm", ["hybrid", "de", "icde", "iwo-de-ring", "meabc"])
def test_the_kernel_is_fused_with_the_first_choice_of_options(monkeypatch, algorithm):
    attempts, compile_it = [], jax.stages.Lowered.compile

    def spy(lowered, options=None):
        attempts.append(options)
        attempts.append(compile_it(lowered, options))
        return attempts[-1]

    monkeypatch.setattr(jax.stages.Lowered, "compile", spy)
    matrix = np.random.default_rng(0).normal(size=(3, 3))
    minimize(Problem(lambda x: jnp.sum(matrix @ x), 0, [1] * 3), algorithm, budget=100)
    options, compiled = attempts
    assert "xla_cpu_prefer_vector_width" in options and "xla_cpu_small_call" in compiled.as_text().split("ENTRY")[1]


class Idle:
    def __init__(self):
        self.size = 3

    def init(self, task, key, ledger):
        return (), task.evaluate(ledger, task.sample(key, self.size))[1]

    def step(self, task, key, state, ledger):
        return state, ledger


def test_an_algorithm_that_stops_evaluating_ends_its_run(capsys):
    result = minimize(problems.get("g24"), Idle, budget=100, progress=True)
    assert (result.evaluations == 3).all() and "8 of 8 runs" in capsys.readouterr().err


def test_an_algorithm_object_that_has_been_changed_is_compiled_again():
    algorithm = Idle()
    for algorithm.size in (3, 5):
        assert (minimize(problems.get("g24"), algorithm, budget=100).evaluations == algorithm.size).all()


def test_noise_comes_from_the_runs_key():
    problem = Problem(lambda x, key: jax.random.uniform(key), 0, 1, noisy=True)
    result = minimize(problem, "de", seeds=[0, 0, *range(1, 400)], budget=100)
    assert result.fun[0] == result.fun[1] and len(set(result.fun)) == 400
    assert result.fun.mean() == pytest.approx(1 / 101, rel=0.2)


def test_importing_and_calling_leave_jax_as_it_was(python):
    code = """
import jax
before = dict(jax.config.values)
import jcopt
result = jcopt.minimize(jcopt.Problem(lambda x: x[0], 0.1, 1), "de", budget=50)
assert result.x.dtype == "float64" and dict(jax.config.values) == before
"""
    finished(python("-c", code))


LONG_RUN = {"seeds": 6, "budget": 1_500_000, "history": 5, "cores": 1}
LONG_CALL = f"""
import signal
import jcopt
from jcopt import problems
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
result = jcopt.minimize(problems.get("g02"), "de", checkpoint="run.npz", **{LONG_RUN})
result.save("result.npz")
"""


def test_ctrl_c_that_jax_has_quoted_in_an_error_of_its_own_is_still_ctrl_c():
    def interrupted(result):
        raise ValueError("Cache keys should be comparable using __eq__. The error was:\nKeyboardInterrupt: \n")

    with pytest.warns(RuntimeWarning, match="interrupted"):
        assert minimize(problems.get("g02"), "de", callback=interrupted, **LONG_RUN).evaluations.max() > 0


def test_a_killed_or_interrupted_call_resumes_to_the_same_bits(python, tmp_path):
    path = tmp_path / "run.npz"
    process = python("-c", LONG_CALL)
    wait_for(path, process)
    process.kill()
    process.wait()
    with np.load(path) as saved:
        assert not saved["done"].all()

    before = path.stat().st_mtime_ns
    process = python("-c", LONG_CALL)
    while path.stat().st_mtime_ns == before:
        assert process.poll() is None
        time.sleep(0.02)
    process.send_signal(signal.SIGINT)
    finished(process)
    partial = Result.load(tmp_path / "result.npz")
    assert (partial.status == Status.INTERRUPTED).any() and partial.best.feasible
    with np.load(path) as saved:
        assert saved["under_way"].size > 0

    plain = minimize(problems.get("g02"), "de", **LONG_RUN)
    assert_same(minimize(problems.get("g02"), "de", checkpoint=path, **LONG_RUN), plain)


@pytest.mark.parametrize(
    ("changes", "options", "part"),
    [
        ({}, {"seeds": 3}, "list of seeds"),
        ({}, {"budget": 200}, "budget"),
        ({}, {"algorithm": jcopt.DE(scale=0.5)}, "algorithm"),
        ({}, {"dtype": "float32"}, "dtype"),
        ({"upper": [3, 5]}, {}, r"problem \(bounds"),
        ({"objective": lambda x: -x[0] - 2 * x[1]}, {}, "problem formula"),
    ],
)
def test_a_checkpoint_of_another_call_is_refused_and_kept(tmp_path, changes, options, part):
    path, call = tmp_path / "run", {"algorithm": "de", "seeds": 2, "budget": 100}
    minimize(problems.get("g24"), checkpoint=path, **call)
    saved = path.read_bytes()
    with pytest.raises(ValueError, match=f"different {part}"):
        minimize(problems.get("g24").replace(**changes), checkpoint=path, **(call | options))
    assert path.read_bytes() == saved


def test_a_full_disk_leaves_the_last_good_file(tmp_path, monkeypatch):
    path, call = tmp_path / "run", {"algorithm": "de", "seeds": 2, "budget": 100}
    result = minimize(problems.get("g24"), checkpoint=path, **call)
    saved = path.read_bytes()

    def full(file, *_, **__):
        file.write(b"half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(np, "savez", full)
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert_same(minimize(problems.get("g24"), checkpoint=path, **call), result)
    with pytest.raises(OSError, match="cannot write the result: No space left"):
        result.save(path)
    assert path.read_bytes() == saved and list(tmp_path.iterdir()) == [path]


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    """The sample has seed 0 finished, and seed 1 under way."""
    path = tmp_path / "run"
    path.write_bytes((DATA / "checkpoint-1.npz").read_bytes())
    with np.load(path) as saved:
        assert saved["done"].tolist() == [True, False] and saved["under_way"].tolist() == [1]
        finished_x = saved["ledger.best.x"][0]
    problem = Problem(lambda x: np.sum(x**2), [-1, -1], 1, black_box=True)
    result = minimize(problem, "de", seeds=2, budget=1000, checkpoint=path)
    assert (result.evaluations == 1000).all() and (result.x[0] == finished_x).all() and result.fun[1] < 1e-3


SHARED_CALL = """
from jcopt import minimize, problems
minimize(problems.get("g06"), "de", seeds=11, budget=3000, history=3).save(f"{name}.npz")
"""


def plain_shared_call():
    return minimize(problems.get("g06"), "de", seeds=11, budget=3000, history=3)


def test_four_devices_give_the_same_results(python, tmp_path):
    setup = """
import jax
jax.config.update("jax_num_cpu_devices", 4)
from jcopt.engine.back_ends.choice import on_the_cpu, read_request
assert len(set(on_the_cpu(read_request(), "").workers)) == 4
name = "four"
"""
    finished(python("-c", setup + SHARED_CALL))
    assert_same(Result.load(tmp_path / "four.npz"), plain_shared_call())


def test_two_processes_give_the_same_results(python, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    setup = f"""
import sys, jax
name = int(sys.argv[1])
jax.distributed.initialize("{address}", 2, name, coordinator_bind_address="{address}")
"""
    for process in [python("-c", setup + SHARED_CALL, str(index)) for index in range(2)]:
        finished(process)
    for index in range(2):
        assert_same(Result.load(tmp_path / f"{index}.npz"), plain_shared_call())
