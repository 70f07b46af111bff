"""The SQP's line search: Armijo's rule on an l1 merit function, along an arc bent by second-order corrections."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jcopt.barrier import computed_once
from jcopt.budget import Ledger
from jcopt.control import select
from jcopt.local.linear import largest, matvec, norm
from jcopt.local.subproblem import Linearisation, Plan
from jcopt.points import Points
from jcopt.task import Task

SUFFICIENT_DECREASE = 0.1
SHRINKING = (0.25, 0.5)
LANDING = 1000
MOST_TRIALS, MOST_CORRECTIONS = 14, 2
CURVATURE_SPAN = 0.03  # over shorter distances a kink or a jump would pass for a huge curvature


class Outcome(NamedTuple):
    point: Points
    step: Array  # in the QP's coordinates
    length: Array
    rise: Array  # of the merit function; inf if no trial was acceptable


class Search(NamedTuple):
    best: Outcome
    rejected: Points  # the last trial that was not acceptable
    curvature: Array  # a rough size of f's second derivative
    length: Array
    bend: Array
    last_rise: Array
    trials: Array
    done: Array


def line_search(
    task: Task, ledger: Ledger, model: Linearisation, factor: Array, plan: Plan, skip: Array
) -> tuple[Search, Ledger]:
    start, merit, decrease, qp = model.point, plan.merit, plan.decrease, plan.qp
    reach = computed_once(largest(plan.direction))

    def trial(carry: tuple[Search, Ledger]) -> tuple[Search, Ledger]:
        s, ledger = carry
        step = computed_once(s.length * qp.y + s.length**2 * s.bend)
        x = start.x + model.scales * matvec(factor, step)
        # A step onto a bound must land on it: a rounding error away, a slope that is infinite there is merely huge.
        slack = LANDING * jnp.finfo(x.dtype).eps * model.scales * s.length * reach
        x = jnp.where(x <= task.lower + slack, task.lower, jnp.where(x >= task.upper - slack, task.upper, x))
        point, ledger = task.evaluate(ledger, x)
        rise = computed_once(merit.rise(start, point))
        acceptable = (rise <= plan.noise - SUFFICIENT_DECREASE * s.length * decrease) & (rise < s.best.rise)
        best = select(acceptable, Outcome(point, step, s.length, rise), s.best)
        found = best.rise < jnp.inf

        # A correction reuses the QP's factors, so it costs one evaluation where a new iteration would cost n + 1.
        correction = qp.correction(jnp.concatenate([point.values[1:] - plan.constraints, jnp.zeros_like(x)]))
        promise = merit.penalty(point.values[1:]) - merit.penalty(plan.constraints)
        worthwhile = (promise > jnp.where(found, decrease / 10, rise / 2)) & (norm(correction) < norm(qp.y))
        corrects = computed_once((s.length == 1) & (s.trials < MOST_CORRECTIONS) & (rise < s.last_rise) & worthwhile)
        bend = jnp.where(corrects, s.bend + correction, jnp.where((s.length == 1) & (rise >= s.last_rise), 0, s.bend))

        vertex = s.length * decrease / (2 * (rise + s.length * decrease))  # of the parabola through what is known
        length = jnp.where(corrects, 1, s.length * jnp.clip(jnp.where(vertex > 0, vertex, 0), *SHRINKING))
        hopeless = (s.trials >= MOST_TRIALS) | (length * decrease < plan.noise) | (ledger.remaining <= 0)
        distance = s.length * reach
        curvature = jnp.abs(point.f - start.f) / jnp.maximum(distance, CURVATURE_SPAN) ** 2
        telling = jnp.isfinite(curvature) & ((s.trials == 0) | (distance > CURVATURE_SPAN))
        curvature, rejected = jnp.where(telling, curvature, s.curvature), select(acceptable, s.rejected, point)
        return Search(
            best, rejected, curvature, length, bend, rise, s.trials + 1, (found & ~corrects) | hopeless
        ), ledger

    zero, nowhere = jnp.zeros_like(start.f), jnp.zeros_like(qp.y)
    nothing = Outcome(start, nowhere, zero, zero + jnp.inf)
    search = Search(nothing, start, zero, zero + 1, nowhere, zero + jnp.inf, jnp.int32(0), skip)
    return lax.while_loop(lambda carry: ~carry[0].done, trial, (search, ledger))
