"""What runs kernels, and the arrays in its memory."""

import functools
import hashlib
import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from jcopt.cuda.kernel import Kernel
from jcopt.cuda.nodes import NoKernelError
from jcopt.cuda.teams import Hardware
from jcopt.storage import cache

ALIGNMENT = 16
LARGEST_GATHERED = 2**16  # bytes of an array that crosses together with others


class OutOfMemoryError(NoKernelError):
    pass


class Allocation(Protocol):
    """Memory that lasts as long as this object does."""

    @property
    def address(self) -> int: ...


class Launch(Protocol):
    def __call__(self, addresses: Sequence[int], runs: int, stream: int | None = None) -> None:
        """The `addresses` are those of the inputs, the outputs and the scratch memory."""


class Machine(Protocol):
    """A GPU, or its emulator. Whatever it refuses to compile or load, it refuses with `NoKernelError`."""

    name: str
    hardware: Hardware
    runs_at_once: int  # roughly how many take no longer than one
    compiler: Any  # all that decides what `compile` makes of a source

    def compile(self, kernel: Kernel) -> bytes: ...

    def load(self, kernel: Kernel, code: bytes) -> Launch: ...

    def allocate(self, size: int) -> Allocation: ...

    def upload(self, address: int, array: np.ndarray) -> None: ...

    def download(self, array: np.ndarray, address: int) -> None: ...

    def usable_bytes(self) -> int: ...

    def is_current(self) -> bool:
        """Whether the callback from XLA that asks is on this machine."""

    def launch_for_xla(self, launch: Launch, context: Any, buffers: Sequence[Any], runs: int) -> None:
        """From such a callback, with its `context` and `buffers`."""


def machine_code(machine: Machine, kernel: Kernel) -> bytes:
    """It is kept on disk under the digest of its source, which vouches for it whoever wrote the algorithm."""
    key = hashlib.sha256(repr([machine.compiler, kernel.source]).encode()).hexdigest()
    if (code := cache.read_entry(key)) is None:
        cache.write_entry(key, code := machine.compile(kernel))
    return code


class MachineArray:
    """It is never changed once it has been written. NumPy reads it as an array."""

    def __init__(self, machine: Machine, memory: Allocation, offset: int, shape: tuple[int, ...], dtype: Any) -> None:
        self._machine, self._memory = machine, memory
        self.address, self.shape, self.dtype = memory.address + offset, shape, dtype

    @functools.cached_property
    def _on_host(self) -> np.ndarray:
        array = np.empty(self.shape, self.dtype)
        if array.size:
            self._machine.download(array, self.address)
        return array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._on_host, dtype, copy=copy)


def empty(machine: Machine, shapes: Sequence[tuple[tuple[int, ...], np.dtype]]) -> list[MachineArray]:
    """Arrays that follow one another in one allocation."""
    offsets = [0]
    for shape, dtype in shapes:
        offsets.append(offsets[-1] + -(-math.prod(shape) * dtype.itemsize // ALIGNMENT) * ALIGNMENT)
    memory = machine.allocate(max(offsets[-1], ALIGNMENT))
    return [MachineArray(machine, memory, offset, *like) for offset, like in zip(offsets, shapes, strict=False)]


def put(machine: Machine, leaves: Sequence[Any]) -> list[MachineArray]:
    """The arrays on the machine, where some may be already. The small ones cross in one transfer."""
    placed = list(leaves)
    arrays = {i: np.asarray(leaf, order="C") for i, leaf in enumerate(leaves) if not isinstance(leaf, MachineArray)}
    if not arrays:
        return placed
    small = [i for i, array in arrays.items() if array.nbytes <= LARGEST_GATHERED]
    large = [i for i, array in arrays.items() if array.nbytes > LARGEST_GATHERED]
    copies = empty(machine, [(arrays[i].shape, arrays[i].dtype) for i in (*small, *large)])
    for i, copy in zip((*small, *large), copies, strict=True):
        placed[i] = copy
    if gathered := b"".join(arrays[i].tobytes() + bytes(-arrays[i].nbytes % ALIGNMENT) for i in small):
        machine.upload(copies[0].address, np.frombuffer(gathered, np.uint8))
    for i in large:
        machine.upload(placed[i].address, arrays[i])
    return placed


def evaluate(machine: Machine, kernel: Kernel, launch: Launch, runs: int, inputs: Sequence[Any]) -> list[MachineArray]:
    """The outputs, with a row for each run. Reading one waits for the kernel."""
    placed = put(machine, inputs)
    outputs = empty(machine, [((runs, *like.shape), like.dtype) for like in kernel.outputs])
    scratch = machine.allocate(runs * kernel.scratch_bytes) if kernel.scratch_bytes else outputs[0]
    launch([array.address for array in (*placed, *outputs, scratch)], runs)
    return outputs
