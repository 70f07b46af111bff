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
from jcopt.local.marquardt.spread import Spread, measure, spread_of
from jcopt.local.refiner import RUNNING
from jcopt.primitives.configuration import configuration
from jcopt.status import Status
from jcopt.xla import loops
from jcopt.xla.control import zeros_like_result


class State(NamedTuple):
    local: solver.State
    spread: Spread | None


@configuration
class QuickFit:
    """One descent from the start. It ends as `STALLED` wherever a QR factorisation might do better, or see more."""

    with_errors: bool = True

    accepts_infinite_bounds = True

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[State, Ledger]:
        assert task.start is not None
        zero = jnp.zeros_like(ledger.best.f)
        unvisited = Points(x=task.snap(task.start), f=zero, violation=zero, values=zero[None])
        local = Marquardt().begin(task, unvisited)
        return State(local, zeros_like_result(lambda: self._state(task, local).spread)), ledger

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        local, ledger = loops.while_loop(
            lambda carry: (carry[0].progress.status == RUNNING) & carry[1].running,
            lambda carry: Marquardt().improve(task, *carry),
            (state.local, ledger),
        )
        return self._state(task, local), stop(ledger, local.progress.status != RUNNING)

    def info(self, state: State) -> dict[str, Array]:
        """The "polished" point takes the last step too, which is too short for f to show whether it gains."""
        local, spread = state.local, {} if state.spread is None else state.spread._asdict()
        is_short = self.verdict(state).status == Status.CONVERGED
        return spread | {"polished": jnp.where(is_short, local.plan.x, local.progress.point.x)}

    def verdict(self, state: State) -> Verdict:
        status = state.local.progress.status
        doubtful = (status == Status.CONVERGED) & solver.is_singular(state.local)
        return Verdict(jnp.where(doubtful, np.int32(Status.STALLED), status))

    def _state(self, task: Task, local: solver.State) -> State:
        return State(local, spread_of(task, local.normal, local.progress.point.x) if self.with_errors else None)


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
