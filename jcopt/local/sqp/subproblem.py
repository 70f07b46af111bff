"""One SQP iteration's model of the problem, and the step that it proposes. Distances are in units of the scales."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.linear import dot, largest, matmul, matvec, norm, positive_or, vecmat
from jcopt.local.qp.active_set import Solution, solve_qp
from jcopt.local.refiner import APPROACH, short_of_bound, step_limits
from jcopt.xla.barrier import computed_once

PENALTY_SURPLUS = 1.1


class Linearisation(NamedTuple):
    point: Points
    scales: Array
    gradient: Array
    constraint_jacobian: Array

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        return computed_once(self.gradient + vecmat(multipliers, self.constraint_jacobian))


class Merit(NamedTuple):
    """f, plus a penalty for each constraint's distance from [low, high]."""

    penalties: Array
    low: Array
    high: Array

    def penalty(self, constraints: Array) -> Array:
        return dot(self.penalties, jnp.maximum(jnp.maximum(constraints - self.high, self.low - constraints), 0))

    def rise(self, start: Points, end: Points) -> Array:
        change = (end.f - start.f) + (self.penalty(end.values[1:]) - self.penalty(start.values[1:]))
        return jnp.where(jnp.isfinite(end.f), change, jnp.inf)


class Plan(NamedTuple):
    qp: Solution
    direction: Array
    multipliers: Array
    constraints: Array  # their foreseen values after the step
    elastic: Array  # whether the step leaves some of them violated
    merit: Merit
    decrease: Array  # the foreseen fall of the merit function
    noise: Array  # and its rounding error


def plan_step(
    task: Task, model: Linearisation, factor: Array, slope: Array, cautious: Array, warm: Array, scatter: Array | None
) -> Plan:
    """Solves the QP. A constraint gives way where meeting it would cost far more than f's `slope`.

    `scatter` is the functions' measured noise, if any.
    """
    point, constraints = model.point, model.point.values[1:]
    eps, units = jnp.finfo(factor.dtype).eps, positive_or(model.scales, 1)
    sizes = jnp.abs(point.x) / units
    lengths = computed_once(norm(model.constraint_jacobian))
    errors = eps * (matvec(jnp.abs(model.constraint_jacobian), sizes) + jnp.abs(constraints))
    low, high = computed_once(step_limits(task, errors, lengths, scatter))

    distances = jnp.maximum(constraints - high, low - constraints).clip(0) / positive_or(lengths, jnp.inf)
    # Where an even price for violation has led to a dead end, the furthest constraints get their way.
    urgency = jnp.where(cautious, 1 + 100 * distances / positive_or(largest(distances), 1), 1)
    prices = urgency * slope / eps**0.3 / positive_or(lengths, 1)

    def reach(room: Array) -> Array:
        return short_of_bound(room, jnp.where(cautious, 0.5, APPROACH))

    qp = solve_qp(
        vecmat(model.gradient, factor),
        jnp.concatenate([matmul(model.constraint_jacobian, factor), factor]),
        jnp.concatenate([jnp.where(lengths > 0, low - constraints, -jnp.inf), -reach((point.x - task.lower) / units)]),
        jnp.concatenate([jnp.where(lengths > 0, high - constraints, jnp.inf), reach((task.upper - point.x) / units)]),
        jnp.concatenate([prices, jnp.full_like(units, jnp.inf)]),
        warm,
    )
    qp = computed_once(qp)
    direction = matvec(factor, qp.y)
    multipliers = qp.multipliers[: len(constraints)]
    elastic = qp.relaxed.any()
    foreseen = constraints + matvec(model.constraint_jacobian, direction)
    merit = computed_once(Merit(jnp.abs(multipliers) * jnp.where(elastic, 1, PENALTY_SURPLUS), low, high))
    decrease = merit.penalty(constraints) - merit.penalty(foreseen) - dot(model.gradient, direction)
    noise = 2 * (eps * (dot(jnp.abs(model.gradient), sizes) + jnp.abs(point.f)) + dot(merit.penalties, errors))
    if scatter is not None:
        noise += scatter[0] + dot(merit.penalties, scatter[1:])
    return Plan(qp, direction, multipliers, foreseen, elastic, merit, *computed_once((decrease, noise)))
