"""What the steps of all three norms share: the limits that a step must keep, and what it returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.local.least_squares.linearisation import Linearisation
from jcopt.local.linear import matvec, positive_or
from jcopt.local.qp.active_set import solve_qp
from jcopt.local.qp.boxed_step import Limits
from jcopt.xla.barrier import computed_once

NORMAL_SHARE = 0.7  # of the radius, for the step towards the constraints


class Step(NamedTuple):
    step: Array
    length: Array  # in the trust region's norm
    limited: Array  # whether the trust region cut it short
    weights: Array  # the derivatives of f by the residuals, after the step
    multipliers: Array
    curved: Array  # whether the model had the secant term


def reachable_limits(model: Linearisation, radius: Array) -> Limits:
    """The linearised constraints, loosened to what a normal step reaches inside the trust region (Omojokun, 1989)."""
    limits = Limits(
        jacobian=model.constraint_jacobian,
        low=jnp.where(model.lengths > 0, model.low - model.constraints, -jnp.inf),
        high=jnp.where(model.lengths > 0, model.high - model.constraints, jnp.inf),
        lower=model.lower,
        upper=model.upper,
    )
    if not len(model.lengths):
        return limits
    n, dtype = len(model.units), radius.dtype
    side = NORMAL_SHARE * radius / n**0.5
    lower, upper = jnp.maximum(limits.lower, -side), jnp.minimum(limits.upper, side)
    prices = side / jnp.finfo(dtype).eps ** 0.3 / positive_or(model.lengths, 1)
    normal = solve_qp(
        jnp.zeros(n, dtype),
        jnp.concatenate([limits.jacobian, jnp.eye(n, dtype=dtype)]),
        jnp.concatenate([limits.low, lower]),
        jnp.concatenate([limits.high, upper]),
        jnp.concatenate([prices, jnp.full(n, jnp.inf, dtype)]),
    )
    reached = matvec(limits.jacobian, jnp.clip(normal.y, lower, upper))
    return computed_once(limits._replace(low=jnp.fmin(limits.low, reached), high=jnp.fmax(limits.high, reached)))
