"""The first derivatives at an iterate, in the method's units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.derivatives import first_derivatives, variable_scales
from jcopt.local.interior.barrier import heeded, movable
from jcopt.local.interior.state import Scaling
from jcopt.local.linear import largest, positive_or
from jcopt.local.sparse.structure import Structure
from jcopt.xla.barrier import computed_once

STEEPEST = 100.0  # no function starts with a greater slope (section 3.8), or with one below 1
MOST_GAIN = 1e12


class Derivatives(NamedTuple):
    gradient: Array
    jacobian: Array
    defined: Array  # if not, the entries that were NaN or infinite are zero


def differentiate(
    structure: Structure, method: str, task: Task, ledger: Ledger, point: Points, central: Array
) -> tuple[Derivatives, Ledger]:
    """In the problem's own units, and zero for fixed variables and ignored constraints."""
    layout, free = structure.system.jacobian, movable(task)
    if coloured := structure.jacobian:
        (gradient, jacobian), _, ledger = task.differentiate(ledger, lambda function: coloured(function, point.x))
    else:
        scales = jnp.where(free, variable_scales(task, point.x), 0)
        found, ledger = first_derivatives(
            _without_slivers(task, point.x, scales), ledger, point, scales, method, central, None
        )
        found = found / positive_or(scales, 1)[:, None]
        gradient, jacobian = found[:, 0], layout.from_dense(found[:, 1:].T)
    gradient = jnp.where(free, gradient, 0)
    jacobian = jnp.where(layout.outer(heeded(task), free), jacobian, 0)
    defined = jnp.isfinite(gradient).all() & jnp.isfinite(jacobian).all()
    return computed_once(Derivatives(_finite(gradient), _finite(jacobian), defined)), ledger


def _without_slivers(task: Task, x: Array, scales: Array) -> Task:
    """A bound that is all but touched moves onto x: a difference across the sliver between them would be noise."""
    sliver = jnp.finfo(x.dtype).eps ** 0.5 * scales
    lower, upper = (jnp.where(jnp.abs(bound - x) < sliver, x, bound) for bound in (task.lower, task.upper))
    return task.adjusted(lower=lower, upper=upper)


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def scaling_for(structure: Structure, found: Derivatives, scaling: Scaling) -> Scaling:
    """The variables keep their units."""
    layout, units = structure.system.jacobian, scaling.units[: len(found.gradient)]
    rows = jnp.sqrt(layout.times(found.jacobian**2, units**2))
    slope = positive_or(largest(found.gradient * units), 1)
    objective = jnp.minimum(jnp.clip(slope, 1, STEEPEST) / slope, MOST_GAIN)
    return Scaling(objective, jnp.concatenate([units, jnp.maximum(rows / STEEPEST, 1)]))


def scaled(structure: Structure, found: Derivatives, scaling: Scaling) -> Derivatives:
    units, row_units = jnp.split(scaling.units, [len(found.gradient)])
    jacobian = found.jacobian * structure.system.jacobian.outer(1 / row_units, units)
    return computed_once(Derivatives(scaling.objective * found.gradient * units, jacobian, found.defined))
