"""An iterate as the method sees it: its derivatives, its distance from its bounds, and how far it is from optimal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.interior.barrier import Bounds, bounds_of, heeded, inward
from jcopt.local.interior.linearisation import Derivatives
from jcopt.local.interior.state import State
from jcopt.local.linear import largest
from jcopt.local.sparse.matrices import Layout
from jcopt.xla.barrier import computed_once

LARGE_MULTIPLIER = 100.0  # errors are taken relative to multipliers that are larger than this on average
LEAST_SIZE = 1e-6


class Trial(NamedTuple):
    point: Points
    slacks: Array
    gaps: Array
    residual: Array  # of the constraints against their slacks
    infeasibility: Array
    barrier: Array  # for a weight of 1

    @property
    def position(self) -> Array:
        return jnp.concatenate([self.point.x, self.slacks])


class Measure(NamedTuple):
    """How points are compared during one iteration."""

    bounds: Bounds
    rounding: Array  # of each constraint
    offsets: Array  # added to the constraints, so that rounding leaves them inside their limits

    def __call__(self, task: Task, point: Points, slacks: Array) -> Trial:
        residual = jnp.where(heeded(task), (point.values[1:] - slacks) / self.bounds.units[task.n :] + self.offsets, 0)
        gaps = self.bounds.gaps(jnp.concatenate([point.x, slacks]))
        totals = jnp.abs(residual).sum(), self.bounds.value(gaps)
        return Trial(point, slacks, gaps, *computed_once((residual, *totals)))


class Errors(NamedTuple):
    """Equation 5, in its parts."""

    dual: Array
    primal: Array
    highest: Array  # product of a gap and its bound multiplier
    mean: Array
    size: Array  # of f's slope or curvature, where that is below 1

    def of_barrier_problem(self, barrier: Array) -> Array:
        off_centre = self.highest - barrier
        return jnp.maximum(jnp.maximum(self.dual, self.primal), off_centre)

    @property
    def kkt_residual(self) -> Array:
        return jnp.maximum(self.dual, self.highest) / self.size


def measure_at(layout: Layout, task: Task, state: State, point: Points, derivatives: Derivatives) -> Measure:
    units, row_units = jnp.split(state.scaling.units, [task.n])
    terms = layout.times(jnp.abs(derivatives.jacobian), jnp.abs(point.x / units)) + jnp.abs(
        point.values[1:] / row_units
    )
    rounding = jnp.where(heeded(task), 4 * jnp.finfo(terms.dtype).eps * terms, 0)
    side = jnp.where(task.floor == -jnp.inf, 1, jnp.sign(state.slacks - (task.floor + task.ceiling) / 2))
    offsets = side * jnp.minimum(rounding, (task.ceiling - task.floor) / row_units / 4)
    bounds = bounds_of(task, jnp.concatenate([point.x, state.slacks]), state.scaling.units, state.opened)
    return Measure(bounds, *computed_once((rounding, offsets)))


def errors_at(
    layout: Layout, state: State, derivatives: Derivatives, measure: Measure, here: Trial, force: Array
) -> Errors:
    """`force` is the gradient of the Lagrangian without the bounds. What rounding explains is not counted."""
    bounds = measure.bounds
    bound_multipliers = state.bound_multipliers
    multipliers = jnp.abs(state.multipliers)
    unbalanced = jnp.where(bounds.free, force - inward(bound_multipliers).sum(axis=0) + state.barrier * bounds.pull, 0)
    terms = jnp.abs(derivatives.gradient) + layout.transposed_times(jnp.abs(derivatives.jacobian), multipliers)
    terms = jnp.concatenate([terms, multipliers]) + bound_multipliers.sum(axis=0)
    dual = jnp.max(jnp.abs(unbalanced) - 100 * jnp.finfo(force.dtype).eps * terms, initial=0)
    leeway = jnp.maximum(multipliers.sum() / max(len(multipliers), 1) / LARGE_MULTIPLIER, 1)
    slope = largest(derivatives.gradient)
    curvature = largest(state.curvature.entries) + state.curvature.multiple
    errors = Errors(
        dual=dual / leeway,
        primal=jnp.max(jnp.abs(here.residual) - 2 * measure.rounding, initial=0),
        highest=jnp.max(
            bound_multipliers * (here.gaps - jnp.pad(measure.rounding, (len(derivatives.gradient), 0))[None]), initial=0
        ),
        mean=jnp.sum(bound_multipliers * here.gaps) / jnp.maximum(bounds.felt.sum(dtype=force.dtype), 1),
        size=jnp.where(slope > 0, jnp.clip(jnp.maximum(slope, curvature), LEAST_SIZE, 1), 1),
    )
    return computed_once(errors)
