"""A segment of work: a fixed number of lanes, each holding one run, advanced until it ends or pauses.

Lanes that run one after another also have a backlog: further rows with a job and an account, but no state. A lane
whose run has ended takes the next of those, so that hundreds of short runs need only one call of compiled code.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.core.budget import Ledger, Rules
from jcopt.core.replay_log import no_request
from jcopt.core.task import Task
from jcopt.engine import loop
from jcopt.engine.code_cache import CodeCache
from jcopt.engine.loop import Run
from jcopt.engine.settling import settle
from jcopt.modelling.freshness import call_afresh
from jcopt.modelling.model import Model
from jcopt.modelling.partition import Skeleton
from jcopt.xla.arrays import total_bytes
from jcopt.xla.control import put, take, when_any
from jcopt.xla.packing import Like, Packing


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
    account: dict[str, Any]  # an `Account`
    request: Any  # of a black box


class Account(NamedTuple):
    """All that the host reads of a run."""

    ledger: Ledger
    info: dict[str, Any]
    phase: Any  # the one that it needs next


class Counts(NamedTuple):
    """How far the run of each row has come."""

    evaluations: np.ndarray
    clock: np.ndarray
    ended: np.ndarray
    running: np.ndarray  # neither ended nor at its pause
    phase: np.ndarray


class Segment(NamedTuple):
    runs: Packed
    jobs: Job
    fresh: Any  # lanes whose run starts in this segment
    pause: Any  # the clock at which each lane stops for now; 0 for an empty one


class PhasePlan(NamedTuple):
    optimise_less: bool
    needed_from: int


class Layout(NamedTuple):
    """What has to be known of an algorithm to run its compiled code, and takes tracing to find out."""

    state: Any  # these three are pytrees of `Like`
    account: Account
    request: Any
    phases: list[PhasePlan]


class Lanes:
    """The functions of a segment. Lanes run `side_by_side` under `vmap`, or one after another."""

    def __init__(self, algorithm: Skeleton, shared: Shared, job: Job, side_by_side: bool, kept: CodeCache) -> None:
        self._algorithm, self._side_by_side = algorithm, side_by_side
        # Jitted, so that asking for their shapes does not trace them twice.
        self._start = jax.jit(self._first_state)
        self._report = jax.jit(self._account_of)
        layout = kept.value("layout", functools.partial(self._layout, shared, job))
        self._state = Packing(layout.state)
        self.account = Packing(layout.account)
        self.phases = layout.phases
        self.shapes = Packed(self._state.shapes, self.account.shapes, layout.request)
        self.account_bytes = total_bytes(self.account.shapes)

    def _layout(self, shared: Shared, job: Job) -> Layout:
        plans: list[PhasePlan] = []

        def note_phases(shared: Shared, job: Job) -> None:
            algorithm, *arguments = self._arguments(shared, job)
            plans.extend(PhasePlan(p.optimise_less, p.needed_from) for p in loop.phases(algorithm, Task(*arguments)))

        jax.eval_shape(note_phases, shared, job)
        run = self._start.eval_shape(shared, job)
        kept = Run(run.state, run.ledger._replace(request=None)) if shared.model.replayed else run.state
        shapes = kept, self._report.eval_shape(shared, job, run), run.ledger.request
        state, account, request = jax.tree.map(lambda leaf: Like(leaf.shape, leaf.dtype), shapes)
        return Layout(state=state, account=account, request=request, phases=plans)

    @functools.cached_property
    def blank_account(self) -> dict[str, np.ndarray]:
        """A row for a run that has not started."""
        account = {name: np.zeros((1, like.size), like.dtype) for name, like in self.account.shapes.items()}
        ledger = self.account.views(account).ledger
        for points in (ledger.best, ledger.history):
            points.x[:], points.values[:], points.f[:], points.violation[:] = np.nan, np.nan, np.inf, np.inf
        ledger.evaluations_to_target[:] = -1
        return account

    @functools.cached_property
    def _columns(self) -> Account:
        places = {name: np.arange(like.size)[None] for name, like in self.account.shapes.items()}
        return jax.tree.map(lambda place: place[0].tolist(), self.account.views(places))

    def counts(self, accounts: dict[str, np.ndarray], pause: np.ndarray) -> Counts:
        table, columns = accounts["int32"], self._columns
        evaluations = table[:, columns.ledger.evaluations]
        clock = evaluations if columns.ledger.repeats is None else evaluations + table[:, columns.ledger.repeats]
        ended = evaluations >= table[:, columns.ledger.limit]
        return Counts(
            evaluations=evaluations,
            clock=clock,
            ended=ended,
            running=~ended & (clock < pause),
            phase=table[:, columns.phase],
        )

    def advance(self, phase: int, width: int, shared: Shared, segment: Segment) -> tuple[Packed, Array | None]:
        """The runs after one phase of the algorithm. The first phase also starts runs, and works off the backlog.

        It then gives, for each row, the row from which its run has come.
        """
        if shared.model.replayed:
            lane = self._replay_lane(phase, shared, jax.tree.map(lambda leaf: leaf[0], segment))
            return jax.tree.map(lambda leaf: leaf[None], lane), None
        advance_lane = functools.partial(self._advance_lane, phase, shared)
        if self._side_by_side:
            return jax.vmap(advance_lane)(segment), None
        lanes = _count_to_last(segment.pause[:width] > 0)
        if phase == 0 and len(segment.pause) > width:
            return self._work_off_backlog(advance_lane, lanes, width, segment)

        def one_lane(i: Array, runs: Packed) -> Packed:
            return put(runs, i, advance_lane(take(segment._replace(runs=runs), i)))

        return lax.fori_loop(jnp.int32(0), lanes, one_lane, segment.runs), None

    def _work_off_backlog(
        self, advance_lane: Callable[[Segment], Packed], lanes: Array, width: int, segment: Segment
    ) -> tuple[Packed, Array]:
        end = _count_to_last(segment.fresh)

        def one_run(carry: tuple[Array, Array, Packed, Array]) -> tuple[Array, Array, Packed, Array]:
            lane, following, runs, order = carry
            row = take(order, lane)
            run = advance_lane(Segment(take(runs, lane), *take(segment[1:], row)))
            yields = (self.account.unpack(run.account).ledger.remaining <= 0) & (following < end)
            place = jnp.where(yields, following, lane)  # an ended run changes rows with the next
            runs = Packed(put(runs.state, lane, run.state), put(runs.account, place, run.account), None)
            order = put(put(order, lane, following), place, row)
            return lane + ~yields, following + yields, runs, order

        start = jnp.int32(0), jnp.int32(width), segment.runs, jnp.arange(len(segment.pause), dtype=np.int32)
        return lax.while_loop(lambda carry: carry[0] < lanes, one_run, start)[2:]

    def _advance_lane(self, number: int, shared: Shared, lane: Segment) -> Packed:
        """Goes on until the run ends, leaves the phase or pauses. Where it pauses has no effect on its course."""
        packed, job = lane.runs, lane.jobs
        if number == 0:
            packed = when_any(lane.fresh, lambda _: self._packed(shared, job, self._start(shared, job)), packed)
        ledger = self.account.unpack(packed.account).ledger._replace(pause=lane.pause)
        algorithm, *arguments = self._arguments(shared, job)
        phase = loop.phases(algorithm, Task(*arguments))[number]
        state = self._state.unpack(packed.state)
        return self._packed(shared, job, call_afresh(self._algorithm.digest, lambda: Run(*phase.loop(state, ledger))))

    def _replay_lane(self, number: int, shared: Shared, lane: Segment) -> Packed:
        """The same for a black box. Its state holds the run before the step that waits for values."""
        algorithm, *arguments = self._arguments(shared, lane.jobs)
        task = Task(*arguments)

        def started(_: Any) -> tuple[dict[str, Array], Any]:
            state, ledger = self._start(shared, lane.jobs)
            return self._state.pack(Run(state, ledger._replace(request=None))), ledger.request

        packed, request = lane.runs.state, no_request(shared.model.args[0], task.lower)
        if number == 0:
            packed, request = when_any(lane.fresh, started, (packed, request))
        state, ledger = self._state.unpack(packed)
        run = Run(state, loop.with_best_known(task, ledger)._replace(request=request))

        def is_needed(run: Run) -> Array:
            return loop.needed_phase(algorithm, task, run) == number

        phase = loop.phases(algorithm, task)[number]
        settled, latest = call_afresh(self._algorithm.digest, lambda: settle(phase, is_needed, run, lane.pause))
        account = self._report(shared, lane.jobs, Run(settled.state, latest))
        return Packed(self._state.pack(settled), self.account.pack(account), latest.request)

    def _first_state(self, shared: Shared, job: Job) -> Run:
        return call_afresh(self._algorithm.digest, lambda: loop.start(*self._arguments(shared, job)))

    def _packed(self, shared: Shared, job: Job, run: Run) -> Packed:
        return Packed(
            self._state.pack(run.state), self.account.pack(self._report(shared, job, run)), run.ledger.request
        )

    def _account_of(self, shared: Shared, job: Job, run: Run) -> Account:
        algorithm, *arguments = self._arguments(shared, job)
        return Account(
            ledger=run.ledger._replace(request=None),
            info=loop.information(algorithm, run),
            phase=loop.needed_phase(algorithm, Task(*arguments), run),
        )

    def _arguments(self, shared: Shared, job: Job) -> tuple[Any, ...]:
        """The algorithm, and then the arguments of a `Task`."""
        model = shared.model if job.args is None else dataclasses.replace(shared.model, args=job.args)
        return self._algorithm.fill(shared.hyperparameters), model, shared.rules, job.key, job.x0


def _count_to_last(flags: Array) -> Array:
    return jnp.where(flags, jnp.arange(1, len(flags) + 1, dtype=np.int32), 0).max()
