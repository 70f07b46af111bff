"""`device=`, and the rule behind its default."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jcopt import Problem, Result, minimize, pareto
from jcopt.cuda.machines.emulator import EMULATOR
from jcopt.cuda.nodes import NoKernelError
from jcopt.engine.back_ends import choice
from jcopt.problem import definition_of

SMALL = Problem(lambda x: x @ x, -1, [1, 1])
FUNCTIONS = {
    "small": SMALL,
    "large": Problem(lambda x, w: jnp.tanh(w @ jnp.resize(x, 512)).sum(), -1, [1, 1], args=(np.ones((512, 512)),)),
    "callback": Problem(lambda x: jax.pure_callback(np.sum, x[0], x, vmap_method="sequential"), -1, [1, 1]),
}


@dataclasses.dataclass(frozen=True)
class FakeGpu:
    id: int
    platform = "gpu"
    device_kind = "Fake"


def chosen(function, runs, named=False, refusal="", gpus=1):
    request = choice.Request(tuple(map(FakeGpu, range(gpus))), named, cores=16, forced=None)
    return choice.choose(request, definition_of(FUNCTIONS[function]).model(np.dtype(float)).function, runs, refusal)


@pytest.mark.parametrize(
    ("function", "runs", "options", "device", "back_end", "reason"),
    [
        ("small", 25, {}, "cpu", "xla", "too few runs"),
        ("small", 256, {}, "gpu (Fake)", "emulator", None),
        ("small", 256, {"gpus": 2}, "gpu (2 x Fake)", "emulator", None),
        ("small", 1, {"named": True}, "gpu (Fake)", "emulator", None),
        ("small", 256, {"refusal": "no rule"}, "cpu", "xla", "no rule"),
        ("small", 10**5, {"refusal": "no rule"}, "gpu (Fake)", "vmap", "no rule"),
        ("small", 1, {"refusal": "no rule", "named": True}, "gpu (Fake)", "vmap", "no rule"),
        ("large", 8, {}, "cpu", "xla", "too few runs"),
        ("large", 256, {}, "gpu (Fake)", "vmap", "large array operations"),
        ("callback", 10**5, {}, "cpu", "xla", "calls Python"),
    ],
)
def test_the_rule(monkeypatch, function, runs, options, device, back_end, reason):
    monkeypatch.setattr(choice, "machine_of", lambda device: EMULATOR)
    metadata = chosen(function, runs, **options).metadata
    assert (metadata["device"], metadata["back_end"]) == (device, back_end)
    assert reason in metadata["device_reason"] if reason else "device_reason" not in metadata


def test_runs_that_take_several_launches_get_two_threads_a_gpu(monkeypatch):
    monkeypatch.setattr(choice, "machine_of", lambda device: EMULATOR)
    devices = [[worker.device.id for worker in chosen("small", runs, gpus=2).workers] for runs in (10**5, 10**6)]
    assert devices == [[0, 1], [0, 1, 0, 1]]


def test_another_makers_gpu_runs_under_vmap():
    with pytest.raises(NoKernelError, match="NVIDIA"):
        choice.machine_of(FakeGpu(0))
    assert chosen("small", 8, named=True).metadata["back_end"] == "vmap"


def test_a_result_says_what_ran_it_and_keeps_that(tmp_path):
    for device in ("auto", "CPU", jax.devices("cpu")[0], jax.devices("cpu")):
        minimize(SMALL, "de", budget=100, device=device).save(tmp_path / "result")
        result = Result.load(tmp_path / "result")
        assert (result.metadata["device"], result.metadata["back_end"]) == ("cpu", "xla")
        assert "ran on       cpu, compiled by XLA\n" in str(result)


@pytest.mark.parametrize("solver", [minimize, pareto])
@pytest.mark.parametrize(
    ("device", "error", "words"),
    [("gpus", ValueError, "Did you mean 'gpu'"), (0, TypeError, "jax.Device"), ([], TypeError, "jax.Device")],
)
def test_a_bad_device_is_refused(solver, device, error, words):
    with pytest.raises(error, match=words):
        solver(SMALL, device=device)


def test_a_missing_gpu_and_a_misspelt_back_end_are_refused(monkeypatch):
    monkeypatch.setattr(choice, "devices_of", lambda platform: [])
    with pytest.raises(ValueError, match=r"JAX sees none.*\[cuda\]"):
        minimize(SMALL, device="gpu")
    monkeypatch.setenv("JCOPT_BACK_END", "emulate")
    with pytest.raises(ValueError, match=r"JCOPT_BACK_END.*'emulator'"):
        minimize(SMALL)


def test_kernels_on_several_devices_give_the_bits_of_one(python):
    code = """
import jax, numpy as np, jcopt
jax.config.update("jax_num_cpu_devices", 3)
run = lambda device: jcopt.minimize(jcopt.problems.get("g06"), "de", seeds=11, budget=500, device=device)
several = run(jax.devices())
assert several.metadata["back_end"] == "emulator"
np.testing.assert_array_equal(several.x, run(jax.devices()[1]).x)

# A sweep's data lie on one of them, as if it were a GPU.
import jcopt.run.jobs
jcopt.run.jobs.is_on_one_accelerator = lambda value: isinstance(value, jax.Array)
data = np.linspace(0, 1, 600, dtype=np.float32).reshape(-1, 2)
problem = jcopt.Problem(lambda x, row: ((x - row) ** 2).sum(), -1, [1, 1], ineq=lambda x, row: x[0] - row[1])
sweep = lambda rows: jcopt.minimize(problem, "de", seeds=1, budget=100, sweep=(rows,), device=jax.devices()[:2])
expected = sweep(data).x
jcopt.run.jobs.read_array = None  # which would fetch them
np.testing.assert_array_equal(sweep(jax.device_put(data, jax.devices()[1])).x, expected)
"""
    process = python("-c", code, JCOPT_BACK_END="emulator")
    assert process.wait(240) == 0, process.stderr.read()
