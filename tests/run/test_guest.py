"""jcopt leaves the user's process as it was, and heeds its settings."""

import re
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pytest

import jcopt
from jcopt import Problem, minimize

PACKAGE = Path(jcopt.__file__).parent


def test_jaxs_private_parts_are_not_used_and_only_the_commands_own_process_touches_the_collector():
    private = re.compile(r"jax\._[a-z]|jaxlib|clear_caches|\bgc\.(?!get_referents\()")  # that one only reads
    assert [path.name for path in PACKAGE.rglob("*.py") if private.search(path.read_text())] == ["__main__.py"]


def test_few_modules_lie_loose():
    assert len([path for path in PACKAGE.glob("*.py") if not path.name.startswith("_")]) <= 8


def looped(x):
    return jax.lax.scan(lambda y, _: (y * y, None), x[0] - 0.25, length=1)[0]


def test_every_public_name_is_listed_and_imports():
    assert set(jcopt.__all__) <= set(dir(jcopt))
    assert all(getattr(jcopt, name).__name__ == name for name in set(jcopt.__all__) - {"__version__"})
    with pytest.raises(AttributeError, match="minimise"):
        _ = jcopt.minimise


def test_disable_jit_changes_no_result():
    def results():
        problem = Problem(looped, 0, 1)
        key, box = jax.random.key(0), Problem(lambda x: (x[0] - 0.25) ** 2, 0, 1, black_box=True)
        runs = [minimize(each, "de", budget=500).x for each in (problem, box)]
        return [*runs, jcopt.solve(problem, "de", key, budget=500).x, problem.evaluate([1])[0]]

    with jax.disable_jit():
        eager = results()
    jax.tree.map(np.testing.assert_array_equal, eager, results())


def test_default_device_is_heeded(python):
    code = """
import jax
jax.config.update("jax_num_cpu_devices", 3)
import jcopt
from jcopt.engine.back_ends.choice import on_the_cpu, read_request
worker_devices = lambda cores: [each.device for each in on_the_cpu(read_request(cores=cores), "").workers]
problem, last = jcopt.Problem(lambda x: (x[0] - 0.25) ** 2, 0, 1), jax.devices()[-1]
with jax.default_device(last):
    assert worker_devices(2) == [last, last]
    assert abs(jcopt.minimize(problem, "de", budget=2000).best.x[0] - 0.25) < 1e-4
    assert jcopt.solve(problem, "de", jax.random.key(0), budget=100).x.devices() == {last}
with jax.default_device("cpu"):
    assert len(set(worker_devices(None))) == 3
"""
    process = python("-c", code)
    assert process.wait(240) == 0, process.stderr.read()


@pytest.mark.parametrize("back_end", ["", "vmap"])
def test_a_sweeps_data_is_not_copied_into_lanes(back_end, monkeypatch):
    monkeypatch.setenv("JCOPT_BACK_END", back_end)
    rows = np.repeat(np.arange(5.0)[:, None], 400_000, axis=1)
    problem = Problem(lambda x, y: (x[0] - y[-1]) ** 2, -5, 5)
    minimize(problem, "de", budget=50, sweep=(rows[:1],))
    tracemalloc.start()
    result = minimize(problem, "de", seeds=70, budget=2000, sweep=(rows,))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(result.x[..., 0], np.tile(rows[:, :1], 70), atol=1e-3)
    assert peak < rows.nbytes
