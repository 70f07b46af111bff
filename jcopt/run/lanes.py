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
from jcopt.primitives.control import put, take, when
from jcopt.primitives.packing import Packing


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


class Packed(NamedTuple):
    """A run, as it crosses into and out of compiled code."""

    state: dict[str, Any]
    account: dict[str, Any]  # its ledger and its info, which is all that the host reads
    request: Any  # of a black box


class Segment(NamedTuple):
    runs: Packed
    jobs: Job
    fresh: Any  # lanes whose run starts in this segment
    pause: Any  # the clock at which each lane stops for now; 0 for an empty one


class Lanes:
    """The functions of a segment. Lanes run `side_by_side` under `vmap`, or one after another."""

    def __init__(self, algorithm: Skeleton, shared: Shared, job: Job, side_by_side: bool) -> None:
        self._algorithm, self._side_by_side = algorithm, side_by_side
        # Jitted, so that asking for their shapes does not trace them twice.
        self._start = jax.jit(lambda shared, job: loop.start(*self._arguments(shared, job)))
        self._information = jax.jit(lambda shared, run: loop.information(algorithm.fill(shared.hyperparameters), run))
        run = self._start.eval_shape(shared, job)
        self._state = Packing(run.state)
        self.account = Packing((run.ledger._replace(request=None), self._information.eval_shape(shared, run)))
        self.shapes = Packed(self._state.shapes, self.account.shapes, run.ledger.request)

    def advance(self, phase: int, shared: Shared, segment: Segment) -> Packed:
        """The runs after one phase of the algorithm. The first phase also starts runs."""
        advance_lane = functools.partial(self._advance_lane, phase, shared)
        if self._side_by_side:
            return jax.vmap(advance_lane)(segment)

        def one_lane(i: Array, runs: Packed) -> Packed:
            return put(runs, i, advance_lane(take(segment._replace(runs=runs), i)))

        numbers = jnp.arange(1, len(segment.pause) + 1, dtype=np.int32)
        return lax.fori_loop(jnp.int32(0), jnp.where(segment.pause > 0, numbers, 0).max(), one_lane, segment.runs)

    def _advance_lane(self, phase: int, shared: Shared, lane: Segment) -> Packed:
        packed = lane.runs
        if phase == 0:
            packed = when(lane.fresh, lambda _: self._packed(shared, self._start(shared, lane.jobs)), packed)
        ledger = self.account.unpack(packed.account)[0]._replace(request=packed.request)
        run = Run(self._state.unpack(packed.state), ledger)
        return self._packed(shared, loop.advance_phase(*self._arguments(shared, lane.jobs), run, phase, lane.pause))

    def _packed(self, shared: Shared, run: Run) -> Packed:
        account = run.ledger._replace(request=None), self._information(shared, run)
        return Packed(self._state.pack(run.state), self.account.pack(account), run.ledger.request)

    def _arguments(self, shared: Shared, job: Job) -> tuple[Any, Model, Rules, Array, Any]:
        model = shared.model if job.args is None else dataclasses.replace(shared.model, args=job.args)
        return self._algorithm.fill(shared.hyperparameters), model, shared.rules, job.key, job.x0
