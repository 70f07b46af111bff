"""The compiled stages of `minimize`. Their limits are traced, so that other options need no other code."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.algorithms.cma import strategy
from jcopt.algorithms.cma.parameters import default_size
from jcopt.core.algorithm import Verdict
from jcopt.core.budget import Ledger, stop
from jcopt.core.task import Task
from jcopt.local.linear import largest, positive_or
from jcopt.local.projected_gradient.limited_memory import LimitedMemory
from jcopt.local.projected_gradient.solver import State as GradientState
from jcopt.local.refinement import Refinement, State
from jcopt.local.refiner import RUNNING, Progress, first_status
from jcopt.local.sqp.solver import State as SQPState
from jcopt.primitives.configuration import configuration
from jcopt.status import Status
from jcopt.xla.control import select

NEAR_RESIDUAL, NEAR_GAIN = 1e-3, 1e-6  # about where SciPy's methods stop by default
SMALL_RESIDUAL, LAST_GAIN = 1e-4, 0.1  # the latter is a share of the tolerance
FIRST_DEVIATION, NEAR_DEVIATION = 0.1, 1e-5  # of the scales


class Descending(NamedTuple):
    refinement: State
    near: Array  # whether it would count as converged if it were cut short
    report: dict[str, Array]  # of the last iteration that could pay for its derivatives


@configuration
class Descent(Refinement):
    """A refinement in the units of `scales`. It ends early if its residual and its gains are below `enough`.

    If it `judges_by_f`, the residual need only be small: forward differences may never take it as low as the gains.
    """

    scales: np.ndarray | None = dataclasses.field(default=None, repr=False)  # every call would format them
    most_iterations: float = 0.0
    enough: float = 0.0
    judges_by_f: np.ndarray | bool = False

    trails = False  # a callback is shown the iterate, and calls are what SciPy's users count

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[Descending, Ledger]:  # type: ignore[override]
        inner, ledger = super().init(task.adjusted(extent=self.scales), key, ledger)
        return Descending(inner, jnp.array(False), self._report(inner)), ledger

    def step(self, task: Task, key: Array, state: Descending, ledger: Ledger) -> tuple[Descending, Ledger]:  # type: ignore[override]
        inner, ledger = super().step(task.adjusted(extent=self.scales), key, state.refinement, ledger)
        progress, paid = inner.local.progress, inner.status != Status.BUDGET
        residual, size = progress.kkt_residual, _size(progress, inner.first_f)
        gains_little = progress.predicted_reduction <= jnp.maximum(NEAR_GAIN, self.enough) * size
        near = ((residual <= NEAR_RESIDUAL) & (state.near | gains_little)) | (residual <= NEAR_GAIN)
        near &= state.refinement.local.progress.point.f - progress.point.f <= NEAR_RESIDUAL * size
        out_of_iterations = (inner.status == RUNNING) & (inner.iterations >= self.most_iterations)
        inner = inner._replace(status=jnp.where(out_of_iterations, np.int32(Status.ITERATIONS), inner.status))
        following = Descending(
            refinement=inner,
            near=jnp.where(paid & jnp.isfinite(residual), near, state.near) & ~inner.misled,
            report=select(paid & (inner.restarts == state.refinement.restarts), self._report(inner), state.report),
        )
        return following, stop(ledger, inner.status != RUNNING)

    def status_of(self, progress: Progress, first_f: Array) -> Array:
        gain = progress.predicted_reduction / _size(progress, first_f)
        suffices = (progress.kkt_residual <= self.enough) & (gain <= NEAR_RESIDUAL * self.enough)
        suffices |= self.judges_by_f & (progress.kkt_residual <= SMALL_RESIDUAL) & (gain <= LAST_GAIN * self.enough)
        suffices &= (gain > 0) & (progress.status == RUNNING) & (progress.point.violation == 0)
        return jnp.where(suffices, np.int32(Status.CONVERGED), progress.status)

    def info(self, state: Descending) -> dict[str, Array]:  # type: ignore[override]
        return super().info(state.refinement) | state.report | {"near": state.near, "ending": state.refinement.status}

    def verdict(self, state: Descending) -> Verdict:  # type: ignore[override]
        return super().verdict(state.refinement)._replace(multipliers=state.report["multipliers"])

    def _report(self, inner: State) -> dict[str, Array]:
        local, progress = inner.local, inner.local.progress
        report = {"x": progress.point.x, "values": progress.point.values, "multipliers": progress.multipliers}
        if isinstance(local, SQPState) and local.estimate:
            gradient, factor = local.estimate  # its square, the inverse Hessian, would cost more than an iteration
            return report | {
                "gradient": gradient / positive_or(local.scales, 1),
                "factor": local.scales[:, None] * factor,
            }
        if isinstance(local, GradientState) and isinstance(self.refiner, LimitedMemory):
            return report | self.refiner.estimates(local)
        return report


def _size(progress: Progress, first_f: Array) -> Array:
    """SciPy's tolerances on f are absolute. Here they also shrink with an f that is small."""
    return positive_or(jnp.minimum(jnp.abs(first_f) + jnp.abs(progress.point.f), 1), 1)


class Contracting(NamedTuple):
    strategy: strategy.Strategy
    iterations: Array
    status: Array


@configuration
class Contraction:
    """One run of CMA-ES around the start, until its deviations are below the share `enough` of the `scales`."""

    scales: np.ndarray
    most_iterations: float
    enough: float

    accepts_infinite_bounds = True

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[Contracting, Ledger]:
        assert task.start is not None
        point, ledger = task.evaluate(ledger, task.start)
        block = strategy.block_size(task, default_size(task.n))
        first = strategy.begin(task, block, point.x, jnp.asarray(self.scales), FIRST_DEVIATION, 1)
        return Contracting(strategy=first, iterations=jnp.int32(0), status=jnp.asarray(RUNNING)), ledger

    def step(self, task: Task, key: Array, state: Contracting, ledger: Ledger) -> tuple[Contracting, Ledger]:
        sample = strategy.ask(task, key, state.strategy)
        points, ledger = task.evaluate(ledger, sample.x, sample.wanted)
        told = strategy.tell(task, state.strategy, sample, points, ledger.best)
        iterations = state.iterations + 1
        status = first_status(
            (ledger.remaining <= 0, Status.BUDGET),
            (told.over | (self._width(told) <= self.enough), Status.CONVERGED),
            (iterations >= self.most_iterations, Status.ITERATIONS),
        )
        return Contracting(strategy=told, iterations=iterations, status=status), stop(ledger, status != RUNNING)

    def info(self, state: Contracting) -> dict[str, Array]:
        near = self._width(state.strategy) <= NEAR_DEVIATION
        return {"ending": state.status, "iterations": state.iterations, "near": near}

    def verdict(self, state: Contracting) -> Verdict:
        return Verdict(status=state.status)

    def _width(self, state: strategy.Strategy) -> Array:
        return largest(state.distribution.deviations / positive_or(jnp.asarray(self.scales), 1))
