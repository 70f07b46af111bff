"""What a local refiner provides."""

from typing import NamedTuple, Protocol, Self, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.linear import largest, positive_or
from jcopt.status import Status
from jcopt.xla.arrays import PyTree

RUNNING = np.int32(-1)
FIRST_REACH = 0.4
BOUND_REACH = 1e-3  # within this share of its scale, a bound starts to balance a variable's slope
ROUNDING_MARGIN = 16  # rounding errors of a constraint's terms by which a step aims inside it
STEP_MARGIN = 500  # and rounding errors of a step of one unit
NOISE_MARGIN = 2  # and standard deviations of its noise
NEAR_BOUND, APPROACH = 0.01, 0.9  # a step from further away than this goes only this share of the way to a bound


class Progress(NamedTuple):
    """The part of a refiner's state that others read."""

    point: Points
    status: Array  # RUNNING, or a Status
    iterations: Array
    multipliers: Array
    kkt_residual: Array
    predicted_reduction: Array  # of the last iteration, in units of f; 0 if it was stuck, and inf where it cannot tell


class RefinerState(Protocol):
    @property
    def progress(self) -> Progress: ...


class Refiner(Protocol):
    """`begin` starts from an evaluated point, and `improve` is one iteration.

    `reach` is a guess at the distance to the optimum, as a share of the box.
    """

    def begin(self, task: Task, point: Points, reach: Array | float = FIRST_REACH) -> RefinerState: ...

    def improve(self, task: Task, state: PyTree, ledger: Ledger) -> tuple[RefinerState, Ledger]: ...


@runtime_checkable
class TakesSlopes(Protocol):
    """A refiner that uses derivatives."""

    derivatives: str  # "auto" or "finite"
    differentiated_outputs: int | None  # None for every function


@runtime_checkable
class TakesMultipliers(RefinerState, Protocol):
    """A state that gains from a guess at them."""

    def with_multipliers(self, multipliers: Array) -> Self: ...


def first_progress(point: Points) -> Progress:
    status = jnp.where(jnp.isfinite(point.f), RUNNING, np.int32(Status.NO_FINITE_VALUE))
    multipliers = jnp.zeros(len(point.values) - 1, point.f.dtype)
    unknown = jnp.full((), jnp.inf, point.f.dtype)
    return Progress(
        point=point,
        status=status,
        iterations=jnp.int32(0),
        multipliers=multipliers,
        kkt_residual=unknown,
        predicted_reduction=unknown,
    )


def first_status(*cases: tuple[Array, Status]) -> Array:
    """The status of the first case that holds, or RUNNING."""
    status = jnp.asarray(RUNNING)
    for condition, code in reversed(cases):
        status = jnp.where(condition, np.int32(code), status)
    return status


def inner_limits(task: Task, margins: Array) -> tuple[Array, Array]:
    """The constraints' tolerances, drawn in by `margins` so that rounding cannot push a solution outside."""
    margins = jnp.minimum(margins, (task.ceiling - task.floor) / 2)
    return task.floor + margins, task.ceiling - margins


def step_limits(task: Task, errors: Array, lengths: Array, scatter: Array | None) -> tuple[Array, Array]:
    """Where a step aims, given each constraint's rounding error, the length of its gradient, and its noise."""
    margins = ROUNDING_MARGIN * errors + min(STEP_MARGIN * jnp.finfo(errors.dtype).eps, 1e-6) * lengths
    return inner_limits(task, margins if scatter is None else margins + NOISE_MARGIN * scatter[1:])


def short_of_bound(room: Array, share: Array | float = APPROACH) -> Array:
    """Slopes often vanish or blow up on the box's faces, so a step from afar stops short of them."""
    return jnp.where(room > NEAR_BOUND, share * room, room)


def satisfies(task: Task, point: Points) -> Array:
    """Feasibility by the task's tolerances, which may be wider than the problem's."""
    return ((task.floor <= point.values[1:]) & (point.values[1:] <= task.ceiling)).all()


def distance_outside(task: Task, point: Points, lengths: Array) -> Array:
    """To the furthest of the linearised constraints, whose gradients have these `lengths`."""
    return largest(task.violations(point) / positive_or(lengths, jnp.inf))


def unbalanced(task: Task, x: Array, scales: Array, gradient: Array) -> Array:
    """The part of the Lagrangian's `gradient`, in units of `scales`, that no bound takes up."""
    room = jnp.where(gradient > 0, x - task.lower, task.upper - x) / positive_or(scales, 1)
    return gradient * jnp.minimum(room / BOUND_REACH, 1)


def kkt_error(task: Task, point: Points, scales: Array, gradient: Array, multipliers: Array) -> Array:
    """The largest breach of stationarity or complementarity."""
    slack = jnp.where(multipliers > 0, task.ceiling - point.values[1:], point.values[1:] - task.floor)
    complementarity = jnp.where(multipliers == 0, 0, multipliers * slack)
    return jnp.maximum(largest(unbalanced(task, point.x, scales, gradient)), largest(complementarity))
