"""The compiled programs that advance lanes on one device: one for each phase of the algorithm."""

import concurrent.futures
import functools
import itertools
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jcopt.engine import loop
from jcopt.engine.kernel import compile_settings, lower_for, shape_on
from jcopt.engine.loop import Run
from jcopt.modelling.partition import Skeleton
from jcopt.run.lanes import Job, Lanes, Segment, Shared

SMALL_BYTES = 4096


class Programs:
    """They have `layout.width` lanes, and `idle` is all of those empty."""

    def __init__(self, algorithm: Skeleton, shared: Shared, job: Job, device: Any, side_by_side: bool) -> None:
        self.device, self.side_by_side, self._lanes = device, side_by_side, Lanes(algorithm, side_by_side)
        self._phases = loop.phases(algorithm.fill(shared.hyperparameters))
        self.layout = self._lanes.layout(shared, job)
        lane = Segment(self.layout.run, job, np.zeros((), bool), np.zeros((), np.int32))
        self._shapes = shared, jax.tree.map(functools.partial(shape_on, device, lanes=(self.layout.width,)), lane)
        idle = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), self._shapes[1].runs)
        # Kept on a CPU device, where they are small, they spare every call a transfer.
        self.idle: Run = idle if side_by_side else jax.device_put(idle, device)
        self._programs: dict[int, jax.stages.Compiled] = {}
        self._lock = threading.Lock()

    def prepare(self, evaluations: int) -> None:
        """Compiles at once the phases that runs of this length will need. Others are compiled when first reached."""
        self._compile([i for i, phase in enumerate(self._phases) if phase.needed_from <= evaluations])

    def advance(self, shared: Shared, segment: Segment) -> tuple[Run, dict[str, Any]]:
        """The runs when each has ended or reached its pause, and their `info`."""
        for phase in itertools.cycle(range(len(self._phases))):
            if phase not in self._programs:
                self._compile([phase])
            runs, info = self._programs[phase](shared, segment)
            account = runs.ledger._replace(pause=segment.pause, best=None, history=None, request=None)
            if not jax.tree.map(np.asarray, account).running.any():
                break
            segment = segment._replace(runs=runs, fresh=np.zeros_like(segment.fresh))
        return runs, info

    def _compile(self, phases: Sequence[int]) -> None:
        """XLA compiles each phase in a thread of its own, while Python traces the next."""
        if self._programs.keys() >= set(phases):
            return
        calls_python = self._shapes[0].model.function.calls_python
        with self._lock, concurrent.futures.ThreadPoolExecutor() as pool:
            compiling = {}
            for phase in sorted(set(phases) - set(self._programs)):
                advance, hasty = functools.partial(self._lanes.advance, phase), self._phases[phase].hasty
                compiling[phase] = pool.submit(
                    lower_for(self.device, advance, *self._shapes, hasty=hasty, calls_python=calls_python)
                )
            self._programs |= {phase: outcome.result() for phase, outcome in compiling.items()}


def programs_for(algorithm: Skeleton, shared: Shared, job: Job, device: Any, side_by_side: bool) -> Programs:
    """The programs for inputs like these. `job` is that of some lanes."""
    (common, shared_structure), (own, job_structure) = jax.tree.flatten(shared), jax.tree.flatten(job)
    shapes = (*((leaf.shape, leaf.dtype) for leaf in common), *((leaf.shape[1:], leaf.dtype) for leaf in own))
    structure = jax.tree_util.treedef_tuple([shared_structure, job_structure])
    return _programs(algorithm, structure, shapes, device, side_by_side, compile_settings())


@functools.lru_cache(maxsize=64)
def _programs(
    algorithm: Skeleton, structure: Any, shapes: Any, device: Any, side_by_side: bool, settings: Any
) -> Programs:
    shared, job = structure.unflatten([shape_on(device, jax.ShapeDtypeStruct(*shape)) for shape in shapes])
    return Programs(algorithm, shared, job, device, side_by_side)


def resident(tree: Any, device: Any) -> Any:
    """`tree`, moved to `device` once. Small NumPy arrays stay, as a call on a CPU takes them in faster."""

    def place(leaf: Any) -> Any:
        small = isinstance(leaf, np.ndarray | np.generic) and leaf.nbytes <= SMALL_BYTES
        return leaf if small and device.platform == "cpu" else jax.device_put(leaf, device)

    return jax.tree.map(place, tree)
