"""One refinement as a whole run, so that `refine` and `minimize` can drive a refiner like any algorithm."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.algorithm import Verdict
from jcopt.core.budget import Ledger, stop
from jcopt.core.feasibility import better
from jcopt.core.task import Task
from jcopt.local.choice import suited_to
from jcopt.local.derivatives import extent_of, is_automatic, variable_scales
from jcopt.local.features import Features, measure_features
from jcopt.local.least_squares.solver import GaussNewton
from jcopt.local.linear import largest, positive_or
from jcopt.local.marquardt.solver import Marquardt
from jcopt.local.refiner import RUNNING, Progress, Refiner, RefinerState
from jcopt.local.sqp.quadratic import is_quadratic, solve_quadratic
from jcopt.local.sqp.solver import SQP
from jcopt.local.stepping_inside import improve_and_step_inside
from jcopt.modelling.model import Function
from jcopt.primitives import random
from jcopt.primitives.configuration import configuration
from jcopt.status import Status
from jcopt.xla import loops
from jcopt.xla.control import when_any

MOST_RESTARTS = 3
MOST_MISMATCH = 1000  # between the scales that a refiner had and those that the functions show
MOST_MEASURED_VARIABLES = 200  # of a problem with derivatives, which cost far less than a move along each axis
RESCUE_TRIES, FIRST_RESCUE_RADIUS = 64, 1e-6


class State(NamedTuple):
    local: RefinerState
    restarts: Array
    iterations: Array
    status: Array
    first_f: Array
    shrinkage: Array  # of each variable's scale, to follow the functions
    misled: Array  # whether the last iteration showed that the refiner's scales could not be trusted


@configuration
class Refinement:
    refiner: Refiner

    trails = True  # whether a feasible point is kept close behind the iterate, in case the run is stopped

    def refiner_for(self, function: Function, n: int, stepped: bool) -> Refiner:
        return suited_to(self.refiner, function, n)

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[State, Ledger]:
        """Evaluates the start, and where the functions are undefined there, random points further and further away."""

        def attempt(ledger: Ledger) -> Ledger:
            x, draws = ledger.best.x, random.uniform(task.key(ledger), (task.n,))
            radius = jnp.minimum(FIRST_RESCUE_RADIUS * 2.0**ledger.clock, 1).astype(x.dtype)
            nearby = x + radius * variable_scales(task, x) * (2 * draws - 1)
            anywhere = task.lower + draws * (task.upper - task.lower)
            return task.evaluate(ledger, jnp.where(ledger.clock == 0, anywhere, nearby))[1]

        def lost(ledger: Ledger) -> Array:
            return (
                (~jnp.isfinite(ledger.best.f) | (ledger.clock == 0))
                & (ledger.clock < RESCUE_TRIES)
                & (ledger.remaining > 0)
            )

        ledger, zero = loops.while_loop(lost, attempt, ledger), jnp.int32(0)
        refiner, first_f = suited_to(self.refiner, task.function, task.n), ledger.best.f
        if type(refiner) is SQP and is_quadratic(task, refiner.derivatives):
            progress, ledger = solve_quadratic(task, ledger)
            local: RefinerState = refiner.begin(task, progress.point)._replace(progress=progress)
        else:
            local = refiner.begin(task, ledger.best)
        state = State(
            local=local,
            restarts=zero,
            iterations=local.progress.iterations,
            status=local.progress.status,
            first_f=first_f,
            shrinkage=jnp.ones_like(ledger.best.x),
            misled=zero > 0,
        )
        return state, stop(ledger, state.status != RUNNING)

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        """One iteration. The last is checked, and the refiner begins again if its point or its scales were wrong."""
        refiner = suited_to(self.refiner, task.function, task.n)
        scaled = _shrunk(task, state.shrinkage, state.local.progress.point.x)
        local, ledger = improve_and_step_inside(refiner, scaled, state.local, ledger, self.trails)
        point, status = local.progress.point, self.status_of(local.progress, state.first_f)
        settled = (status == Status.CONVERGED) | (status == Status.STALLED)

        scales = variable_scales(task, point.x)
        features = Features(scales=scales, doubtful=jnp.array(False))
        if _may_be_misled(refiner, task):
            size = positive_or(jnp.abs(point.f) + jnp.minimum(jnp.abs(state.first_f), 1), 1)
            wanted = settled & (point.violation == 0)
            features, ledger = measure_features(task, ledger, point, local.progress.multipliers, scales, size, wanted)
        shrinkage = jnp.where(features.scales < scales / 2, features.scales / scales, 1)
        too_coarse = (shrinkage * MOST_MISMATCH < state.shrinkage).any()

        # The run returns its best point, so a status has to be true of that point and not just of the last iterate.
        distance = largest((ledger.best.x - point.x) / positive_or(features.scales, 1))
        elsewhere = better(ledger.best, point) & (distance > jnp.finfo(distance.dtype).eps ** 0.33)
        again = settled & (elsewhere | too_coarse) & (ledger.best.violation == 0) & (state.restarts < MOST_RESTARTS)
        misled = too_coarse | features.doubtful
        status = jnp.where(settled & (elsewhere | misled), np.int32(Status.STALLED), status)
        status = jnp.where(again, RUNNING, status)
        shrinkage = jnp.where(again, shrinkage, state.shrinkage)
        local = when_any(again, lambda _: refiner.begin(_shrunk(task, shrinkage, ledger.best.x), ledger.best), local)
        following = State(
            local=local,
            restarts=state.restarts + again,
            iterations=state.iterations + 1,
            status=status,
            first_f=state.first_f,
            shrinkage=shrinkage,
            misled=misled,
        )
        return following, stop(ledger, status != RUNNING)

    def status_of(self, progress: Progress, first_f: Array) -> Array:
        """The refiner's own, unless a subclass is content with less."""
        return progress.status

    def info(self, state: State) -> dict[str, Array]:
        return {"iterations": state.iterations}

    def verdict(self, state: State) -> Verdict:
        progress = state.local.progress
        return Verdict(status=state.status, multipliers=progress.multipliers, kkt_residual=progress.kkt_residual)


def _may_be_misled(refiner: Refiner, task: Task) -> bool:
    """By its scales. Gauss-Newton finds its own in an exact Jacobian, and under noise there is nothing to measure."""
    if isinstance(refiner, GaussNewton | Marquardt):
        return not is_automatic(task, refiner.derivatives)
    return not task.traits.noisy and task.n <= MOST_MEASURED_VARIABLES


def _shrunk(task: Task, shrinkage: Array, x: Array) -> Task:
    return task.adjusted(extent=jnp.where(shrinkage < 1, shrinkage * variable_scales(task, x), extent_of(task)))
