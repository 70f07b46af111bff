"""What a chain of MISQP steps has learnt elsewhere than at its base, as linear inequalities row . x <= limit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.algorithms.hybrid.parts.misqp.diagonal_model import DiagonalModel, sizes
from jcopt.core.task import Task
from jcopt.local.linear import dot, matvec, norm, positive_or
from jcopt.primitives.ordering import order
from jcopt.xla.control import select, take

TANGENTS_A_POINT = 4
NEARLY_ACTIVE = 1e-4  # of the variables' sizes


class Cuts(NamedTuple):
    """The newest first. An empty slot has an infinite limit."""

    rows: Array
    limits: Array

    def pushed(self, rows: Array, limits: Array) -> "Cuts":
        """With new cuts, of which those that are not empty come first, in place of the oldest."""
        count = jnp.isfinite(limits).sum(dtype=np.int32)
        slots = jnp.arange(len(self.limits), dtype=np.int32)
        pool = Cuts(jnp.concatenate([rows, self.rows]), jnp.concatenate([limits, self.limits]))
        return take(pool, jnp.where(slots < count, slots, slots - count + len(limits)))

    def cleared(self, condition: Array) -> "Cuts":
        return self._replace(limits=jnp.where(condition, jnp.inf, self.limits))


def no_cuts(slots: int, x: Array) -> Cuts:
    return Cuts(jnp.zeros((slots, len(x)), x.dtype), jnp.full(slots, jnp.inf, x.dtype))


def with_tangents(cuts: Cuts, task: Task, left: DiagonalModel, base: DiagonalModel) -> Cuts:
    """Adds the tangents of the curved constraints that press hardest on a point that is `left` behind.

    This is outer approximation (Duran and Grossmann, 1986).
    """
    if not len(task.floor):
        return cuts
    values = left.point.values[1:]
    rows = left.jacobian[:, 1:].T
    units = sizes(task, base.point.x)[None]
    lengths = positive_or(norm(rows * units), 1)
    curved = norm((rows - base.jacobian[:, 1:].T) * units) > jnp.finfo(values.dtype).eps ** 0.33 * lengths
    # Of an equality's two sides, the one kept is that on which the base lies.
    at_base = values + matvec(rows, base.point.x - left.point.x)
    side = jnp.where((task.floor > -jnp.inf) & (at_base > 0), -1, 1)
    excess = (side * values - task.ceiling) / lengths
    useful = curved & (excess > -NEARLY_ACTIVE) & jnp.isfinite(left.point.f)
    rows = side[:, None] * rows
    limits = jnp.where(useful, task.ceiling - side * values + matvec(rows, left.point.x), jnp.inf)
    chosen = order(jnp.where(useful, -excess, jnp.inf), count=min(TANGENTS_A_POINT, len(values)))
    return cuts.pushed(*take((rows, limits), chosen))


def with_visit(cuts: Cuts, task: Task, x: Array) -> Cuts:
    """Adds a cut that forbids only the stepped variables of `x`. There is one if each of them is at a bound."""
    row = flips(task, x)
    possible = ((row != 0) | (task.steps == 0) | (task.upper == task.lower)).all()
    return select(possible, cuts.pushed(-row[None], (-dot(row, x) - 1)[None]), cuts)


def flips(task: Task, x: Array) -> Array:
    """The weights with which a move from `x` counts the steps of those stepped variables that are at a bound."""
    half = task.steps / 2
    inwards = (x < task.lower + half).astype(x.dtype) - (x > task.upper - half)
    return jnp.where(task.steps > 0, inwards / positive_or(task.steps, 1), 0)
