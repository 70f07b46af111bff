"""Algorithms for batches of fits. Each run's `info` holds what its kernel found of the errors."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.algorithm import Verdict
from jcopt.core.budget import Ledger, stop
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.marquardt import solver
from jcopt.local.marquardt.solver import Marquardt
from jcopt.local.marquardt.spread import Spread, measure
from jcopt.local.refiner import RUNNING
from jcopt.primitives.configuration import configuration
from jcopt.status import Status
from jcopt.xla import loops
from jcopt.xla.control import when_any, zeros_like_result


class State(NamedTuple):
    local: solver.State
    spread: Spread | None


@configuration
class QuickFit:
    """One descent from the start. It ends as `STALLED` wherever the trust-region method might do better."""

    with_errors: bool = True

    accepts_infinite_bounds = True

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[State, Ledger]:
        assert task.start is not None
        zero = jnp.zeros_like(ledger.best.f)
        unvisited = Points(x=task.snap(task.start), f=zero, violation=zero, values=zero[None])
        spread = zeros_like_result(lambda: measure(task, ledger, unvisited.x)[0].spread) if self.with_errors else None
        return State(Marquardt().begin(task, unvisited), spread), ledger

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        local, ledger = loops.while_loop(
            lambda carry: (carry[0].progress.status == RUNNING) & carry[1].running,
            lambda carry: Marquardt().improve(task, *carry),
            (state.local, ledger),
        )
        spread, ended = state.spread, local.progress.status != RUNNING

        def measured(carry: tuple[Spread | None, Ledger]) -> tuple[Spread | None, Ledger]:
            measurement, ledger = measure(task, carry[1], local.progress.point.x)
            return measurement.spread, ledger

        if self.with_errors:
            spread, ledger = when_any(ended, measured, (spread, ledger))
        return State(local, spread), stop(ledger, ended)

    def info(self, state: State) -> dict[str, Array]:
        return {} if state.spread is None else state.spread._asdict()

    def verdict(self, state: State) -> Verdict:
        status = state.local.progress.status
        doubtful = (status == Status.CONVERGED) & solver.is_singular(state.local)
        return Verdict(jnp.where(doubtful, np.int32(Status.STALLED), status))


@configuration
class ErrorsAtStart:
    """No search: the spread about the start, and the residuals there."""

    accepts_infinite_bounds = True

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[dict[str, Array], Ledger]:
        assert task.start is not None
        point, ledger = task.evaluate(ledger, task.start)
        (spread, residuals, observations), ledger = measure(task, ledger, point.x)
        info = spread._asdict() | {"residuals": residuals, "observations": observations}
        return info, stop(ledger, jnp.array(True))

    def step(self, task: Task, key: Array, state: dict[str, Array], ledger: Ledger) -> tuple[dict[str, Array], Ledger]:
        return state, ledger

    def info(self, state: dict[str, Array]) -> dict[str, Array]:
        return state
