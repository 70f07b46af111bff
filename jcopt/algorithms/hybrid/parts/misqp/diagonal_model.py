"""A separable quadratic model of f and the constraints around a point, from its neighbours on the grid."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.linear import positive_or
from jcopt.xla.barrier import computed_once

ROUGH_STEP = 1e-3  # of a variable's size, where the functions may be noisy


class DiagonalModel(NamedTuple):
    """Each has one row a variable, and one column for f and each constraint."""

    point: Points
    jacobian: Array
    curvatures: Array


def sizes(task: Task, x: Array) -> Array:
    """How far each variable is likely to move."""
    return jnp.minimum(task.upper - task.lower, 10 * jnp.maximum(jnp.abs(x), jnp.maximum(task.steps, 10)))


class Stencil(NamedTuple):
    """Two neighbours along each variable. A binary has only one."""

    centre: Points
    sides: Array  # (2, n): the value that each variable takes in its own neighbours
    wanted: Array  # (2, n)

    @property
    def points(self) -> Array:
        """(2 n, n)."""
        n = len(self.centre.x)
        return jnp.where(np.eye(n, dtype=bool)[None], self.sides[:, None], self.centre.x[None, None]).reshape(-1, n)


def stencil_around(task: Task, centre: Points) -> Stencil:
    x = centre.x
    share = jnp.finfo(x.dtype).eps ** 0.25 if task.traits.precise else ROUGH_STEP
    step = share * sizes(task, x)
    step = jnp.where(task.steps > 0, task.steps * jnp.ceil(step / positive_or(task.steps, 1) / 10), step)
    step = jnp.where(task.upper - x >= x - task.lower, step, -step)
    room_behind = (x - step >= task.lower - task.steps / 2) & (x - step <= task.upper + task.steps / 2)
    sides = task.snap(jnp.stack([x + step, jnp.where(room_behind, x - step, x + 2 * step)]))
    distinct = jnp.stack([sides[0] != x, (sides[1] != x) & (sides[1] != sides[0])])
    return Stencil(centre=centre, sides=sides, wanted=distinct & jnp.isfinite(centre.f))


def fit(stencil: Stencil, neighbours: Points) -> DiagonalModel:
    """The parabola through each variable's neighbours, by divided differences. With one neighbour it is a line."""
    centre, n = stencil.centre, len(stencil.centre.x)
    known = jnp.isfinite(neighbours.f).reshape(2, -1, 1)
    moves = (stencil.sides - centre.x[None])[..., None]
    rises = (neighbours.values - centre.values[None]).reshape(2, n, -1)
    secants = computed_once(jnp.where(known, rises / moves, 0))
    curvatures = computed_once(jnp.where(known.all(axis=0), 2 * (secants[0] - secants[1]) / (moves[0] - moves[1]), 0))
    jacobian = jnp.where(known[0], secants[0] - curvatures * moves[0] / 2, secants[1])
    return DiagonalModel(point=centre, jacobian=computed_once(jacobian), curvatures=curvatures)
