"""An NVIDIA GPU: a cubin from NVRTC, which the driver loads and launches inside a callback from XLA."""

import ctypes
import dataclasses
from collections.abc import Callable, Hashable, Sequence

import jax
from jax.experimental.buffer_callback import Buffer, ExecutionContext

from jcopt.cuda.kernel import Kernel
from jcopt.cuda.machines import nvrtc
from jcopt.cuda.machines.machine import Launch
from jcopt.cuda.nodes import NoKernelError
from jcopt.cuda.source import NAME
from jcopt.cuda.teams import Hardware

# A multiprocessor's shared memory, from the table of compute capabilities in NVIDIA's CUDA programming guide.
SHARED_KIB = {75: 64, 80: 164, 86: 100, 87: 164, 89: 100, 90: 228, 100: 228, 120: 100}
USUAL_MULTIPROCESSORS = 100
RUNS_A_MULTIPROCESSOR = 8


@dataclasses.dataclass(frozen=True)
class Gpu:
    hardware: Hardware
    compiler: Hashable

    name = "cuda"

    @staticmethod
    def of(device: jax.Device) -> "Gpu":
        architecture = int(device.compute_capability.replace(".", ""))
        hardware = Hardware(
            architecture=architecture,
            multiprocessors=getattr(device, "core_count", USUAL_MULTIPROCESSORS),
            shared_bytes=1024 * SHARED_KIB.get(architecture, min(SHARED_KIB.values())),
        )
        return Gpu(hardware, compiler=(nvrtc.version(), nvrtc.OPTIONS, architecture))

    @property
    def runs_at_once(self) -> int:
        return RUNS_A_MULTIPROCESSOR * self.hardware.multiprocessors

    def compile(self, kernel: Kernel) -> bytes:
        return nvrtc.compile_for(self.hardware.architecture, kernel.source).code

    def launcher(self, kernel: Kernel, code: bytes) -> Launch:
        from cuda.bindings import driver

        teams = kernel.teams_a_block
        threads, shared_bytes = teams * kernel.width, teams * kernel.shared_bytes
        functions: dict[int, object] = {}  # by stream, since each GPU has streams of its own

        def load() -> object:
            """Inside the callback, XLA's CUDA context is current."""
            function = _call(driver.cuModuleGetFunction, _call(driver.cuModuleLoadData, code), NAME.encode())
            limit = driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
            _call(driver.cuFuncSetAttribute, function, limit, shared_bytes)
            return function

        def launch(context: ExecutionContext, buffers: Sequence[Buffer], runs: int) -> None:
            if (stream := context.stream) not in functions:
                functions[stream] = load()
            if runs:
                pointers = [buffer.__cuda_array_interface__["data"][0] for buffer in buffers]
                arguments = (*pointers, runs), (*[ctypes.c_void_p] * len(pointers), ctypes.c_longlong)
                grid, block = (-(-runs // teams), 1, 1), (threads, 1, 1)
                _call(driver.cuLaunchKernel, functions[stream], *grid, *block, shared_bytes, stream, arguments, 0)

        return launch


def _call(function: Callable[..., tuple], *arguments: object) -> object:
    """The value that the driver's function gives, if any."""
    try:
        status, *values = function(*arguments)
    except RuntimeError as error:  # the bindings have not found the driver, or the function in it
        raise NoKernelError(f"the CUDA driver could not be called: {error}") from error
    if int(status):
        raise NoKernelError(f"the CUDA driver refused {function.__name__} with {status.name}")
    return values[0] if values else None
