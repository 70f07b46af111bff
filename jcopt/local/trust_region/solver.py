"""The trust-region refiner's configuration."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.refiner import FIRST_REACH, RUNNING, first_status
from jcopt.local.roughness import line_from, roughness_of
from jcopt.local.trust_region.iteration import State, first_state, propose, update
from jcopt.local.trust_region.margins import outlook_of
from jcopt.primitives.configuration import check_count, check_range, configuration
from jcopt.primitives.limits import MAX_BUDGET, MAX_MODELLED_CONSTRAINTS, MAX_MODELLED_VARIABLES
from jcopt.status import Status
from jcopt.xla.control import when_any

RADIUS_SHARE = 0.5  # of the distance at which the optimum is guessed to lie


@configuration
class TrustRegion:
    """Steps on quadratic models of f and of each constraint, fitted to evaluated points. It takes no derivatives.

    The models regress where there is noise, and steps go around points that have failed.

    Args:
        max_iterations: each evaluates one point, or one for each worker.
        tolerance: the radius, as a share of each variable's range, below which it has converged.
    """

    max_iterations: int = 20_000
    tolerance: float = 1e-8

    def __post_init__(self) -> None:
        check_count(self, "max_iterations", 1, MAX_BUDGET)
        check_range(self, "tolerance", 0, 1)

    def begin(self, task: Task, point: Points, reach: Array | float = FIRST_REACH) -> State:
        if task.n > MAX_MODELLED_VARIABLES or len(task.floor) > MAX_MODELLED_CONSTRAINTS:
            raise ValueError(
                f"{task.n:,} variables and {len(task.floor):,} constraints are past the trust region's limit of "
                f'{MAX_MODELLED_VARIABLES:,} and {MAX_MODELLED_CONSTRAINTS:,}: use "sqp" or "cma-es"'
            )
        return first_state(task, point, RADIUS_SHARE * reach)

    def improve(self, task: Task, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        if not (task.traits.precise or task.traits.noisy):
            state, ledger = when_any(state.progress.iterations == 0, lambda c: _probed(task, *c), (state, ledger))
        proposal = propose(task, task.key(ledger), state, outlook_of(task, ledger.best, ledger.remaining))
        points, ledger = task.evaluate(ledger, proposal.x)
        state = update(task, state, proposal, points, least_radius(self.tolerance, points.f.dtype))
        progress = state.progress
        limit = first_status(
            (ledger.remaining <= 0, Status.BUDGET), (progress.iterations >= self.max_iterations, Status.ITERATIONS)
        )
        status = jnp.where(progress.status == RUNNING, limit, progress.status)
        return state._replace(progress=progress._replace(status=status)), ledger


def _probed(task: Task, state: State, ledger: Ledger) -> tuple[State, Ledger]:
    """A bound on the noise keeps the models from taking their own errors for it."""
    centre = state.progress.point
    line, ledger = task.evaluate(ledger, line_from(task, centre.x, state.scales))
    return state._replace(most_noise=roughness_of(centre, line).most_noise), ledger


def least_radius(tolerance: Array | float, dtype: np.dtype) -> Array:
    return jnp.maximum(tolerance, jnp.finfo(dtype).eps ** 0.75)
