"""The curvature that Gauss-Newton leaves out: that of the residuals and constraints themselves, times their weights.

It is learnt by a structured secant update with sizing (Dennis, Gay and Welsch, 1981), in its BFGS form (Dennis,
Martínez and Tapia, 1989).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.local.least_squares.linearisation import Linearisation
from jcopt.local.linear import dot, matvec, norm, positive_or, vecmat
from jcopt.xla.barrier import computed_once


class Secant(NamedTuple):
    """What the last iteration leaves for the update, in its own units."""

    matrix: Array
    units: Array
    step: Array
    weights: Array | None  # those of a sum of squares are known again from its residuals
    multipliers: Array
    gradient: Array  # of the Lagrangian with those weights and multipliers, before the step
    trusted: Array  # whether the model is better with it than without


def updated_matrix(secant: Secant, model: Linearisation) -> Array:
    """In the units of the `model`, which is the one after the step."""
    ratios = model.units / positive_or(secant.units, 1)
    matrix, step = secant.matrix * ratios[:, None] * ratios[None], secant.step / positive_or(ratios, 1)
    weights = 2 * model.residuals if secant.weights is None else secant.weights
    change = model.lagrangian_gradient(weights, secant.multipliers) - ratios * secant.gradient
    known = 2 * matvec(model.jacobian, vecmat(step, model.jacobian)) if secant.weights is None else 0

    matrix = computed_once(matrix * jnp.fmin(jnp.abs(dot(step, change) / dot(step, matvec(matrix, step))), 1))
    foreseen = matvec(matrix, step)
    seen, modelled = known + change, known + foreseen
    balance = jnp.where(dot(step, modelled) > 0, jnp.sqrt(dot(step, seen) / dot(step, modelled)), 0)
    along = seen + balance * modelled
    along, error = computed_once((along / dot(step, along), change - foreseen))
    update = error[:, None] * along[None] + along[:, None] * (error - dot(error, step) * along)[None]
    convex = dot(step, seen) > jnp.finfo(step.dtype).eps ** 0.25 * norm(step) * norm(change)
    matrix = matrix + jnp.where(convex, update, 0)
    return computed_once(jnp.where(jnp.isfinite(matrix).all(), (matrix + matrix.T) / 2, 0))
