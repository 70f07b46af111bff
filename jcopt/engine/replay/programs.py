"""The compiled programs that take one run on a black box as far as its replay log allows.

They are called for every batch of points, and each array that crosses costs more than a step's arithmetic. So all
that the host says crosses as one vector, and so does all that it reads. Only the components of f cross apart, since
unpacking would copy a fit's many residuals.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.engine import loop
from jcopt.engine.back_ends.protocol import BackEnd
from jcopt.engine.code_cache import CodeCache
from jcopt.engine.compiled_phases import CompiledPhases
from jcopt.engine.loop import Run
from jcopt.engine.replay.settling import settle, settle_start
from jcopt.engine.run_form import HISTORY, Job, PhasePlan, RunForm, Shared, with_history
from jcopt.modelling.replay_log import ReplayLog, Request, no_request
from jcopt.modelling.tracing.partition import Skeleton
from jcopt.xla.arrays import SharedArray
from jcopt.xla.compiling.kernel import shape_on
from jcopt.xla.compiling.optimisation import Optimisation
from jcopt.xla.words import Words

State = dict[str, Array]  # the run before the step that waits for values, packed


class Message(NamedTuple):
    shared: Shared  # with the replay log, but for its components
    job: Job
    pause: SharedArray  # the clock at which it stops for now


class Reply(NamedTuple):
    account: dict[str, SharedArray]  # packed
    request: Request
    phase: SharedArray  # the one that the run needs next
    ended: SharedArray


def log_of(shared: Shared) -> ReplayLog:
    assert shared.model.replay_log is not None
    return shared.model.replay_log


def with_log(shared: Shared, log: ReplayLog) -> Shared:
    return shared._replace(model=dataclasses.replace(shared.model, replay_log=log))


def with_components(shared: Shared, components: SharedArray | None) -> Shared:
    return with_log(shared, log_of(shared)._replace(components=components))


class ReplayPrograms:
    """`message` and `reply` lay out the two vectors. A run begins in the phase `start`, from the state `idle`."""

    def __init__(self, algorithm: Skeleton, shared: Shared, job: Job, back_end: BackEnd) -> None:
        kept, device = CodeCache(algorithm, shared.model.function, (shared, job), back_end), back_end.device
        self.form = form = RunForm(algorithm, shared, job, kept)
        flag, count = np.zeros((), bool), np.zeros((), np.int32)
        self.message = Words(Message(shared=with_components(shared, None), job=job, pause=count))
        self.reply = Words(Reply(account=form.account.shapes, request=form.request, phase=count, ended=flag))
        inputs = self.message.like, log_of(shared).components, form.state_shapes
        arguments = jax.tree.map(functools.partial(shape_on, device), inputs)
        self.start = len(form.phases)
        # It runs once, but its level decides how first points are rounded, and stored runs have to be retraced.
        level = Optimisation.NONE if form.phases[0].optimisation is Optimisation.NONE else Optimisation.LIGHT
        plans = [*form.phases, PhasePlan(optimisation=level, needed_from=0, piece_length=0)]
        self.phases = CompiledPhases(kept, plans, "of a replay", self._play, arguments)
        blank = {name: np.zeros(like.shape, like.dtype) for name, like in form.state_shapes.items()}
        self.idle: State = jax.device_put(blank, device)

    def _play(self, number: int, words: Array, components: SharedArray | None, packed: State) -> tuple[Array, State]:
        form = self.form
        shared, job, pause = self.message.unpack(words)
        shared = with_components(shared, components)
        packing = form.state_packing(shared, job)
        if number == self.start:
            settled, latest = settle_start(form.start(shared, job))
        else:
            go_on = form.skeleton.for_tracing(self._go_on)
            settled, latest = go_on(number, shared, job, packing.unpack(packed), packed.get(HISTORY), pause)
        account = form.report(shared, job, Run(settled.state, latest))
        reply = Reply(
            account=form.account.pack(account),
            request=latest.request,
            phase=account.phase,
            ended=(latest.remaining <= 0) & ~latest.waits,
        )
        return self.reply.pack(reply), with_history(packing.pack(settled), latest.history)

    def _go_on(
        self, number: int, shared: Shared, job: Job, run: Run, history: Array | None, pause: Array
    ) -> tuple[Run, Ledger]:
        algorithm, task = self.form.setting(shared, job)

        def is_needed(run: Run) -> Array:
            return loop.needed_phase(algorithm, task, run) == number

        phase, request = loop.phases(algorithm, task)[number], no_request(log_of(shared), task.lower)
        run = Run(run.state, loop.with_best_known(task, run.ledger))
        return settle(phase, is_needed, run, run.ledger._replace(request=request, history=history), pause)
