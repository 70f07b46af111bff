"""A segment of work: a fixed number of lanes, each holding one run, advanced until it ends or pauses."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.core.budget import Rules
from jcopt.engine import loop
from jcopt.engine.loop import Run
from jcopt.modelling.model import Model
from jcopt.modelling.partition import Skeleton
from jcopt.primitives.arrays import total_bytes
from jcopt.primitives.control import put, take, when
from jcopt.primitives.limits import MAX_RUN_BYTES
from jcopt.primitives.packing import pack, unpack

# The width depends on the shape alone, so that the number of seeds never causes a new compilation.
SEQUENTIAL_LANES, SEQUENTIAL_BYTES = 64, 2**21
VECTOR_LANES, VECTOR_BYTES = 256, 2**28


class Job(NamedTuple):
    """What differs between runs."""

    key: Any
    x0: Any
    args: Any  # in a sweep with small rows


class Shared(NamedTuple):
    """What all runs have in common."""

    hyperparameters: tuple[Any, ...]
    model: Model
    rules: Rules


class Segment(NamedTuple):
    runs: Run
    jobs: Job
    fresh: Any  # lanes whose run starts in this segment
    pause: Any  # the count of evaluations at which each lane stops for now; 0 for an empty one


class Layout(NamedTuple):
    """The shapes of one lane, and the number of lanes."""

    run: Run
    info: dict[str, Any]
    width: int


class Lanes:
    """The functions of a segment. Lanes run `side_by_side` under `vmap`, or one after another."""

    def __init__(self, algorithm: Skeleton, side_by_side: bool) -> None:
        self._algorithm, self._side_by_side = algorithm, side_by_side
        # Jitted, so that asking for their shapes does not trace them twice.
        self._start = jax.jit(lambda shared, job: loop.start(*self._arguments(shared, job)))
        self._information = jax.jit(lambda shared, run: loop.information(algorithm.fill(shared.hyperparameters), run))

    def layout(self, shared: Shared, job: Job) -> Layout:
        run = self._start.eval_shape(shared, job)
        shapes = jax.eval_shape(_packed, run), self._information.eval_shape(shared, run)
        run, info = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), shapes)
        width = _width(run, self._side_by_side)
        return Layout(run, info, 1 if shared.model.taped else width)

    def advance(self, phase: int, shared: Shared, segment: Segment) -> tuple[Run, dict[str, Any]]:
        """The runs after one phase of the algorithm, and their `info`. The first phase also starts runs."""
        advance_lane = functools.partial(self._advance_lane, phase, shared)

        def one_lane(i: Array, runs: Run) -> Run:
            return put(runs, i, advance_lane(take(segment._replace(runs=runs), i)))

        if self._side_by_side:
            runs = jax.vmap(advance_lane)(segment)
        else:
            numbers = jnp.arange(1, len(segment.pause) + 1, dtype=np.int32)
            runs = lax.fori_loop(jnp.int32(0), jnp.where(segment.pause > 0, numbers, 0).max(), one_lane, segment.runs)
        return runs, jax.vmap(functools.partial(self._lane_information, shared))(segment._replace(runs=runs))

    def _advance_lane(self, phase: int, shared: Shared, lane: Segment) -> Run:
        if phase == 0:
            lane = lane._replace(runs=when(lane.fresh, lambda _: _packed(self._start(shared, lane.jobs)), lane.runs))
        run = self._unpacked(shared, lane)
        return _packed(loop.advance_phase(*self._arguments(shared, lane.jobs), run, phase, lane.pause))

    def _lane_information(self, shared: Shared, lane: Segment) -> dict[str, Any]:
        return self._information(shared, self._unpacked(shared, lane))

    def _unpacked(self, shared: Shared, lane: Segment) -> Run:
        return Run(unpack(lane.runs.state, self._start.eval_shape(shared, lane.jobs).state), lane.runs.ledger)

    def _arguments(self, shared: Shared, job: Job) -> tuple[Any, Model, Rules, Array, Any]:
        model = shared.model if job.args is None else dataclasses.replace(shared.model, args=job.args)
        return self._algorithm.fill(shared.hyperparameters), model, shared.rules, job.key, job.x0


def _packed(run: Run) -> Run:
    return Run(pack(run.state), run.ledger)


def _width(run: Run, side_by_side: bool) -> int:
    size = total_bytes(run)
    if size > MAX_RUN_BYTES:
        raise ValueError(
            f"one run needs {size / 2**30:.1f} GiB, past the limit of {MAX_RUN_BYTES // 2**30} GiB: "
            "use a smaller population or history"
        )
    lanes, memory = (VECTOR_LANES, VECTOR_BYTES) if side_by_side else (SEQUENTIAL_LANES, SEQUENTIAL_BYTES)
    return max(1, min(lanes, memory // size))
