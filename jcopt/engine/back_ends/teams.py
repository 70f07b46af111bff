"""The back end that gives each run a team of a GPU's threads, in a kernel that `jcopt.cuda` writes."""

import dataclasses
import functools
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jcopt.cuda import machine as machines
from jcopt.cuda.kernel import Kernel, translate
from jcopt.cuda.machine import Machine, OutOfMemoryError
from jcopt.cuda.teams import Crowd, team_for
from jcopt.engine.back_ends.protocol import Size
from jcopt.xla import executables
from jcopt.xla.execution import Execution
from jcopt.xla.optimisation import Optimisation

MOST_LANES = 2**17
COPIES_OF_A_LANE = 4  # its state before and after a launch, that of the run table, and its scratch memory
T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Teams:
    """Its programs take inputs that all runs share, and then inputs with a row for each, of any number of rows."""

    device: Any
    machine: Machine
    crowd: Crowd
    lanes: int = MOST_LANES

    execution = Execution.TEAMS

    @property
    def name(self) -> str:
        return self.machine.name

    def size(self, lane_bytes: int, row_bytes: int, working_bytes: int) -> Size:
        fitting = self.machine.usable_bytes() // (COPIES_OF_A_LANE * lane_bytes + row_bytes + working_bytes)
        width = max(1, min(self.lanes, fitting))
        return Size(width=width, rows=width)

    def runs_at_once(self, width: int) -> int:
        return self.machine.runs_at_once

    def narrower(self, width: int, error: Exception) -> "Teams | None":
        return (
            dataclasses.replace(self, lanes=width // 2) if isinstance(error, OutOfMemoryError) and width > 1 else None
        )

    def check_fit(self, width: int, program: Any) -> None:
        pass

    def idle(self, shapes: T) -> T:
        """A run that starts reads no state, so these have no rows."""
        return self.place(jax.tree.map(lambda like: np.zeros((0, *like.shape[1:]), like.dtype), shapes))

    def place(self, tree: T, for_long: bool = False) -> T:
        leaves, structure = jax.tree.flatten(tree)
        return jax.tree.unflatten(structure, machines.put(self.machine, leaves))

    def environment(self) -> list[Any]:
        return [self.machine.compiler, self.machine.hardware, self.crowd, *executables.tracing_environment()]

    def lower(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], donated: tuple[int, ...], in_pieces: bool
    ) -> "Translation":
        shared = jax.tree.map(lambda like: jax.ShapeDtypeStruct(like.shape, like.dtype), arguments[0])
        own = jax.tree.map(lambda like: jax.ShapeDtypeStruct(like.shape[1:], like.dtype), arguments[1:])
        closed, results = jax.make_jaxpr(function, return_shape=True)(shared, *own)
        varies = [False] * len(jax.tree.leaves(shared)) + [True] * len(jax.tree.leaves(own))
        kernel = translate(closed, varies, functools.partial(team_for, self.machine.hardware, self.crowd))
        return Translation(self.machine, kernel, jax.tree.structure(results))

    def from_bytes(self, stored: bytes, arguments: tuple[Any, ...]) -> "KernelProgram":
        return KernelProgram(self.machine, *pickle.loads(stored))


class KernelProgram:
    def __init__(self, machine: Machine, kernel: Kernel, code: bytes, results: Any) -> None:
        self.kernel, self.code = kernel, code
        self._machine, self._results, self._launch = machine, results, machine.load(kernel, code)

    def __call__(self, shared: Any, *own: Any) -> Any:
        """An input may lack rows that the kernel does not read."""
        rows = jax.tree.leaves(own)
        runs, inputs = max(leaf.shape[0] for leaf in rows), [*jax.tree.leaves(shared), *rows]
        return self._results.unflatten(machines.evaluate(self._machine, self.kernel, self._launch, runs, inputs))


@dataclasses.dataclass(frozen=True)
class Translation:
    machine: Machine
    kernel: Kernel
    results: Any

    def compile(self, optimisation: Optimisation) -> KernelProgram:
        return KernelProgram(self.machine, self.kernel, machines.machine_code(self.machine, self.kernel), self.results)

    def to_bytes(self, program: KernelProgram) -> bytes:
        return pickle.dumps((self.kernel, program.code, self.results))
