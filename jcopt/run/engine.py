"""The compiled programs that advance lanes on one device: one for each phase of the algorithm."""

import concurrent.futures
import functools
import itertools
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jcopt.partition import Skeleton
from jcopt.run import loop
from jcopt.run.cache import shelf_for
from jcopt.run.kernel import shape_on
from jcopt.run.lanes import Job, Lanes, Segment, Shared
from jcopt.run.loop import Run

SMALL_BYTES = 4096


class Engine:
    """It has `width` lanes. `idle` is all of them empty, and `info` gives the shapes of one run's info."""

    def __init__(self, algorithm: Skeleton, shared: Shared, job: Job, device: Any, side_by_side: bool) -> None:
        self._lanes = Lanes(algorithm, side_by_side)
        self._phases = loop.phases(algorithm.fill(shared.hyperparameters))
        inputs = jax.tree.structure((shared, job)), [(s.shape, s.dtype) for s in jax.tree.leaves((shared, job))]
        self._shelf = shelf_for(algorithm, shared.model.function, (inputs, side_by_side), device)
        run, self.info, self.width = self._shelf.value("layout", lambda: self._lanes.layout(shared, job))
        lane = Segment(run, job, np.zeros((), bool), np.zeros((), np.int32))
        self._shapes = shared, jax.tree.map(functools.partial(shape_on, device, lanes=(self.width,)), lane)
        idle = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), self._shapes[1].runs)
        # Kept on a CPU device, where they are small, they spare every call a transfer.
        self.idle: Run = idle if side_by_side else jax.device_put(idle, device)
        self._programs: dict[int, jax.stages.Compiled] = {}
        self._lock = threading.Lock()

    def prepare(self, every_phase: bool) -> None:
        """Compiles the first phase, or all at once. The others are compiled when a run first reaches them."""
        self._compile(range(len(self._phases) if every_phase else 1))

    def advance(self, shared: Shared, segment: Segment) -> tuple[Run, dict[str, Any]]:
        """The runs when each has ended or reached its pause, and their `info`."""
        for phase in itertools.cycle(range(len(self._phases))):
            self._compile([phase])
            runs, info = jax.block_until_ready(self._programs[phase](shared, segment))
            if not (np.asarray(runs.ledger.evaluations) < np.minimum(runs.ledger.limit, segment.pause)).any():
                break
            segment = segment._replace(runs=runs, fresh=np.zeros_like(segment.fresh))
        return runs, info

    def _compile(self, phases: Sequence[int]) -> None:
        """XLA compiles each phase in a thread of its own, while Python traces the next."""
        if self._programs.keys() >= set(phases):
            return
        with self._lock, concurrent.futures.ThreadPoolExecutor() as pool, jax.numpy_dtype_promotion("standard"):
            compiling = {}
            for phase in sorted(set(phases) - set(self._programs)):
                advance, hasty = functools.partial(self._lanes.advance, phase), self._phases[phase].hasty
                compiling[phase] = pool.submit(
                    self._shelf.program(f"phase{phase}", advance, *self._shapes, hasty=hasty)
                )
            self._programs |= {phase: outcome.result() for phase, outcome in compiling.items()}


def engine_for(algorithm: Skeleton, shared: Shared, job: Job, device: Any, side_by_side: bool) -> Engine:
    """The engine for inputs like these."""
    leaves, structure = jax.tree.flatten((shared, job))
    return _engine(algorithm, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), device, side_by_side)


@functools.lru_cache(maxsize=64)
def _engine(algorithm: Skeleton, structure: Any, shapes: tuple[Any, ...], device: Any, side_by_side: bool) -> Engine:
    shared, job = structure.unflatten([shape_on(device, jax.ShapeDtypeStruct(*shape)) for shape in shapes])
    return Engine(algorithm, shared, job, device, side_by_side)


def resident(shared: Shared, device: Any) -> Shared:
    """`shared`, moved to `device` once. Small NumPy arrays stay, as a call on a CPU takes them in faster."""

    def place(leaf: Any) -> Any:
        small = isinstance(leaf, np.ndarray | np.generic) and leaf.nbytes <= SMALL_BYTES
        return leaf if small and device.platform == "cpu" else jax.device_put(leaf, device)

    return jax.tree.map(place, shared)
