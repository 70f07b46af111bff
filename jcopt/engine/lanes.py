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

from jcopt.core.budget import NEVER
from jcopt.engine import loop
from jcopt.engine.loop import Run
from jcopt.engine.run_form import HISTORY, Account, Job, RunForm, Shared, Vectors, with_history
from jcopt.xla import loops
from jcopt.xla.arrays import SharedArray
from jcopt.xla.control import put, select, take, when_any
from jcopt.xla.execution import Execution

COUNTERS = "int32"


class Packed(NamedTuple):
    """A run, as it crosses into and out of compiled code."""

    state: Vectors
    account: Vectors  # an `Account`


class Segment(NamedTuple):
    runs: Packed
    jobs: Job
    fresh: SharedArray  # lanes whose run starts in this segment
    pause: SharedArray  # the clock at which each lane stops for now; 0 for an empty one


class Turn(NamedTuple):
    """Where the work on lanes that run one after another stands."""

    lane: Array
    row: Array  # from which its run comes
    following: Array  # the next row of the backlog
    runs: Packed
    order: Array  # the row from which each row's run has come
    spare: Vectors  # one run's state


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

    def ended(self, counters: np.ndarray) -> np.ndarray:
        """From the `COUNTERS` of packed accounts."""
        ledger = self._columns.ledger
        return counters[:, ledger.evaluations] >= counters[:, ledger.limit]

    def needed_phases(self, counters: np.ndarray, pause: np.ndarray) -> list[int]:
        """Those of the runs that have neither ended nor reached their pause."""
        columns = self._columns
        running = counters[:, columns.ledger.evaluations] < np.minimum(counters[:, columns.ledger.limit], pause)
        if not np.count_nonzero(running := running & (pause > 0)):
            return []
        return np.bincount(counters[running, columns.phase]).nonzero()[0].tolist()

    def advance(self, phase: int, width: int, shared: Shared, segment: Segment) -> tuple[Packed, Array | None]:
        """The runs after one phase of the algorithm. The first phase also starts runs, and works off the backlog.

        It then gives, for each row, the row from which its run has come. For teams, the segment is one lane.
        """
        advance_lane = functools.partial(self._advance_lane, phase, shared)
        if self.in_teams:
            return advance_lane(segment), None
        if not self.in_turn:
            return jax.vmap(advance_lane)(segment), None
        has_backlog = phase == 0 and len(segment.pause) > width
        runs, order = self._in_turn(advance_lane, shared, width, segment, has_backlog)
        return runs, order if has_backlog else None

    def _in_turn(
        self, advance_lane: Callable[[Segment], Packed], shared: Shared, width: int, segment: Segment, has_backlog: bool
    ) -> tuple[Packed, Array]:
        """A run works in one spare state, and gets its lane's only if it has to be kept."""
        lanes, end = _count_to_last(segment.pause[:width] > 0), _count_to_last(segment.fresh) if has_backlog else 0
        keeps_history = (shared.rules.history_counts[:1] < NEVER).any()

        def has_ended(account: Vectors) -> Array:
            return self._form.account.unpack(account).ledger.remaining <= 0

        def one_run(turn: Turn) -> Turn:
            lane, row, following, runs, order, spare = turn
            job, fresh, pause = take(segment[1:], row)
            state = when_any(~fresh, lambda _: take(runs.state, lane), spare)
            before = take(runs.account, lane)
            run = advance_lane(Segment(Packed(state, before), job, fresh, pause))
            account = select(~fresh & has_ended(before), before, run.account)  # the state for its `info` is gone
            ended = has_ended(account)
            states = when_any(~ended | keeps_history, lambda states: put(states, lane, run.state), runs.state)
            yields = ended & (following < end)
            place = jnp.where(yields, following, lane)  # an ended run changes rows with the next
            return Turn(
                lane=lane + ~yields,
                row=jnp.where(yields, following, lane + 1),
                following=following + yields,
                runs=Packed(states, put(runs.account, place, account)),
                order=put(order, place, row),
                spare=run.state,
            )

        order = jnp.arange(len(segment.pause) if has_backlog else width, dtype=np.int32)
        first = Turn(jnp.int32(0), jnp.int32(0), jnp.int32(width), segment.runs, order, take(segment.runs.state, 0))
        last = loops.while_loop(lambda turn: turn.lane < lanes, one_run, first)
        return last.runs, last.order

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

        def afresh(earlier: Packed) -> Packed:
            return self._packed(shared, job, start(earlier.state.get(HISTORY)))

        return self._unpacked(shared, job, when_any(lane.fresh, afresh, lane.runs))

    def _unpacked(self, shared: Shared, job: Job, packed: Packed) -> Run:
        ledger = self._form.account.unpack(packed.account).ledger._replace(history=packed.state.get(HISTORY))
        return Run(self._form.state_packing(shared, job).unpack(packed.state), ledger)

    def _packed(self, shared: Shared, job: Job, run: Run) -> Packed:
        form = self._form
        state = with_history(form.state_packing(shared, job).pack(run.state), run.ledger.history)
        return Packed(state, form.account.pack(form.report(shared, job, run)))


def _count_to_last(flags: Array) -> Array:
    return jnp.where(flags, jnp.arange(1, len(flags) + 1, dtype=np.int32), 0).max()
