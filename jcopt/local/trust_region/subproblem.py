"""The best point of the models inside the trust region, by a few steps of SQP on the models themselves."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.local.linear import dot, largest, matmul, matvec, norm, positive_or
from jcopt.local.qp.boxed_step import Limits, boxed_step
from jcopt.local.sqp.subproblem import Merit
from jcopt.local.trust_region.fence import Fence
from jcopt.local.trust_region.models import Models
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import select

ITERATIONS = 5
PENALTY_MEMORY = 0.7  # a penalty falls no faster, or one odd multiplier would let the centre stray
SETTLED = 1e-4  # of the step's length
LEAST_CURVATURE = 1e-6  # as a share of the slope
STIFFNESS = 10  # across the binding constraints, as a multiple of the largest curvature
PENALTY_SURPLUS, LEAST_PENALTY = 1.5, 0.3  # of the multiplier; and of f's slope, for each unit of distance


class Trial(NamedTuple):
    step: Array
    multipliers: Array
    merit: Merit
    decrease: Array  # of the merit function, as the models foresee it
    elastic: Array  # whether it leaves some constraints violated


class _Iterate(NamedTuple):
    step: Array
    multipliers: Array
    elastic: Array
    change: Array
    number: Array


def best_step(
    models: Models, merit: Merit, lower: Array, upper: Array, fence: Fence, multipliers: Array, shortest: Array
) -> Trial:
    """`merit` gives the constraints' ranges, and `multipliers` a first guess. The trial has its own penalties.

    The `shortest` step into those ranges pays no heed to f.
    """
    slope = computed_once(positive_or(norm(models.linear[:, 0]), 1))

    def improve(iterate: _Iterate) -> _Iterate:
        step = iterate.step
        values, jacobian = models.at(step)
        limits = Limits(
            jacobian=jnp.concatenate([jacobian[:, 1:].T, fence.normal[None]]),
            low=jnp.append(merit.low - values[1:], -jnp.inf),
            high=jnp.append(merit.high - values[1:], fence.offset - dot(fence.normal, step)),
            lower=lower - step,
            upper=upper - step,
        )
        of_f = _stiffened(jacobian[:, 0], models.hessian(iterate.multipliers), limits, iterate.multipliers)
        of_length = slope * step, slope * jnp.eye(len(step), dtype=step.dtype)
        gradient, hessian = select(shortest, of_length, of_f)
        found = boxed_step(gradient, hessian, limits, LEAST_CURVATURE * slope, slope)
        return _Iterate(
            step=step + found.step,
            multipliers=found.multipliers[:-1],
            elastic=found.elastic,
            change=norm(found.step),
            number=iterate.number + 1,
        )

    def unsettled(iterate: _Iterate) -> Array:
        return (iterate.number < ITERATIONS) & (iterate.change > SETTLED * norm(iterate.step))

    start = _Iterate(jnp.zeros_like(lower), multipliers, jnp.array(False), jnp.ones_like(slope), jnp.int32(0))
    last = loops.while_loop(unsettled, improve, start)

    least = LEAST_PENALTY * slope / positive_or(norm(models.linear[:, 1:].T), jnp.inf)
    merit = merit._replace(
        penalties=computed_once(
            jnp.maximum(
                jnp.maximum(PENALTY_SURPLUS * jnp.abs(last.multipliers), least), PENALTY_MEMORY * merit.penalties
            )
        )
    )

    def decrease(step: Array) -> Array:
        return merit_of(merit, models.constant) - merit_of(merit, models.at(step)[0])

    # Whole steps of SQP may overshoot on curved models, and then a part of the way is better.
    steps = np.array([1, 0.5, 0.2], lower.dtype)[:, None] * last.step[None]
    decreases = loops.map(decrease, steps)
    best = (steps[0], decreases[0])
    for row in (1, 2):
        best = select(~shortest & (best[1] <= 0) & (decreases[row] > best[1]), (steps[row], decreases[row]), best)
    return Trial(
        step=best[0],
        multipliers=jnp.where(last.elastic, 0, last.multipliers),
        merit=merit,
        decrease=best[1],
        elastic=last.elastic,
    )


def _stiffened(gradient: Array, hessian: Array, limits: Limits, multipliers: Array) -> tuple[Array, Array]:
    """With a penalty on leaving the binding constraints, which changes no step along them.

    Without it, negative curvature across them would need a shift of the whole Hessian, and the steps would crawl.
    """
    rows, binds = limits.jacobian[:-1], multipliers != 0
    lengths = positive_or(norm(rows), 1)
    normals = computed_once(jnp.where(binds[:, None], rows / lengths[:, None], 0))
    gaps = jnp.where(binds, jnp.where(multipliers > 0, limits.high[:-1], limits.low[:-1]) / lengths, 0)
    stiffness = STIFFNESS * largest(hessian)
    return gradient - stiffness * matvec(normals.T, gaps), hessian + stiffness * matmul(normals.T, normals)


def merit_of(merit: Merit, values: Array) -> Array:
    return values[0] + merit.penalty(values[1:])
