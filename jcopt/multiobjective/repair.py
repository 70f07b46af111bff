"""Moves children onto the constraints that are linear in the discrete variables, before they are evaluated.

Under an equality, nearly every change of one variable is infeasible: others must change with it. So a violated
constraint is drawn at random, and mended by the variable that leaves least violation, as WalkSAT mends a clause.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.task import Task
from jcopt.local.linear import matmul, matvec, positive_or, vecmat
from jcopt.multiobjective.designs import Designs, slopes_at
from jcopt.primitives import random
from jcopt.primitives.ordering import first
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import put, take

MOST_MOVES = 30
TIE = 0.1  # of a constraint's greatest coefficient: so much violation may be given for better objectives


class LinearModel(NamedTuple):
    """A constraint holds where low <= x @ slopes <= high. A step changes that by at most 1."""

    slopes: Array  # (n, constraints); zeros for one that is not linear
    low: Array
    high: Array
    gradients: Array  # (n, objectives)


def no_linear_model(task: Task) -> LinearModel | None:
    """One that moves nothing; None unless there are discrete variables and equalities."""
    if not (task.traits.discrete and task.function.n_eq):
        return None
    slopes = jnp.zeros((task.n, len(task.floor)), task.lower.dtype)
    gradients = jnp.zeros((task.n, task.function.n_components), slopes.dtype)
    return LinearModel(slopes=slopes, low=slopes[0] - jnp.inf, high=slopes[0] + jnp.inf, gradients=gradients)


def linear_model(task: Task, ledger: Ledger, sample: Designs) -> tuple[LinearModel, Ledger]:
    """From a step of each discrete variable. A constraint is linear if that foretells it for all the `sample`."""
    origin = take(sample, first(sample.violation))
    found, ledger = slopes_at(task, ledger, origin, task.steps * origin.valid, automatic=False)
    slopes, gradients = jnp.split(found, [len(task.floor)], axis=1)
    sizes = jnp.abs(slopes * task.steps[:, None]).max(axis=0)
    offsets = origin.constraints - vecmat(origin.x, slopes)
    errors = jnp.abs(matmul(sample.x, slopes) + offsets[None] - sample.constraints)
    linear = (sizes > 0) & (jnp.where(sample.valid[:, None], errors, 0).max(axis=0) < TIE * sizes)
    units = jnp.where(linear, sizes, 1)
    rounding = jnp.sqrt(jnp.finfo(units.dtype).eps)
    return LinearModel(
        slopes=jnp.where(linear[None], slopes / units[None], 0),
        low=jnp.where(linear, (task.floor - offsets) / units - rounding, -jnp.inf),
        high=jnp.where(linear, (task.ceiling - offsets) / units + rounding, jnp.inf),
        gradients=gradients,
    ), ledger


def repaired(task: Task, key: Array, model: LinearModel, children: Array, parents: Array, scales: Array) -> Array:
    def repair(given: tuple[Array, Array, Array]) -> Array:
        number, child, parent = given
        return _repaired(task, model, scales, random.fold_in(key, number), child, parent)

    return loops.map(repair, (jnp.arange(len(children), dtype=np.int32), task.snap(children), parents))


def _repaired(task: Task, model: LinearModel, scales: Array, key: Array, child: Array, parent: Array) -> Array:
    """A variable goes back towards the `parent` only if no other helps. A random blend of objectives breaks ties."""
    weights = random.uniform(key, scales.shape) ** 2
    prices = matvec(model.gradients, weights / scales)
    prices = computed_once(prices / positive_or(jnp.abs(prices * task.steps).max(), 1))
    steps = positive_or(task.steps, 1)

    def excess(values: Array) -> Array:
        return values - jnp.clip(values, model.low, model.high)

    def move(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, values, count = carry
        lots = random.uniform(random.fold_in(key, count), (len(values) + task.n,))
        row = first(lots[: len(values)], among=excess(values) != 0)
        slopes = take(model.slopes.T, row)
        wanted = jnp.where(slopes != 0, -take(excess(values), row) / (slopes * steps), 0)
        moves = jnp.sign(wanted) * jnp.maximum(jnp.round(jnp.abs(wanted)), 1) * task.steps
        moves = computed_once(jnp.clip(moves, task.lower - x, task.upper - x))
        after = values[None] + moves[:, None] * model.slopes
        left = jnp.abs(jax.vmap(excess)(after)).sum(axis=1)
        cost = left + TIE * (prices * moves + 0.3 * lots[len(values) :])
        idle, undoes = jnp.abs(moves) < steps / 2, moves * (x - parent) < 0
        variable = first(2 * idle.astype(np.int32) + undoes, computed_once(cost))
        return put(x, variable, take(x + moves, variable)), take(after, variable), count + 1

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return (excess(carry[1]) != 0).any() & (carry[2] < MOST_MOVES)

    return loops.while_loop(unfinished, move, (child, vecmat(child, model.slopes), jnp.int32(0)))[0]
