"""The two back ends that XLA compiles for: runs in turn, as one kernel on a CPU, and runs in lock step under `vmap`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jcopt.engine import sizing
from jcopt.engine.back_ends.protocol import Program, Size
from jcopt.xla.arrays import PyTree
from jcopt.xla.compiling import executables
from jcopt.xla.compiling.kernel import Lowering
from jcopt.xla.execution import Execution

SEQUENTIAL_LANES, SEQUENTIAL_BYTES = 64, 2**20
MOST_ROWS, BACKLOG_BYTES = 2048, 2**19
FEWEST_VECTOR_LANES, MOST_VECTOR_LANES = 256, 2**14
SMALL_BYTES = 4096
T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class _CompiledByXla:
    device: jax.Device
    as_kernel: bool = dataclasses.field(default=True, kw_only=True)  # on a CPU; large products are faster without

    def place(self, tree: T, for_long: bool = False) -> T:
        def stays(leaf: object) -> bool:  # a call on a CPU takes small NumPy arrays in faster than they can be moved
            return on_cpu and isinstance(leaf, np.ndarray | np.generic) and leaf.nbytes <= SMALL_BYTES

        on_cpu = self.device.platform == "cpu"
        if for_long or not on_cpu:
            return jax.device_put(tree, self.device)
        if all(map(stays, jax.tree.leaves(tree))):
            return tree
        return jax.tree.map(lambda leaf: leaf if stays(leaf) else jax.device_put(leaf, self.device), tree)

    def environment(self) -> list[object]:
        return [type(self).__name__, self.as_kernel, *executables.environment(self.device)]

    def lower(
        self,
        function: Callable[..., PyTree],
        arguments: tuple[PyTree, ...],
        donated: tuple[int, ...],
        piece_length: int,
    ) -> Lowering:
        return Lowering(
            self.device,
            function,
            *arguments,
            donated=donated,
            piece_length=piece_length,
            as_kernel=self.as_kernel,
            without_runtime=_without_runtime,
        )

    def from_bytes(self, stored: bytes, arguments: tuple[PyTree, ...]) -> Program:
        return executables.from_bytes(stored, arguments, self.device)


@dataclasses.dataclass(frozen=True)
class InTurn(_CompiledByXla):
    """No run waits for another, which is fastest on a core."""

    name = "xla"
    execution = Execution.IN_TURN

    def size(self, lane_bytes: int, row_bytes: int, working_bytes: int) -> Size:
        width = max(1, min(SEQUENTIAL_LANES, SEQUENTIAL_BYTES // lane_bytes))
        return Size(width=width, rows=min(MOST_ROWS, width + BACKLOG_BYTES // row_bytes))

    def runs_at_once(self, width: int) -> int:
        return 1

    def narrower(self, width: int, error: Exception) -> None:
        return None

    def check_fit(self, width: int, program: Any) -> None:
        pass

    def idle(self, shapes: T) -> T:
        return jax.device_put(_zeros(shapes), self.device)  # they are small, and spare every call a transfer


class _TooWideError(MemoryError):
    """Its argument is a width that may fit."""


@dataclasses.dataclass(frozen=True)
class LockStep(_CompiledByXla):
    """Up to so many `lanes` as large array operations."""

    lanes: int

    name = "vmap"
    execution = Execution.LOCK_STEP

    @staticmethod
    def for_runs(device: jax.Device, runs: int) -> "LockStep":
        """A lane for each. Their number goes up in fours, so that few numbers of seeds compile anew."""
        lanes = FEWEST_VECTOR_LANES
        while lanes < min(runs, MOST_VECTOR_LANES):
            lanes *= 4
        return LockStep(device, lanes)

    def size(self, lane_bytes: int, row_bytes: int, working_bytes: int) -> Size:
        width = sizing.lanes_that_fit(self.lanes, lane_bytes, working_bytes, self.device)
        return Size(width=width, rows=width)

    def runs_at_once(self, width: int) -> int:
        return width

    def narrower(self, width: int, error: Exception) -> "LockStep | None":
        if isinstance(error, _TooWideError):
            return LockStep(self.device, *error.args)
        return LockStep(self.device, width // 2) if sizing.is_out_of_memory(error) and width > 1 else None

    def check_fit(self, width: int, program: Any) -> None:
        if (memory := program.memory_analysis()) is None:
            return
        needed = memory.temp_size_in_bytes + 2 * memory.output_size_in_bytes
        if (fitting := sizing.halved_to_fit(width, needed, self.device)) < width:
            raise _TooWideError(fitting)

    def idle(self, shapes: T) -> T:
        return _zeros(shapes)


def _without_runtime(program: ClosedJaxpr) -> Callable[..., list[jax.Array]] | None:
    from jcopt.engine.back_ends.writing_out import can_write_out, written_out  # few functions need the translator

    return functools.partial(written_out, program) if can_write_out(program) else None


def _zeros(shapes: T) -> T:
    return jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)
