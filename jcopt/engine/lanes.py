"""A segment of work: a fixed number of lanes, each holding one run, advanced until it ends or pauses.

Lanes that run one after another also have a backlog: further rows with a job and an account, but no state. A lane
whose run has ended takes the next of those, so that hundreds of short runs need only one call of compiled code.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.engine import loop
from jcopt.engine.loop import Run
from jcopt.engine.run_form import HISTORY, Account, Job, RunForm, Shared, Vectors, with_history
from jcopt.xla import loops
from jcopt.xla.arrays import SharedArray
from jcopt.xla.control import put, take, when_any
from jcopt.xla.execution import Execution

COUNTERS = "int32"


class Packed(NamedTuple):
    """A run, as it crosses into and out of compiled code."""

    state: Vectors
    account: Vectors  # an `Account`


class Counts(NamedTuple):
    """How far the run of each row has come."""

    evaluations: np.ndarray
    ended: np.ndarray
    running: np.ndarray  # neither ended nor at its pause
    phase: np.ndarray


class Segment(NamedTuple):
    runs: Packed
    jobs: Job
    fresh: SharedArray  # lanes whose run starts in this segment
    pause: SharedArray  # the clock at which each lane stops for now; 0 for an empty one


class Lanes:
    """The functions of a segment, in the form that its `execution` takes."""

    def __init__(self, form: RunForm, execution: Execution) -> None:
        self._form = form
        self.in_turn, self.in_teams = execution is Execution.IN_TURN, execution is Execution.TEAMS
        self.shapes = Packed(form.state_shapes, form.account.shapes)

    @functools.cached_property
    def _columns(self) -> Account:
        places = {name: np.arange(like.size)[None] for name, like in self._form.account.shapes.items()}
        return jax.tree.map(lambda place: place[0].tolist(), self._form.account.views(places))

    def counts(self, table: np.ndarray, pause: np.ndarray) -> Counts:
        """From the `COUNTERS` of packed accounts."""
        columns = self._columns
        evaluations = table[:, columns.ledger.evaluations]
        limit = table[:, columns.ledger.limit]
        return Counts(
            evaluations=evaluations,
            ended=evaluations >= limit,
            running=(evaluations < np.minimum(limit, pause)) & (pause > 0),
            phase=table[:, columns.phase],
        )

    def advance(self, phase: int, width: int, shared: Shared, segment: Segment) -> tuple[Packed, Array | None]:
        """The runs after one phase of the algorithm. The first phase also starts runs, and works off the backlog.

        It then gives, for each row, the row from which its run has come. For teams, the segment is one lane.
        """
        advance_lane = functools.partial(self._advance_lane, phase, shared)
        if self.in_teams:
            return advance_lane(segment), None
        if not self.in_turn:
            return jax.vmap(advance_lane)(segment), None
        lanes = _count_to_last(segment.pause[:width] > 0)
        if phase == 0 and len(segment.pause) > width:
            return self._work_off_backlog(advance_lane, lanes, width, segment)

        def one_lane(i: Array, runs: Packed) -> Packed:
            return put(runs, i, advance_lane(take(segment._replace(runs=runs), i)))

        return loops.fori_loop(jnp.int32(0), lanes, one_lane, segment.runs), None

    def _work_off_backlog(
        self, advance_lane: Callable[[Segment], Packed], lanes: Array, width: int, segment: Segment
    ) -> tuple[Packed, Array]:
        end = _count_to_last(segment.fresh)

        def one_run(carry: tuple[Array, Array, Packed, Array]) -> tuple[Array, Array, Packed, Array]:
            lane, following, runs, order = carry
            row = take(order, lane)
            run = advance_lane(Segment(take(runs, lane), *take(segment[1:], row)))
            yields = (self._form.account.unpack(run.account).ledger.remaining <= 0) & (following < end)
            place = jnp.where(yields, following, lane)  # an ended run changes rows with the next
            runs = Packed(put(runs.state, lane, run.state), put(runs.account, place, run.account))
            order = put(put(order, lane, following), place, row)
            return lane + ~yields, following + yields, runs, order

        start = jnp.int32(0), jnp.int32(width), segment.runs, jnp.arange(len(segment.pause), dtype=np.int32)
        return loops.while_loop(lambda carry: carry[0] < lanes, one_run, start)[2:]

    def _advance_lane(self, number: int, shared: Shared, lane: Segment) -> Packed:
        """Goes on until the run ends, leaves the phase or pauses. Where it pauses has no effect on its course."""
        form, job = self._form, lane.jobs
        state, ledger = self._started(shared, lane) if number == 0 else self._unpacked(shared, job, lane.runs)
        ledger = ledger._replace(pause=lane.pause)

        @form.skeleton.for_tracing
        def advanced() -> Run:
            return Run(*loop.phases(*form.setting(shared, job))[number].loop(state, ledger))

        return self._packed(shared, job, advanced())

    def _started(self, shared: Shared, lane: Segment) -> Run:
        """XLA compiles a branch soonest if few arrays leave it. A team would have to put those together in memory."""
        job, start = lane.jobs, functools.partial(self._form.start, shared, lane.jobs)
        if self.in_teams:
            return lax.cond(lane.fresh, start, lambda: self._unpacked(shared, job, lane.runs))
        return self._unpacked(
            shared, job, when_any(lane.fresh, lambda _: self._packed(shared, job, start()), lane.runs)
        )

    def _unpacked(self, shared: Shared, job: Job, packed: Packed) -> Run:
        ledger = self._form.account.unpack(packed.account).ledger._replace(history=packed.state.get(HISTORY))
        return Run(self._form.state_packing(shared, job).unpack(packed.state), ledger)

    def _packed(self, shared: Shared, job: Job, run: Run) -> Packed:
        form = self._form
        state = with_history(form.state_packing(shared, job).pack(run.state), run.ledger.history)
        return Packed(state, form.account.pack(form.report(shared, job, run)))


def _count_to_last(flags: Array) -> Array:
    return jnp.where(flags, jnp.arange(1, len(flags) + 1, dtype=np.int32), 0).max()
