"""The back end that gives each run a team of a GPU's threads, in a kernel that `jcopt.cuda` writes."""

import dataclasses
import functools
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jcopt.cuda.kernel import Kernel, translate
from jcopt.cuda.machines.machine import Launcher, Machine, machine_code
from jcopt.cuda.teams import Crowd, team_for
from jcopt.engine import sizing
from jcopt.engine.back_ends.protocol import Program, Size
from jcopt.xla.arrays import PyTree
from jcopt.xla.compiling import executables
from jcopt.xla.compiling.optimisation import Optimisation
from jcopt.xla.execution import Execution

FEWEST_LANES, MOST_LANES = 256, 2**17
T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Teams:
    """Its programs take inputs that all runs share, and then a `Segment` and states with a row for each lane.

    The kernel is the same for any number of lanes. An empty lane costs nothing, and what comes out of it means nothing.
    """

    device: jax.Device
    machine: Machine
    crowd: Crowd
    lanes: int

    execution = Execution.TEAMS

    @staticmethod
    def for_runs(device: jax.Device, machine: Machine, runs: int) -> "Teams":
        lanes = min(max(FEWEST_LANES, 2 ** (runs - 1).bit_length()), MOST_LANES)
        return Teams(device, machine, Crowd.of(runs, machine.hardware), lanes)

    @property
    def name(self) -> str:
        return self.machine.name

    def size(self, lane_bytes: int, row_bytes: int, working_bytes: int) -> Size:
        width = sizing.lanes_that_fit(self.lanes, lane_bytes, working_bytes, self.device)
        return Size(width=width, rows=width)

    def runs_at_once(self, width: int) -> int:
        return self.machine.runs_at_once

    def narrower(self, width: int, error: Exception) -> "Teams | None":
        return dataclasses.replace(self, lanes=width // 2) if sizing.is_out_of_memory(error) and width > 1 else None

    def check_fit(self, width: int, program: Program) -> None:
        pass

    def idle(self, shapes: T) -> T:
        """Neither an empty lane nor a run that starts reads its state, so one row stands for all."""
        return self.place(jax.tree.map(lambda like: np.zeros((1, *like.shape[1:]), like.dtype), shapes))

    def place(self, tree: T, for_long: bool = False) -> T:
        return jax.device_put(tree, self.device)

    def environment(self) -> list[object]:
        return [self.machine.compiler, self.machine.hardware, self.crowd, *executables.tracing_environment()]

    def lower(
        self,
        function: Callable[..., PyTree],
        arguments: tuple[PyTree, ...],
        donated: tuple[int, ...],
        piece_length: int,
    ) -> "Translation":
        shared = jax.tree.map(lambda like: jax.ShapeDtypeStruct(like.shape, like.dtype), arguments[0])
        lane, state = jax.tree.map(lambda like: jax.ShapeDtypeStruct(like.shape[1:], like.dtype), arguments[1:])
        closed, results = jax.make_jaxpr(function, return_shape=True)(shared, lane, state)
        leaves, common = jax.tree.leaves((shared, lane, state)), len(jax.tree.leaves(shared))
        kernel = translate(
            closed,
            varies=[place >= common for place in range(len(leaves))],
            team_for=functools.partial(team_for, self.machine.hardware, self.crowd),
            wanted=next(place for place, leaf in enumerate(leaves) if leaf is lane.pause),
        )
        return Translation(self.machine, kernel, jax.tree.structure(results))

    def from_bytes(self, stored: bytes, arguments: tuple[PyTree, ...]) -> "KernelProgram":
        kernel, code, results = pickle.loads(stored)
        return KernelProgram(Launcher(self.machine, kernel, code), results)


@dataclasses.dataclass(frozen=True)
class KernelProgram:
    launcher: Launcher
    results: PyTreeDef  # the structure of the outputs

    def __call__(self, shared: Any, segment: Any, state: PyTree) -> Any:
        return self.results.unflatten(self.launcher(len(segment.pause), *jax.tree.leaves((shared, segment, state))))


@dataclasses.dataclass(frozen=True)
class Translation:
    machine: Machine
    kernel: Kernel
    results: PyTreeDef

    def compile(self, optimisation: Optimisation) -> KernelProgram:
        return KernelProgram(Launcher(self.machine, self.kernel, machine_code(self.machine, self.kernel)), self.results)

    def to_bytes(self, program: KernelProgram) -> bytes:
        return pickle.dumps((self.kernel, program.launcher.code, self.results))
