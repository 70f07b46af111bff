"""How the runs of one algorithm on one kind of problem start, report, and cross into and out of compiled code."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jcopt.core.algorithm import Algorithm
from jcopt.core.budget import NEVER, Ledger, Rules
from jcopt.core.points import row_length
from jcopt.core.task import Task
from jcopt.engine import loop
from jcopt.engine.code_cache import CodeCache
from jcopt.engine.loop import Run
from jcopt.modelling.model import Model
from jcopt.modelling.tracing.partition import Skeleton
from jcopt.primitives.options import with_options
from jcopt.xla.arrays import PyTree, SharedArray, total_bytes
from jcopt.xla.compiling.optimisation import Optimisation
from jcopt.xla.execution import traced_for
from jcopt.xla.packing import Like, Packing

HISTORY = "history"  # the entry of a packed state that holds it, so that a call without one never moves its rows
SHARED_HISTORY, LONGEST_SHARED_ROW = 100, 256
Vectors = dict[str, SharedArray]  # a packed pytree, with one vector for each dtype


class Job(NamedTuple):
    """What differs between runs."""

    key: SharedArray
    x0: SharedArray  # or None
    args: PyTree  # in a sweep with small rows
    options: dict[str, SharedArray] | None = None  # of the algorithm, in a grid of settings


class Shared(NamedTuple):
    """What all runs have in common."""

    hyperparameters: tuple[PyTree, ...]
    model: Model
    rules: Rules


def with_room_for_history(shared: Shared) -> Shared:
    """With counts added that no run reaches, so that calls with a short history or none share their code."""
    rules, model = shared.rules, shared.model
    spare = SHARED_HISTORY - len(rules.history_counts)
    if spare < 0 or len(model.box.lower) + len(model.floor) > LONGEST_SHARED_ROW:
        return shared
    return shared._replace(rules=rules._replace(history_counts=np.append(rules.history_counts, np.full(spare, NEVER))))


def _history_like(shared: Shared) -> jax.ShapeDtypeStruct | None:
    lower, rows = shared.model.box.lower, len(shared.rules.history_counts)
    shape = rows, row_length(len(lower), 1 + len(shared.model.floor))
    return jax.ShapeDtypeStruct(shape, lower.dtype) if rows else None


class Account(NamedTuple):
    """All that the host reads of a run, but for its history."""

    ledger: Ledger
    report: loop.Report
    phase: SharedArray  # the one that it needs next


class PhasePlan(NamedTuple):
    """A `Phase` without its loop."""

    optimisation: Optimisation
    needed_from: int
    piece_length: int


class Layout(NamedTuple):
    """What has to be known of an algorithm to run its compiled code, and takes tracing to find out."""

    state: dict[str, Like]  # packed, so that reading it imports none of the algorithm's code
    account: Account  # these two are pytrees of `Like`
    request: PyTree
    phases: list[PhasePlan]


def bare(ledger: Ledger) -> Ledger:
    """Without what crosses apart from it."""
    return ledger._replace(history=None, request=None)


def with_history(packed: Vectors, history: SharedArray | None) -> Vectors:
    return packed if history is None else packed | {HISTORY: history}


class RunForm:
    """A run keeps a packed state, and reports a packed `account`. On a black box it keeps its ledger too."""

    def __init__(self, algorithm: Skeleton, shared: Shared, job: Job, kept: CodeCache) -> None:
        self.skeleton = algorithm
        # Jitted, so that asking for their shapes does not trace them twice.
        self._start = jax.jit(algorithm.for_tracing(self._first_state))
        self.report = jax.jit(algorithm.for_tracing(self._account_of))
        layout = kept.value("layout", traced_for(kept.back_end.execution, functools.partial(self._layout, shared, job)))
        self.state_shapes = {name: jax.ShapeDtypeStruct(like.shape, like.dtype) for name, like in layout.state.items()}
        self.account = Packing(layout.account)
        self.request, self.phases = layout.request, layout.phases
        self.account_bytes = total_bytes(self.account.shapes)

    def start(self, shared: Shared, job: Job, history: SharedArray | None = None) -> Run:
        """With the `history` of an earlier run to write over, it spares filling a blank one."""
        if history is None and (like := _history_like(shared)) is not None:
            history = jnp.zeros(like.shape, like.dtype)
        return self._start(shared, job, history)

    def setting(self, shared: Shared, job: Job) -> tuple[Algorithm, Task]:
        algorithm, *arguments = self._arguments(shared, job)
        return algorithm, Task(*arguments)

    def state_packing(self, shared: Shared, job: Job) -> Packing:
        state, ledger = self._start.eval_shape(shared, job, _history_like(shared))
        return Packing(state if shared.model.replay_log is None else Run(state, bare(ledger)))

    @functools.cached_property
    def blank_account(self) -> dict[str, np.ndarray]:
        """A row for a run that has not started."""
        account = {name: np.zeros((1, like.size), like.dtype) for name, like in self.account.shapes.items()}
        ledger = self.account.views(account).ledger
        best = ledger.best
        best.x[:], best.values[:], best.f[:], best.violation[:] = np.nan, np.nan, np.inf, np.inf
        ledger.evaluations_to_target[:] = -1
        return account

    def _layout(self, shared: Shared, job: Job) -> Layout:
        plans: list[PhasePlan] = []

        def note_phases(shared: Shared, job: Job) -> None:
            plans.extend(PhasePlan(*phase[1:]) for phase in loop.phases(*self.setting(shared, job)))

        jax.eval_shape(self.skeleton.for_tracing(note_phases), shared, job)
        run = self._start.eval_shape(shared, job, _history_like(shared))
        kept = with_history(self.state_packing(shared, job).shapes, run.ledger.history)
        shapes = kept, self.report.eval_shape(shared, job, run), run.ledger.request
        state, account, request = jax.tree.map(lambda leaf: Like(leaf.shape, leaf.dtype), shapes)
        return Layout(state=state, account=account, request=request, phases=plans)

    def _first_state(self, shared: Shared, job: Job, history: SharedArray | None) -> Run:
        algorithm, model, rules, key, x0 = self._arguments(shared, job)
        return loop.start(algorithm, model, rules, key, x0, history)

    def _account_of(self, shared: Shared, job: Job, run: Run) -> Account:
        algorithm, task = self.setting(shared, job)
        return Account(
            ledger=bare(run.ledger),
            report=loop.report(algorithm, run),
            phase=loop.needed_phase(algorithm, task, run),
        )

    def _arguments(self, shared: Shared, job: Job) -> tuple[Any, ...]:
        """The algorithm, and then the arguments of a `Task`."""
        model = shared.model if job.args is None else dataclasses.replace(shared.model, args=job.args)
        algorithm = with_options(self.skeleton.fill(shared.hyperparameters), job.options or {})
        return algorithm, model, shared.rules, job.key, job.x0
