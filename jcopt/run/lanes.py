"""A segment of work: a fixed number of lanes, each holding one run, advanced by a quota of evaluations."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.budget import Rules
from jcopt.control import put, take, when
from jcopt.limits import MAX_RUN_BYTES
from jcopt.model import Model
from jcopt.partition import Skeleton
from jcopt.run import loop
from jcopt.run.kernel import compile_for, shape_on
from jcopt.run.loop import Run

# The width depends on the shape alone, so that the number of seeds never causes a new compilation.
SEQUENTIAL_LANES, SEQUENTIAL_BYTES = 64, 2**21
VECTOR_LANES, VECTOR_BYTES = 256, 2**28


class Job(NamedTuple):
    """What differs between runs."""

    key: Any
    x0: Any
    args: Any  # in a sweep


class Shared(NamedTuple):
    """What all runs have in common."""

    hyperparameters: tuple[Any, ...]
    model: Model
    rules: Rules


class Segment(NamedTuple):
    runs: Run
    jobs: Job
    fresh: Any  # lanes whose run starts in this segment
    busy: Any
    quota: Any


@dataclasses.dataclass(frozen=True)
class Engine:
    """The compiled segment for one device. It returns the runs and their `info`."""

    advance: Callable[[Shared, Segment], tuple[Run, dict[str, Any]]]
    idle: Run  # lanes of zeros
    info: dict[str, Any]  # shapes of their info
    width: int


def engine_for(algorithm: Skeleton, shared: Shared, job: Job, device: Any, side_by_side: bool) -> Engine:
    """The engine for inputs like these. Lanes run `side_by_side` under `vmap`, or one after another."""
    leaves, structure = jax.tree.flatten((shared, job))
    shapes = tuple(shape_on(device, leaf) for leaf in leaves)
    return _build(algorithm, structure, shapes, device, side_by_side)


@functools.lru_cache(maxsize=64)
def _build(algorithm: Skeleton, structure: Any, shapes: tuple[Any, ...], device: Any, side_by_side: bool) -> Engine:
    shared, job = structure.unflatten(shapes)

    def arguments(shared: Shared, job: Job) -> tuple[Any, Model, Rules, Array, Any]:
        model = shared.model if job.args is None else dataclasses.replace(shared.model, args=job.args)
        return algorithm.fill(shared.hyperparameters), model, shared.rules, job.key, job.x0

    @jax.jit
    def start(shared: Shared, job: Job) -> Run:
        return loop.start(*arguments(shared, job))

    def advance_lane(shared: Shared, lane: Segment) -> Run:
        run = when(lane.fresh, lambda _: start(shared, lane.jobs), lane.runs)
        # A run that has just started shows its first points at once.
        pause = jnp.where(lane.busy, jnp.where(lane.fresh, 0, run.ledger.evaluations) + lane.quota, 0)
        return loop.advance(*arguments(shared, lane.jobs), run, pause)

    def advance(shared: Shared, segment: Segment) -> tuple[Run, dict[str, Any]]:
        if side_by_side:
            runs = jax.vmap(advance_lane, (None, 0))(shared, segment)
        else:

            def one_lane(i: Array, runs: Run) -> Run:
                return put(runs, i, advance_lane(shared, take(segment._replace(runs=runs), i)))

            last_busy = jnp.where(segment.busy, jnp.arange(1, width + 1, dtype=np.int32), 0).max()
            runs = lax.fori_loop(jnp.int32(0), last_busy, one_lane, segment.runs)
        return runs, information(shared, runs)

    @jax.jit
    def information(shared: Shared, runs: Run) -> dict[str, Any]:
        return jax.vmap(functools.partial(loop.information, algorithm.fill(shared.hyperparameters)))(runs)

    run = start.eval_shape(shared, job)
    width = _width(run, side_by_side)
    flag, count = np.zeros((), bool), np.zeros((), np.int32)
    lanes = functools.partial(shape_on, device, lanes=(width,))
    segment = jax.tree.map(lanes, Segment(run, job, flag, flag, count))
    info = information.eval_shape(shared, segment.runs)
    compiled, idle = (
        compile_for(device, advance, shared, segment),
        jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), segment.runs),
    )
    # Kept on a CPU device, where they are small, they spare every call a transfer.
    return Engine(compiled, idle if side_by_side else jax.device_put(idle, device), info, width)


def _width(run: Run, side_by_side: bool) -> int:
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(run))
    if size > MAX_RUN_BYTES:
        raise ValueError(
            f"one run needs {size / 2**30:.1f} GiB, past the limit of {MAX_RUN_BYTES // 2**30} GiB: "
            "use a smaller population or history"
        )
    lanes, memory = (VECTOR_LANES, VECTOR_BYTES) if side_by_side else (SEQUENTIAL_LANES, SEQUENTIAL_BYTES)
    return max(1, min(lanes, memory // size))
