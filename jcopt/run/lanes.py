"""A segment of work: a fixed number of lanes, each holding one run, advanced until it ends or pauses.

Lanes that run one after another also have a backlog: further rows with a job and an account, but no state. A lane
whose run has ended takes the next of those, so that hundreds of short runs need only one call of compiled code.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.core.budget import Ledger, Rules
from jcopt.engine import loop
from jcopt.engine.loop import Run
from jcopt.modelling.model import Model
from jcopt.modelling.partition import Skeleton
from jcopt.xla.arrays import total_bytes
from jcopt.xla.control import put, take, when
from jcopt.xla.packing import Packing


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
        self.account_bytes = total_bytes(self.account.shapes)

    @functools.cached_property
    def blank_account(self) -> dict[str, np.ndarray]:
        """A row for a run that has not started."""
        account = {name: np.zeros((1, like.size), like.dtype) for name, like in self.account.shapes.items()}
        ledger = self.account.views(account)[0]
        for points in (ledger.best, ledger.history):
            points.x[:], points.values[:], points.f[:], points.violation[:] = np.nan, np.nan, np.inf, np.inf
        ledger.evaluations_to_target[:] = -1
        return account

    @functools.cached_property
    def _columns(self) -> Ledger:
        places = {name: np.arange(like.size)[None] for name, like in self.account.shapes.items()}
        return jax.tree.map(lambda place: place[0].tolist(), self.account.views(places)[0]._replace(history=None))

    def advance(self, phase: int, width: int, shared: Shared, segment: Segment) -> tuple[Packed, Array | None]:
        """The runs after one phase of the algorithm. The first phase also starts runs, and works off the backlog.

        It then gives, for each row, the row from which its run has come.
        """
        advance_lane = functools.partial(self._advance_lane, phase, shared)
        if self._side_by_side:
            return jax.vmap(advance_lane)(segment), None
        rows = jnp.arange(len(segment.pause), dtype=np.int32)
        lanes = jnp.where(segment.pause[:width] > 0, rows[:width] + 1, 0).max()
        if phase > 0 or len(rows) == width:

            def one_lane(i: Array, runs: Packed) -> Packed:
                return put(runs, i, advance_lane(take(segment._replace(runs=runs), i)))

            return lax.fori_loop(jnp.int32(0), lanes, one_lane, segment.runs), None
        end = jnp.where(segment.fresh, rows + 1, 0).max()

        def one_run(carry: tuple[Array, Array, Packed, Array]) -> tuple[Array, Array, Packed, Array]:
            lane, following, runs, order = carry
            row = take(order, lane)
            run = advance_lane(Segment(take(runs, lane), *take(segment[1:], row)))
            yields = (self.account.unpack(run.account)[0].remaining <= 0) & (following < end)
            place = jnp.where(yields, following, lane)  # an ended run changes rows with the next
            runs = Packed(put(runs.state, lane, run.state), put(runs.account, place, run.account), None)
            order = put(put(order, lane, following), place, row)
            return lane + ~yields, following + yields, runs, order

        start = jnp.int32(0), jnp.int32(width), segment.runs, rows
        return lax.while_loop(lambda carry: carry[0] < lanes, one_run, start)[2:]

    def counts(self, account: dict[str, np.ndarray], pause: Any) -> Ledger:
        """The ledgers in a stack of accounts, with only the fields that say how far each run has come."""
        table: Any = account["int32"]
        columns, unread = self._columns, table[:0]
        repeats = None if columns.repeats is None else table[:, columns.repeats]
        return Ledger(
            table[:, columns.evaluations], table[:, columns.limit], pause, unread, unread, unread, unread, repeats
        )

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
