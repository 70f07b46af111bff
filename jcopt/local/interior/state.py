"""What the interior-point method carries from one iteration to the next."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.interior.curvature import Curvature, no_curvature
from jcopt.local.interior.filter import Filter, empty_filter
from jcopt.local.refiner import FIRST_REACH, Progress, first_progress
from jcopt.local.sparse.structure import Structure

FIRST_BARRIER, LEAST_FIRST_BARRIER = 0.1, 1e-4


class Stage(enum.IntEnum):
    ESTIMATE = 0  # of the multipliers, by least squares; no step is taken
    NEWTON = 1
    RESTORATION = 2  # of feasibility, with f ignored


class Scaling(NamedTuple):
    """The method works on f times `objective`, and on the variables and constraints divided by their `units`."""

    objective: Array
    units: Array


class Restoration(NamedTuple):
    infeasibility: Array  # where it began
    barrier: Array
    damping: Array


class State(NamedTuple):
    progress: Progress
    stage: Array
    scaling: Scaling
    slacks: Array  # what each constraint is to equal; the limits bound these
    multipliers: Array
    bound_multipliers: Array  # the multipliers of the lower and upper bounds, on the variables and then the slacks
    barrier: Array
    opened: Array  # whether equalities may use the width of their tolerance
    shift: Array  # the last that the Hessian needed
    damping: Array  # added to it after steps that were cut short
    curvature: Curvature
    filter: Filter
    restoration: Restoration
    resets: Array
    idle: Array  # iterations in a row that changed nothing beyond rounding


def first_state(structure: Structure, task: Task, point: Points, reach: Array | float) -> State:
    n = task.n
    m = len(task.floor)
    zero = jnp.zeros_like(point.f)
    count = jnp.int32(0)
    span = task.upper - task.lower
    units = jnp.where(span > 0, jnp.minimum(span, jnp.maximum(jnp.abs(point.x), 1)), 1)
    barrier = jnp.clip(zero + FIRST_BARRIER * (reach / FIRST_REACH) ** 2, LEAST_FIRST_BARRIER, FIRST_BARRIER)
    return State(
        progress=first_progress(point),
        stage=jnp.asarray(np.int32(Stage.ESTIMATE)),
        scaling=Scaling(zero + 1, jnp.concatenate([units, jnp.ones(m, zero.dtype)])),
        slacks=jnp.zeros(m, zero.dtype),
        multipliers=jnp.zeros(m, zero.dtype),
        bound_multipliers=jnp.zeros((2, n + m), zero.dtype),
        barrier=barrier,
        opened=count > 0,
        shift=zero,
        damping=zero,
        curvature=no_curvature(structure, point.x),
        filter=empty_filter(zero, m),
        restoration=Restoration(zero, zero, zero),
        resets=count,
        idle=count,
    )
