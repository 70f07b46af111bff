"""Tests run in float64 with strict rank promotion, so that a silent broadcast fails."""

import gc
import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest

from jcopt.engine import programs, pure
from jcopt.xla.compiling.optimisation import KERNEL_OPTIONS, RUNTIME_OPTIONS, Optimisation

# Tests keep to the CPU, as do the processes that they start, unless they ask for a GPU.
if "JAX_PLATFORMS" not in os.environ or "JCOPT_TESTS_CHOSE_PLATFORMS" in os.environ:
    os.environ |= {"JAX_PLATFORMS": "cpu", "JCOPT_TESTS_CHOSE_PLATFORMS": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    has_gpu = os.path.exists("/dev/nvidiactl") and importlib.util.find_spec("jax_plugins")
    jax.config.update("jax_platforms", "cpu,cuda" if has_gpu else "cpu")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

ROOT = Path(__file__).parents[1]
CEC2017_DATA = os.environ.get("JCOPT_CEC2017_DATA")
QUICK_TO_COMPILE = {  # flags, and XLA's defaults for them
    "--xla_cpu_use_fusion_emitters=false": {"xla_cpu_use_fusion_emitters": True},
    "--xla_cpu_parallel_codegen_split_count=1": {"xla_cpu_parallel_codegen_split_count": 32},  # each core has a worker
    "--xla_llvm_enable_alias_scope_metadata=false": {"xla_llvm_enable_alias_scope_metadata": True},
    "--xla_llvm_enable_noalias_metadata=false": {"xla_llvm_enable_noalias_metadata": True},
}
UNOPTIMISED = {"xla_backend_optimization_level": 0}
MOST_MEMORY_MAPS = 10_000


def pytest_configure(config):
    """Compiling is most of the suite's time. Set XLA_FLAGS, even to nothing, for XLA's defaults throughout."""
    gc.set_threshold(500_000, 20, 100)  # tracing makes many objects, and little garbage
    if not hasattr(config, "workerinput"):  # all files and workers share one cache, which starts empty
        cache = tempfile.TemporaryDirectory(prefix="jcopt-tests-")
        config.add_cleanup(cache.cleanup)
        os.environ["JCOPT_CACHE"] = cache.name
    if "XLA_FLAGS" not in os.environ:
        os.environ |= {"XLA_FLAGS": " ".join(_known(QUICK_TO_COMPILE)), "JCOPT_TESTS_CHOSE_FLAGS": "1"}
    for flag in os.environ["XLA_FLAGS"].split() if "JCOPT_TESTS_CHOSE_FLAGS" in os.environ else ():
        for options in KERNEL_OPTIONS.values():  # minimize's kernels stay as users get them
            options.update(QUICK_TO_COMPILE[flag] | options)


def _known(flags):
    """Those that this XLA has. It aborts the process on others, and names them."""
    trial = [sys.executable, "-c", "import jax; jax.numpy.ones(1) + 1"]
    environment = os.environ | {"XLA_FLAGS": " ".join(flags)}
    complaint = subprocess.run(trial, env=environment, capture_output=True, text=True).stderr
    return [flag for flag in flags if flag not in complaint]


@pytest.fixture(autouse=True, scope="module")
def level_of_optimisation(request):
    """LLVM's optimiser is most of the suite's time, and changes only rounding and speed.

    So it runs only in files that are marked `optimised`: those on rounding, and those that solve with every algorithm.
    """
    optimised = request.node.get_closest_marker("optimised") is not None
    programs._programs.cache_clear()
    pure._compile.cache_clear()
    level_changes = optimised == jax.config.read("jax_disable_most_optimizations")
    if level_changes or _is_short_of_memory_maps():
        jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", not optimised)
    with pytest.MonkeyPatch.context() as monkeypatch:
        if not optimised:
            _compile_without_optimising(monkeypatch)
        yield


def _is_short_of_memory_maps():
    """Each live executable holds some, and Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    return not maps.exists() or maps.read_text().count("\n") > MOST_MEMORY_MAPS


@pytest.fixture
def unoptimised(monkeypatch):
    """The same for one test of a file that is `optimised`. It gives the options for a test's own `jit`."""
    _compile_without_optimising(monkeypatch)
    return UNOPTIMISED


def _compile_without_optimising(monkeypatch):
    quickest = KERNEL_OPTIONS[Optimisation.NONE] | {"xla_cpu_parallel_codegen_split_count": 1}
    for level in Optimisation:
        monkeypatch.setitem(KERNEL_OPTIONS, level, quickest)
    monkeypatch.setitem(RUNTIME_OPTIONS, "xla_backend_optimization_level", 0)


@pytest.fixture(autouse=True)
def hide_the_users_cec2017(monkeypatch):
    monkeypatch.delenv("JCOPT_CEC2017_DATA", raising=False)


@pytest.fixture
def organisers_cec2017():
    return CEC2017_DATA or pytest.skip("JCOPT_CEC2017_DATA is not set")


@pytest.fixture(scope="session")
def made_up_cec2017(tmp_path_factory):
    """An inputData folder of random numbers, in the organisers' format. It must not be changed."""
    folder, random = tmp_path_factory.mktemp("cec2017") / "inputData", np.random.default_rng(0)
    folder.mkdir()
    for number in range(1, 29):
        np.savetxt(folder / f"shift_data_{number}.txt", random.uniform(-5, 5, (1, 100)), "%25.16e")
    for name in ["M_2", "M1_5", "M2_5", *(f"M_{number}" for number in range(21, 29))]:
        for dim in (10, 30, 50, 100):
            np.savetxt(folder / f"{name}_D{dim}.txt", random.normal(0, dim**-0.5, (dim, dim)), "%24.16e")
    return folder


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows by one with each compilation. Nothing is loaded from the cache on disk."""
    monkeypatch.setenv("JCOPT_CACHE", "off")
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def python(tmp_path):
    """Starts Python in a scratch folder, with this checkout importable, a cache of its own and XLA's defaults."""
    started = []

    def start(*arguments, **variables):
        environment = os.environ | {
            "PYTHONPATH": str(ROOT),
            "XDG_CACHE_HOME": str(tmp_path / "cache"),
            "JCOPT_CACHE": "",
        }
        if environment.pop("JCOPT_TESTS_CHOSE_FLAGS", None):
            del environment["XLA_FLAGS"]
        environment |= variables
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen([sys.executable, *arguments], cwd=tmp_path, env=environment, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
