"""A separable quadratic model of f and the constraints around a point, from its neighbours on the grid."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.linear import positive_or
from jcopt.xla.barrier import computed_once

ROUGH_STEP = 1e-3  # of a variable's size, where the functions may be noisy


class Survey(NamedTuple):
    """Each has one row a variable, and one column for f and each constraint."""

    point: Points
    slopes: Array
    curvatures: Array


def sizes(task: Task, x: Array) -> Array:
    """How far each variable is likely to move."""
    return jnp.minimum(task.upper - task.lower, 10 * jnp.maximum(jnp.abs(x), jnp.maximum(task.steps, 10)))


def survey(task: Task, ledger: Ledger, point: Points) -> tuple[Survey, Ledger]:
    """A parabola through two neighbours along each variable. A binary has only one, so its line is exact."""
    x, share = point.x, jnp.finfo(point.x.dtype).eps ** 0.25 if task._function.precise else ROUGH_STEP
    step = share * sizes(task, x)
    step = jnp.where(task.steps > 0, task.steps * jnp.ceil(step / positive_or(task.steps, 1) / 10), step)
    step = jnp.where(task.upper - x >= x - task.lower, step, -step)
    behind = (x - step >= task.lower - task.steps / 2) & (x - step <= task.upper + task.steps / 2)
    sides = task._model.box.snap(jnp.stack([x + step, jnp.where(behind, x - step, x + 2 * step)]))
    wanted = jnp.stack([sides[0] != x, (sides[1] != x) & (sides[1] != sides[0])]) & jnp.isfinite(point.f)
    trials = jnp.where(np.eye(task.n, dtype=bool)[None], sides[:, None], x[None, None])
    neighbours, ledger = task.evaluate(ledger, trials.reshape(-1, task.n), wanted.ravel())
    known, moves = jnp.isfinite(neighbours.f).reshape(2, -1, 1), (sides - x[None])[..., None]
    rises = (neighbours.values - point.values[None]).reshape(2, task.n, -1)
    secants = computed_once(jnp.where(known, rises / moves, 0))
    curvatures = computed_once(jnp.where(known.all(axis=0), 2 * (secants[0] - secants[1]) / (moves[0] - moves[1]), 0))
    slopes = jnp.where(known[0], secants[0] - curvatures * moves[0] / 2, secants[1])
    return Survey(point, computed_once(slopes), curvatures), ledger
