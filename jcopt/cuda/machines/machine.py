"""What runs kernels, and a kernel as a JAX function. XLA owns the memory and the stream."""

import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import numpy as np
from jax.experimental.buffer_callback import Buffer, ExecutionContext, buffer_callback

from jcopt.cuda.kernel import Kernel
from jcopt.cuda.nodes import NoKernelError
from jcopt.cuda.teams import Hardware
from jcopt.storage import cache
from jcopt.xla.arrays import Array

# Of a callback's context, its buffers, and the number of runs. With no runs it only loads the code.
Launch = Callable[[ExecutionContext, Sequence[Buffer], int], None]


class Machine(Protocol):
    """A kind of GPU, or the emulator. Whatever it refuses, it refuses with `NoKernelError`."""

    @property
    def name(self) -> str: ...

    @property
    def hardware(self) -> Hardware: ...

    @property
    def runs_at_once(self) -> int:
        """Roughly how many take no longer than one."""

    @property
    def compiler(self) -> object:
        """All that decides what `compile` makes of a source."""

    def compile(self, kernel: Kernel) -> bytes: ...

    def launcher(self, kernel: Kernel, code: bytes) -> Launch: ...


def machine_code(machine: Machine, kernel: Kernel) -> bytes:
    """It is kept on disk under the digest of its source, which vouches for it whoever wrote the algorithm."""
    key = hashlib.sha256(repr([machine.compiler, kernel.source]).encode()).hexdigest()
    if (code := cache.read_entry(key)) is None:
        cache.write_entry(key, code := machine.compile(kernel))
    return code


class Launcher:
    def __init__(self, machine: Machine, kernel: Kernel, code: bytes) -> None:
        self.kernel, self.code, self._launch = kernel, code, machine.launcher(kernel, code)
        self._refusal: NoKernelError | None = None  # XLA reports a callback's exception as one of its own
        self._jitted = jax.jit(self.outputs, static_argnums=0)

    def outputs(self, runs: tuple[int, ...], *inputs: Array) -> list[jax.Array]:
        """For use inside `jit`. The outputs have the axes of the `runs` first."""
        count = math.prod(runs)
        shapes = [jax.ShapeDtypeStruct((*runs, *like.shape), like.dtype) for like in self.kernel.outputs]
        scratch = jax.ShapeDtypeStruct((1 + count * self.kernel.scratch_bytes,), np.uint8)
        return self._callback(count, [*shapes, scratch])(*inputs)[:-1]

    def __call__(self, runs: int, *inputs: Array) -> list[jax.Array]:
        return self._waiting(self._jitted, (runs,), *inputs)

    def try_loading(self, device: jax.Device) -> None:
        """Raises the refusal that a launch on the `device` would meet, before a user's program depends on it."""
        byte = jax.ShapeDtypeStruct((1,), np.uint8)
        self._waiting(jax.jit(self._callback(0, [byte])), jax.device_put(np.zeros(1, np.uint8), device))

    def _callback(self, runs: int, shapes: list[jax.ShapeDtypeStruct]) -> Callable[..., list[jax.Array]]:
        def launch(context: ExecutionContext, outputs: list[Buffer], *inputs: Buffer) -> None:
            try:
                self._launch(context, [*inputs, *outputs], runs)
            except NoKernelError as refusal:
                self._refusal = refusal
                raise

        return buffer_callback(launch, shapes)

    def _waiting(self, function: Callable[..., list[jax.Array]], *arguments: object) -> list[jax.Array]:
        try:
            return jax.block_until_ready(function(*arguments))
        except Exception:
            if self._refusal:
                raise self._refusal from None
            raise
