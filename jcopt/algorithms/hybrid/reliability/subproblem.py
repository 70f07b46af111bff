"""The best point of quadratic models inside a box, by SQP on the models. Stepped variables are rounded one by one."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.algorithms.hybrid.reliability.quadratics import hessian_of, jacobian_at, values_at
from jcopt.algorithms.hybrid.reliability.survey import Surface
from jcopt.core.task import Task
from jcopt.local.linear import dot, matvec, norm, positive_or
from jcopt.local.qp.boxed_step import Limits, boxed_step
from jcopt.xla import loops
from jcopt.xla.control import select, take

ITERATIONS, SETTLED = 8, 1e-4  # radii
PENALTY = 1e3  # times f's slope, for each radius of violation


class Choice(NamedTuple):
    x: Array
    multipliers: Array
    elastic: Array  # whether the models leave some constraint violated


class Subproblem(NamedTuple):
    """The `models` of the inequalities are to be at most 0, and those of the equalities 0."""

    surface: Surface
    models: Array
    damping: Array  # the least curvature, as a share of f's slope

    @property
    def slope(self) -> Array:
        return positive_or(norm(self.models[1:, 0]), 1)


def best_point(task: Task, problem: Subproblem, start: Choice, lower: Array, upper: Array) -> Choice:
    relaxed = _relaxed(task, problem, start, lower, upper)
    if not task.traits.discrete:
        return relaxed

    def open_variables(lower: Array, upper: Array) -> Array:
        return (task.steps > 0) & (upper > lower)

    def round_one(carry: tuple[Choice, Array, Array]) -> tuple[Choice, Array, Array]:
        choice, lower, upper = carry
        here = jnp.arange(task.n, dtype=np.int32) == lax.argmax(open_variables(lower, upper), 0, np.int32)
        steps = positive_or(task.steps, 1)

        def held_at(x: Array) -> tuple[tuple[Choice, Array, Array], Array]:
            ends = [jnp.where(here, jnp.clip(task.snap(x), lower, upper), end) for end in (lower, upper)]
            found = _relaxed(task, problem, choice, *ends)
            return (found, ends[0], ends[1]), _merit(task, problem, found.x)

        below = jnp.floor(choice.x / steps) * steps
        options, merits = loops.map(held_at, jnp.stack([below, below + steps]))
        return select(merits[0] <= merits[1], take(options, 0), take(options, 1))

    return loops.while_loop(lambda carry: open_variables(*carry[1:]).any(), round_one, (relaxed, lower, upper))[0]


def _floor(task: Task) -> Array:
    return jnp.where(jnp.isinf(task.floor), task.floor, 0)


def _relaxed(task: Task, problem: Subproblem, start: Choice, lower: Array, upper: Array) -> Choice:
    surface, models, slope = problem.surface, problem.models, problem.slope

    def improve(carry: tuple[Choice, Array, Array]) -> tuple[Choice, Array, Array]:
        (x, multipliers, _), _, number = carry
        s = surface.offset(x)
        values, jacobian = values_at(models, s)[1:], jacobian_at(models, s)
        room = surface.offset(lower) - s, surface.offset(upper) - s
        limits = Limits(jacobian=jacobian[1:], low=_floor(task) - values, high=-values, lower=room[0], upper=room[1])
        hessian = hessian_of(matvec(models, jnp.append(1, multipliers)), task.n)
        found = boxed_step(jacobian[0], hessian, limits, problem.damping * slope, slope)
        x = jnp.clip(x + found.step * surface.radius, lower, upper)
        return Choice(x, found.multipliers, found.elastic), norm(found.step), number + 1

    def unsettled(carry: tuple[Choice, Array, Array]) -> Array:
        return (carry[1] > SETTLED) & (carry[2] < ITERATIONS)

    first = start._replace(x=jnp.clip(start.x, lower, upper)), jnp.ones_like(slope), jnp.int32(0)
    return loops.while_loop(unsettled, improve, first)[0]


def _merit(task: Task, problem: Subproblem, x: Array) -> Array:
    values = values_at(problem.models, problem.surface.offset(x))
    violations = jnp.maximum(jnp.maximum(values[1:], _floor(task) - values[1:]), 0)
    return values[0] + PENALTY * problem.slope * dot(violations, 1 / positive_or(norm(problem.models[1:, 1:].T), 1))
