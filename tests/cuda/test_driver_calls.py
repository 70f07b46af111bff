"""What a launch asks of the CUDA driver, seen by a stand-in for it."""

import types

import pytest

from jcopt.cuda.kernel import Kernel
from jcopt.cuda.machines.gpu import Gpu
from jcopt.cuda.nodes import NoKernelError

driver = pytest.importorskip("cuda.bindings.driver")
KERNEL = Kernel(body="", parameters=[], outputs=[], width=8, shared_bytes=1000, scratch_bytes=0)
BUFFERS = [types.SimpleNamespace(__cuda_array_interface__={"data": (address, False)}) for address in (256, 512)]


@pytest.fixture
def calls(monkeypatch):
    made = []

    def stand_in(name, *values):
        def call(*arguments):
            made.append((name, *arguments))
            return driver.CUresult.CUDA_SUCCESS, *values

        monkeypatch.setattr(driver, name, call)

    stand_in("cuModuleLoadData", "module")
    stand_in("cuModuleGetFunction", "function")
    stand_in("cuFuncSetAttribute")
    stand_in("cuLaunchKernel")
    return made


def launcher():
    return Gpu.of(types.SimpleNamespace(compute_capability="9.0", core_count=132)).launcher(KERNEL, b"cubin")


def test_code_is_loaded_once_for_each_gpu_and_narrow_teams_share_a_block(calls):
    launch = launcher()
    for stream, runs in [(1, 0), (1, 9), (2, 8)]:
        launch(types.SimpleNamespace(stream=stream), BUFFERS, runs)
    assert [call[1:] for call in calls if call[0] == "cuModuleLoadData"] == [(b"cubin",)] * 2
    assert [call[-1] for call in calls if call[0] == "cuFuncSetAttribute"] == [4000] * 2
    assert [(*call[1:10], call[10][0]) for call in calls if call[0] == "cuLaunchKernel"] == [
        ("function", 3, 1, 1, 32, 1, 1, 4000, 1, (256, 512, 9)),
        ("function", 2, 1, 1, 32, 1, 1, 4000, 2, (256, 512, 8)),
    ]


@pytest.mark.parametrize("name", ["cuModuleLoadData", "cuFuncSetAttribute", "cuLaunchKernel"])
def test_whatever_the_driver_refuses_is_a_refusal_of_the_kernel(name, calls, monkeypatch):
    monkeypatch.setattr(driver, name, lambda *_: (driver.CUresult.CUDA_ERROR_INVALID_VALUE, None))
    with pytest.raises(NoKernelError, match="CUDA_ERROR_INVALID_VALUE"):
        launcher()(types.SimpleNamespace(stream=1), BUFFERS, 1)
