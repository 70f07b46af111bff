"""NVRTC, which is stricter than the emulator's compiler, takes the kernels; and they keep to their memory."""

import re
from pathlib import Path

import pytest

from jcopt import minimize, problems
from jcopt.cuda.machines import nvrtc
from jcopt.cuda.nodes import NoKernelError
from jcopt.engine import programs
from jcopt.engine.back_ends.teams import Translation
from jcopt.xla.compiling.kernel import Lowering

pytest.importorskip("cuda.bindings")
ARCHIVE_BYTES = 840 * (10 + 9) * 8  # of ICDE's points and values on g07


class TranslatedError(Exception):
    pass


@pytest.fixture
def kernel_of(monkeypatch):
    """The kernel of an algorithm's first phase, for 256 seeds of g07 on an H100."""

    def stop(translation, optimisation):
        raise TranslatedError(translation.kernel)

    def translate(algorithm):
        programs._programs.cache_clear()
        with pytest.raises(TranslatedError) as caught:
            minimize(problems.get("g07"), algorithm, seeds=256, target=24.4)
        return caught.value.args[0]

    monkeypatch.setenv("JCOPT_BACK_END", "emulator")
    monkeypatch.setenv("JCOPT_CACHE", "off")
    monkeypatch.setattr(Translation, "compile", stop)
    return translate


@pytest.mark.parametrize(
    ("algorithm", "architecture", "shared_bytes", "scratch_bytes"),
    [
        ("hybrid", 90, 12 * 1024, 16 * 1024),  # the population of a later phase waits outside
        ("iwo-de-ring", 80, 48 * 1024, 0),
        ("icde", 75, 113 * 1024, 2 * ARCHIVE_BYTES),  # the archive, and the next one while it is gathered
    ],
)
def test_kernels_compile_and_keep_to_their_memory(kernel_of, algorithm, architecture, shared_bytes, scratch_bytes):
    kernel = kernel_of(algorithm)
    cubin = nvrtc.compile_for(architecture, kernel.source)
    assert cubin.code.startswith(b"\x7fELF")
    assert "registers" in cubin.log and not re.search(r"\d+ bytes smem", cubin.log)
    assert kernel.shared_bytes <= shared_bytes and kernel.scratch_bytes <= scratch_bytes


def test_the_examples_jade_is_one_kernel_on_a_gpu_and_on_a_cpu(kernel_of, monkeypatch):
    def stop(lowering, optimisation):
        raise TranslatedError(lowering._is_kernel)

    source, names = (Path(__file__).parents[2] / "examples" / "jade.py").read_text(), {}
    exec(source.partition("def rosenbrock")[0], names)
    grid = names["JADE"](p=[0.1, 0.2], c=[0.1, 0.3])
    assert nvrtc.compile_for(90, kernel_of(grid).source).code.startswith(b"\x7fELF")
    monkeypatch.delenv("JCOPT_BACK_END")
    monkeypatch.setattr(Lowering, "compile", stop)
    with pytest.raises(TranslatedError, match="True"):
        minimize(problems.get("g06"), grid)


def test_a_refusal_gives_nvrtcs_reason():
    with pytest.raises(NoKernelError, match="undefined"):
        nvrtc.compile_for(90, "__global__ void f() { g(); }")
