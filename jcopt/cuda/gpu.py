"""An NVIDIA GPU, through its driver. It shares JAX's context, and has a stream and a pool of memory of its own."""

import contextlib
import functools
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jcopt.cuda import nvrtc
from jcopt.cuda.kernel import Kernel
from jcopt.cuda.machine import Launch, OutOfMemoryError
from jcopt.cuda.nodes import NoKernelError
from jcopt.cuda.source import NAME
from jcopt.cuda.teams import Hardware

KEPT_BYTES = 2**30  # of the pool, between calls: asking the system for memory takes longer than most kernels
RUNS_A_MULTIPROCESSOR = 8
USABLE_SHARE = 0.5  # of the memory that is free


class DriverError(NoKernelError):
    pass


class _Allocation:
    def __init__(self, address: int) -> None:
        self.address = address


@functools.cache
class Gpu:
    """The `Machine` for the device that CUDA numbers so."""

    name = "cuda"

    def __init__(self, ordinal: int) -> None:
        self.compiler: Any = nvrtc.version(), nvrtc.OPTIONS
        from cuda.bindings import driver

        self._driver = driver
        try:
            self._call("cuInit", 0)
        except RuntimeError as error:  # the bindings have not found the driver's library
            raise DriverError(f"the CUDA driver could not be loaded ({error})") from error
        self._device = self._call("cuDeviceGet", ordinal)
        self._context = self._call("cuDevicePrimaryCtxRetain", self._device)
        self.hardware = Hardware(
            architecture=10 * self._attribute("COMPUTE_CAPABILITY_MAJOR") + self._attribute("COMPUTE_CAPABILITY_MINOR"),
            multiprocessors=self._attribute("MULTIPROCESSOR_COUNT"),
            shared_bytes=self._attribute("MAX_SHARED_MEMORY_PER_MULTIPROCESSOR"),
        )
        self.compiler += (self.hardware.architecture,)
        self.runs_at_once = RUNS_A_MULTIPROCESSOR * self.hardware.multiprocessors
        with self._current():
            self._stream = self._call("cuStreamCreate", driver.CUstream_flags.CU_STREAM_NON_BLOCKING)
            self._pool = self._new_pool(ordinal)

    def compile(self, kernel: Kernel) -> bytes:
        return nvrtc.compile_for(self.hardware.architecture, kernel.source).code

    def load(self, kernel: Kernel, code: bytes) -> Launch:
        teams = kernel.teams_a_block
        threads, shared_bytes = teams * kernel.width, teams * kernel.shared_bytes
        with self._current():
            module = self._call("cuModuleLoadData", code)
            function = self._call("cuModuleGetFunction", module, NAME.encode())
            limit = self._driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
            self._call("cuFuncSetAttribute", function, limit, shared_bytes)

        def launch(addresses: Sequence[int], runs: int, stream: int | None = None) -> None:
            arguments = np.array([*addresses, runs], np.uint64)
            pointers = arguments.ctypes.data + arguments.itemsize * np.arange(len(arguments), dtype=np.uint64)
            grid, block, queue = (-(-runs // teams), 1, 1), (threads, 1, 1), self._stream if stream is None else stream
            with self._current():
                self._call("cuLaunchKernel", function, *grid, *block, shared_bytes, queue, pointers.ctypes.data, 0)

        weakref.finalize(launch, self._release, "cuModuleUnload", module).atexit = False
        return launch

    def allocate(self, size: int) -> _Allocation:
        with self._current():
            allocation = _Allocation(int(self._call("cuMemAllocFromPoolAsync", size, self._pool, self._stream)))
        weakref.finalize(allocation, self._release, "cuMemFreeAsync", allocation.address, self._stream).atexit = False
        return allocation

    def upload(self, address: int, array: np.ndarray) -> None:
        """The driver has taken its own copy of pageable memory by the time that it returns."""
        with self._current():
            self._call("cuMemcpyHtoDAsync", address, array.ctypes.data, array.nbytes, self._stream)

    def download(self, array: np.ndarray, address: int) -> None:
        with self._current():
            self._call("cuMemcpyDtoHAsync", array.ctypes.data, address, array.nbytes, self._stream)
            self._call("cuStreamSynchronize", self._stream)

    def usable_bytes(self) -> int:
        with self._current():
            return int(USABLE_SHARE * self._call("cuMemGetInfo"))

    def is_current(self) -> bool:
        return int(self._call("cuCtxGetDevice")) == int(self._device)

    def launch_for_xla(self, launch: Launch, context: Any, buffers: Sequence[Any], runs: int) -> None:
        launch([buffer.__cuda_array_interface__["data"][0] for buffer in buffers], runs, context.stream)

    def _new_pool(self, ordinal: int) -> Any:
        driver = self._driver
        properties = driver.CUmemPoolProps()
        properties.allocType = driver.CUmemAllocationType.CU_MEM_ALLOCATION_TYPE_PINNED
        properties.location.type = driver.CUmemLocationType.CU_MEM_LOCATION_TYPE_DEVICE
        properties.location.id = ordinal
        pool = self._call("cuMemPoolCreate", properties)
        threshold = driver.CUmemPool_attribute.CU_MEMPOOL_ATTR_RELEASE_THRESHOLD
        self._call("cuMemPoolSetAttribute", pool, threshold, driver.cuuint64_t(KEPT_BYTES))
        return pool

    def _attribute(self, name: str) -> int:
        attribute = self._driver.CUdevice_attribute[f"CU_DEVICE_ATTRIBUTE_{name}"]
        return self._call("cuDeviceGetAttribute", attribute, self._device)

    def _release(self, name: str, *arguments: Any) -> None:
        """Nobody could act on an error here, and a forked process may not use the driver at all."""
        with contextlib.suppress(NoKernelError), self._current():
            self._call(name, *arguments)

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        """The thread gets back whichever context it had."""
        self._call("cuCtxPushCurrent", self._context)
        try:
            yield
        finally:
            self._driver.cuCtxPopCurrent()

    def _call(self, name: str, *arguments: Any) -> Any:
        """The first value that the driver's function gives, if any."""
        status, *values = getattr(self._driver, name)(*arguments)
        if status == self._driver.CUresult.CUDA_ERROR_OUT_OF_MEMORY:
            raise OutOfMemoryError(f"the GPU ran out of memory in {name}")
        if status:
            raise DriverError(f"the CUDA driver refused {name} with {status.name}")
        return values[0] if values else None
