"""Runs a kernel's source on the CPU, for tests. It needs a C++17 compiler, as `c++`."""

import ctypes
import platform
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jax.experimental.buffer_callback import Buffer, ExecutionContext

from jcopt.cuda.kernel import Kernel, header
from jcopt.cuda.machines.machine import Launch
from jcopt.cuda.source import NAME
from jcopt.cuda.teams import Hardware

# A fortified longjmp refuses to change stacks.
OPTIONS = "-std=c++17 -w -O0 -ffp-contract=off -fno-strict-aliasing -U_FORTIFY_SOURCE -fcf-protection=none"
STACK_BYTES = 2**20


class Emulator:
    """A `Machine` that is given the kernels of an H100."""

    name = "emulator"
    hardware = Hardware(architecture=90, multiprocessors=132, shared_bytes=228 * 1024)
    runs_at_once = 1
    compiler = OPTIONS, header("machines/emulator.h"), platform.node(), platform.platform()

    def compile(self, kernel: Kernel) -> bytes:
        """A failure is a fault of the translator's, which a test should see, and so is no `NoKernelError`."""
        types = [*(parameter.partition(" __restrict__")[0] for parameter in kernel.parameters), "char*"]
        arguments = ", ".join(f"({kind})buffers[{place}]" for place, kind in enumerate(types))
        entry = f"static void call_kernel(void** buffers, long long runs) {{ {NAME}({arguments}, runs); }}"
        source = "\n".join([f"#define WIDTH {kernel.width}", header("machines/emulator.h"), kernel.source, entry])
        with tempfile.TemporaryDirectory() as folder:
            library = Path(folder, "kernel.so")
            command = ["c++", *OPTIONS.split(), "-shared", "-fPIC", "-xc++", "-", "-o", str(library)]
            outcome = subprocess.run(command, input=source, text=True, capture_output=True)
            if outcome.returncode:
                raise RuntimeError(f"the emulator's source did not compile: {outcome.stderr:.2000}")
            return library.read_bytes()

    def launcher(self, kernel: Kernel, code: bytes) -> Launch:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "kernel.so")).write_bytes(code)
            emulate = ctypes.CDLL(str(path)).emulate
        emulate.argtypes = ctypes.c_void_p, ctypes.c_longlong, ctypes.c_longlong, ctypes.c_void_p, ctypes.c_longlong
        stack_bytes = STACK_BYTES + len(kernel.body) // 16 * 16  # each name in the source has its own place

        def launch(context: ExecutionContext, buffers: Sequence[Buffer], runs: int) -> None:
            arrays = [np.asarray(buffer) for buffer in buffers]
            for array in arrays[len(kernel.parameters) - len(kernel.outputs) :]:
                ctypes.memset(array.ctypes.data, 0xFF, array.nbytes)  # as NaN, what is left unwritten shows
            addresses = np.array([array.ctypes.data for array in arrays], np.uint64)
            stacks = np.empty(kernel.width * stack_bytes, np.uint8)
            emulate(addresses.ctypes.data, runs, kernel.shared_bytes, stacks.ctypes.data, stack_bytes)

        return launch


EMULATOR = Emulator()
