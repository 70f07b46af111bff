"""Runs a kernel's source on the CPU, for tests. It needs a C++17 compiler, as `c++`."""

import ctypes
import platform
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jcopt.cuda.kernel import Kernel, header
from jcopt.cuda.machine import Launch
from jcopt.cuda.source import NAME
from jcopt.cuda.teams import Hardware

# A fortified longjmp refuses to change stacks.
OPTIONS = "-std=c++17 -w -O0 -ffp-contract=off -fno-strict-aliasing -U_FORTIFY_SOURCE -fcf-protection=none"
STACK_BYTES = 2**20
USABLE_BYTES = 2**31


class _Allocation:
    def __init__(self, size: int) -> None:
        self._bytes = np.full(size, 0xFF, np.uint8)  # as NaN, what is read before it is written shows
        self.address = self._bytes.ctypes.data


class Emulator:
    """A `Machine` that is given the kernels of an H100."""

    name = "emulator"
    hardware = Hardware(architecture=90, multiprocessors=132, shared_bytes=228 * 1024)
    runs_at_once = 1
    compiler = OPTIONS, header("emulator.h"), platform.node(), platform.platform()

    def compile(self, kernel: Kernel) -> bytes:
        """A failure is a fault of the translator's, which a test should see, and so is no `NoKernelError`."""
        types = [*(parameter.partition(" __restrict__")[0] for parameter in kernel.parameters), "char*"]
        arguments = ", ".join(f"({kind})buffers[{place}]" for place, kind in enumerate(types))
        entry = f"static void call_kernel(void** buffers, long long runs) {{ {NAME}({arguments}, runs); }}"
        source = "\n".join([f"#define WIDTH {kernel.width}", header("emulator.h"), kernel.source, entry])
        with tempfile.TemporaryDirectory() as folder:
            library = Path(folder, "kernel.so")
            command = ["c++", *OPTIONS.split(), "-shared", "-fPIC", "-xc++", "-", "-o", str(library)]
            outcome = subprocess.run(command, input=source, text=True, capture_output=True)
            if outcome.returncode:
                raise RuntimeError(f"the emulator's source did not compile: {outcome.stderr:.2000}")
            return library.read_bytes()

    def load(self, kernel: Kernel, code: bytes) -> Launch:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "kernel.so")).write_bytes(code)
            emulate = ctypes.CDLL(str(path)).emulate
        emulate.argtypes = ctypes.c_void_p, ctypes.c_longlong, ctypes.c_longlong, ctypes.c_void_p, ctypes.c_longlong
        stack_bytes = STACK_BYTES + kernel.local_bytes + len(kernel.body) // 16 * 16

        def launch(addresses: Sequence[int], runs: int, stream: int | None = None) -> None:
            buffers, stacks = np.array(addresses, np.uint64), np.empty(kernel.width * stack_bytes, np.uint8)
            emulate(buffers.ctypes.data, runs, kernel.shared_bytes, stacks.ctypes.data, stack_bytes)

        return launch

    def allocate(self, size: int) -> _Allocation:
        return _Allocation(size)

    def upload(self, address: int, array: np.ndarray) -> None:
        ctypes.memmove(address, array.ctypes.data, array.nbytes)

    def download(self, array: np.ndarray, address: int) -> None:
        ctypes.memmove(array.ctypes.data, address, array.nbytes)

    def usable_bytes(self) -> int:
        return USABLE_BYTES

    def is_current(self) -> bool:
        return True

    def launch_for_xla(self, launch: Launch, context: Any, buffers: Sequence[Any], runs: int) -> None:
        launch([np.asarray(buffer).ctypes.data for buffer in buffers], runs)


EMULATOR = Emulator()
