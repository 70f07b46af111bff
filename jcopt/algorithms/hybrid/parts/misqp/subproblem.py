"""The mixed-integer quadratic program that a step solves.

As in MISQP (Exler and Schittkowski, 2007) it is made from differences on the grid. A chain's first step from a base
takes the model as it is. Later ones vary it at random, so that no one flaw in it recurs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.algorithms.hybrid.local_start import binaries, movable_steps
from jcopt.algorithms.hybrid.parts.misqp.cuts import Cuts, flips
from jcopt.algorithms.hybrid.parts.misqp.diagonal_model import DiagonalModel, sizes
from jcopt.core.task import Task
from jcopt.local.linear import matvec, norm, positive_or
from jcopt.local.qp import active_set as qp
from jcopt.local.qp.branching import solve_on_grid
from jcopt.primitives import random
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import select

FIRST_DIVES, MOST_DIVES = 10, 40
MOST_DAMPING, MOST_HELD = 0.8, 0.7


class Variation(NamedTuple):
    damping: Array  # from 0 to 1: a trust region for all but the binaries
    toll: Array  # on each step away from the base, in mean slopes; it keeps the move short, as local branching does
    drops_tangents: Array  # which are wrong where a constraint is not convex
    drops_constraint_curvature: Array  # the constraints' share of the curvature
    held: Array  # the share of stepped variables that stay put, which leaves a program small enough to solve well
    forces: Array  # whether one stepped variable must move
    prefers_up: Array


def best_in_model(
    task: Task, key: Array, base: DiagonalModel, tangents: Cuts, visits: Cuts, multipliers: Array, failures: Array
) -> tuple[Array, Array]:
    """The model's optimum, and the multipliers of its relaxation."""
    variation_key, move_key, search_key = random.split(key, 3)
    x = base.point.x
    eps = jnp.finfo(task.lower.dtype).eps
    variation = _draw_variation(variation_key, failures > 0)
    units, gradient = positive_or(sizes(task, x), 1), base.jacobian[:, 0]
    spread = positive_or((jnp.abs(gradient) * units + jnp.abs(base.curvatures[:, 0]) * units**2).sum(), 1)

    curvature = base.curvatures[:, 0] + jnp.where(
        variation.drops_constraint_curvature, 0, matvec(base.curvatures[:, 1:], multipliers)
    )
    binary = binaries(task)
    least = spread / units**2 * (eps**0.33) ** jnp.where(binary, 1, 1 - variation.damping)
    root = computed_once(jnp.sqrt(jnp.maximum(curvature, least)))  # in units of 1 / root, the Hessian is the identity
    mean_slope = (jnp.abs(gradient) * task.steps).sum() / jnp.maximum((task.steps > 0).sum(), 1)
    gradient += variation.toll * mean_slope * flips(task, x)

    rows, lower, upper = _constraints(task, base, tangents, visits, units, variation)
    low, high = _allowed_moves(task, move_key, x, variation)
    lengths = norm(rows * units[None])
    identity = np.eye(task.n, dtype=x.dtype)
    free = jnp.full_like(x, jnp.inf)
    program, scales = qp.unit_rows(
        jnp.concatenate([rows / root[None], identity, identity]),
        jnp.concatenate([jnp.where(lengths > 0, lower, -jnp.inf), low * root, -free]),
        jnp.concatenate([jnp.where(lengths > 0, upper, jnp.inf), high * root, free]),
        jnp.concatenate([spread / eps**0.25 / positive_or(lengths, 1), free, free]),
    )
    dives = jnp.minimum(FIRST_DIVES * (1 + failures), MOST_DIVES)
    y, multipliers = solve_on_grid(search_key, gradient / root, program, task.steps * root, dives)
    return x + y / root, (multipliers / scales)[: len(task.floor)]


def _draw_variation(key: Array, varies: Array) -> Variation:
    damping, toll, tangents, curving, held, forces, way = random.uniform(key, (7,))
    toll = jnp.where(toll > 0.5, 100 ** (2 * toll - 2), 0)
    held = MOST_HELD * (2 * held - 1)
    drawn = Variation(
        damping=MOST_DAMPING * damping**2,
        toll=toll,
        drops_tangents=tangents < 0.3,
        drops_constraint_curvature=curving < 0.4,
        held=held,
        forces=forces < 0.4,
        prefers_up=way < 0.5,
    )
    return select(varies, drawn, Variation._make(map(jnp.zeros_like, drawn)))


def _constraints(
    task: Task, base: DiagonalModel, tangents: Cuts, visits: Cuts, units: Array, variation: Variation
) -> tuple[Array, Array, Array]:
    """The rows, and their limits, for a move from the base."""
    x, values = base.point.x, base.point.values[1:]
    room = tangents.limits - matvec(tangents.rows, x)
    # A tangent that cuts off a feasible base comes from a constraint that is not convex.
    wrong = (room < -(jnp.finfo(x.dtype).eps ** 0.33) * norm(tangents.rows * units[None])) & (base.point.violation == 0)
    rooms = jnp.where(variation.drops_tangents | wrong, jnp.inf, room), visits.limits - matvec(visits.rows, x)
    upper = jnp.concatenate([task.ceiling - values, *rooms])
    lower = jnp.concatenate([task.floor - values, jnp.full(len(upper) - len(values), -jnp.inf, x.dtype)])
    return jnp.concatenate([base.jacobian[:, 1:].T, tangents.rows, visits.rows]), lower, upper


def _allowed_moves(task: Task, key: Array, x: Array, variation: Variation) -> tuple[Array, Array]:
    lots, picks = random.uniform(key, (2, task.n))
    below = x - task.lower
    above = task.upper - x
    stepped = movable_steps(task)
    pushed = variation.forces & stepped & (jnp.arange(task.n) == jnp.argmax(jnp.where(stepped, picks, -1)))
    still = stepped & ~pushed & (lots < variation.held)
    upwards = (below < task.steps / 2) | ((above > task.steps / 2) & variation.prefers_up)
    low = jnp.where(pushed & upwards, task.steps, jnp.where(still, 0, -below))
    return low, jnp.where(pushed & ~upwards, -task.steps, jnp.where(still, 0, above))
