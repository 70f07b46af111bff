"""Moves trials onto the equalities, which hardly any child of continuous variables meets, by Broyden's method (1965).

Each slot learns the slopes from the points that it holds in turn, so that they cost no evaluation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.task import Task
from jcopt.local.elimination import inverse
from jcopt.local.linear import dot, matmul, matvec, norm, positive_or, vecmat
from jcopt.multiobjective.noisy.estimates import Estimates
from jcopt.xla.control import select

MOST_MOVES = 8
SIGNIFICANT = 2  # standard errors, by which an equality must be missed
LONGEST_MOVE = 0.5  # of the box


class Secants(NamedTuple):
    """A row for each slot. Distances are in units of the box."""

    x: Array  # these two are of its last draw; NaN before the first
    values: Array
    slopes: Array  # (equalities, n)
    moves: Array  # that its trial has made


def no_secants(task: Task, slots: int) -> Secants | None:
    if not task.function.n_eq:
        return None
    slopes = jnp.zeros((slots, task.function.n_eq, task.n), task.lower.dtype)
    return Secants(x=slopes[:, 0] + jnp.nan, values=slopes[..., 0], slopes=slopes, moves=jnp.zeros(slots, np.int32))


def mended(task: Task, old: Secants, trials: Estimates) -> tuple[Secants, Array, Array]:
    """The new secants, which trials move, and to where."""
    own, valid = slice(1 + task.function.n_ineq, 1 + len(task.floor)), trials.draws.sample.count > 0
    values, spans = trials.values[:, own], task.upper - task.lower
    steps = (trials.x - old.x) / positive_or(spans, 1)[None]
    slopes = jax.vmap(_updated)(old.slopes, steps, values - old.values)
    slopes = select(valid & (norm(steps) > 0), slopes, old.slopes)

    allowed = task.ceiling[None, task.function.n_ineq :] + SIGNIFICANT * trials.errors[:, own]
    is_free = task.continuous[None] & (task.lower[None] < trials.x) & (trials.x < task.upper[None])
    moves = jax.vmap(_shortest_move)(jnp.where(is_free[:, None], slopes, 0), values)
    does_move = valid & (jnp.abs(values) > allowed).any(axis=1) & (old.moves < MOST_MOVES) & (norm(moves) > 0)
    x, values = select(valid, (trials.x, values), (old.x, old.values))
    new = Secants(x=x, values=values, slopes=slopes, moves=jnp.where(does_move, old.moves + 1, 0))
    return new, does_move, task.snap(trials.x + moves * spans[None])


def _updated(slopes: Array, step: Array, change: Array) -> Array:
    return slopes + (change - matvec(slopes, step))[:, None] * (step / dot(step, step))[None]


def _shortest_move(slopes: Array, values: Array) -> Array:
    """That takes the `values` to zero. It is damped a little, since the slopes may be dependent."""
    sizes = positive_or(norm(slopes), jnp.inf)
    units = slopes / sizes[:, None]
    damping = jnp.sqrt(jnp.finfo(values.dtype).eps) * jnp.eye(len(values), dtype=values.dtype)
    move = -vecmat(matvec(inverse(matmul(units, units.T) + damping), values / sizes), units)
    return move * jnp.minimum(1, LONGEST_MOVE / norm(move))
