"""The bounds on the variables and the slacks, as one vector of each, and the barrier that keeps a point inside them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.task import Task
from jcopt.xla.barrier import computed_once

PUSH = 1e-2
FAR, BEYOND_REACH = 1e6, 1e15  # in units: a far bound does not hold its variable back, and one beyond is ignored
DAMPING = 1e-5
MULTIPLIER_RANGE = 1e10
NARROW = 1e-2  # a slack with less room than this, in units, is at first held in the middle


class Bounds(NamedTuple):
    limits: Array  # lower and upper
    units: Array
    free: Array
    felt: Array  # which limits have a barrier
    pull: Array  # toward a limit with none opposite, which would push its variable away for ever (section 3.7)

    def gaps(self, position: Array) -> Array:
        """The distance to each limit that is felt, in units; 1 for the others. Rounding cannot make it zero."""
        info = jnp.finfo(position.dtype)
        gaps = inward(position[None] - self.limits)
        least = jnp.maximum(info.eps * jnp.abs(self.limits) / 4, info.eps**2 * self.units[None])
        return computed_once(jnp.where(self.felt, jnp.maximum(gaps, least) / self.units[None], 1))

    def slope(self, gaps: Array) -> Array:
        """Of the barrier, for a weight of 1."""
        return self.pull - inward(jnp.where(self.felt, 1 / gaps, 0)).sum(axis=0)

    def value(self, gaps: Array) -> Array:
        return jnp.sum(jnp.abs(self.pull) * jnp.where(self.pull > 0, gaps[0], gaps[1]) - jnp.log(gaps[0] * gaps[1]))

    def near_central(self, bound_multipliers: Array, gaps: Array, barrier: Array) -> Array:
        """Equation 16."""
        central = jnp.where(self.felt, barrier / gaps, 0)
        return jnp.clip(bound_multipliers, central / MULTIPLIER_RANGE, central * MULTIPLIER_RANGE)


def inward(pair: Array) -> Array:
    """From a change upward to the change of the gaps, and back."""
    return pair * np.array([[1], [-1]], pair.dtype)


def heeded(task: Task) -> Array:
    return (task.floor > -jnp.inf) | (task.ceiling < jnp.inf)


def movable(task: Task) -> Array:
    return task.continuous & (task.steps == 0) & (task.upper > task.lower)


def narrow(task: Task, units: Array) -> Array:
    return task.ceiling - task.floor < NARROW * units[task.n :]


def bounds_of(task: Task, position: Array, units: Array, opened: Array) -> Bounds:
    limits = jnp.stack([jnp.concatenate([task.lower, task.floor]), jnp.concatenate([task.upper, task.ceiling])])
    roomy = task.ceiling - task.floor > 100 * jnp.finfo(units.dtype).eps * units[task.n :]
    free = jnp.concatenate([movable(task), heeded(task) & roomy & (opened | ~narrow(task, units))])
    gaps = inward(position[None] - limits) / units[None]
    felt, near = (free[None] & (gaps < reach) for reach in (BEYOND_REACH, FAR))
    pull = DAMPING * inward(near.astype(units.dtype)).sum(axis=0)
    return Bounds(*computed_once((limits, units, free, felt, pull)))


def pushed_in(values: Array, lower: Array, upper: Array, units: Array, share: Array | float = 1) -> Array:
    """Section 3.6."""
    push = share * PUSH * jnp.minimum(units, upper - lower)
    return jnp.clip(values, lower + push, upper - push)


def longest_step(room: Array, change: Array, barrier: Array) -> Array:
    """The largest share of `change`, up to 1, that leaves a little of each `room` (equation 15)."""
    fraction = jnp.clip(1 - barrier, 0.99, 1 - 100 * jnp.finfo(room.dtype).eps)
    return computed_once(1 / jnp.maximum(jnp.max(jnp.where(change < 0, -change / room, 0)) / fraction, 1))
