"""When a run of CMA-ES should start again. It is judged in windows of 10 + 30 n / population generations."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.algorithms.cma.distribution import Distribution
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.linear import largest, positive_or
from jcopt.xla.control import select

OUTDONE = 100  # it is behind the incumbent by this many times all that its fitness has varied in a window
MOST_IDLE_WINDOWS, MOST_IDLE_WITH_NOISE = 4, 2
SHRUNK = 0.5


class Trend(NamedTuple):
    """Of each generation's first quartile of fitness."""

    age: Array  # of the present window
    total: Array
    least: Array
    most: Array
    level: Array  # the lowest mean of a window
    width: Array  # the least width of the distribution at the end of one
    idle: Array  # windows in a row that lowered neither


def first_trend(dtype: np.dtype) -> Trend:
    infinity, zero = jnp.full((), jnp.inf, dtype), jnp.int32(0)
    return Trend(
        age=zero, total=jnp.zeros((), dtype), least=infinity, most=-infinity, level=infinity, width=infinity, idle=zero
    )


def follow(
    task: Task,
    old: Trend,
    distribution: Distribution,
    extent: Array,
    quartile: Array,
    size: Array | float,
    incumbent: Points,
) -> tuple[Trend, Array]:
    """The trend after a generation, and whether the run is over."""
    eps = jnp.finfo(quartile.dtype).eps
    deviations = jnp.where(task.continuous, distribution.deviations, 0)
    width = largest(deviations / positive_or(extent, 1))
    rounding = eps**0.85 * jnp.maximum(jnp.abs(distribution.mean), eps**0.3 * extent)
    collapsed = (deviations <= rounding).all() & (not task.traits.discrete)
    broken = ~jnp.isfinite(distribution.sigma) | ~jnp.isfinite(distribution.mean).all()

    trend = old._replace(
        age=old.age + 1,
        total=old.total + quartile,
        least=jnp.minimum(old.least, quartile),
        most=jnp.maximum(old.most, quartile),
    )
    closes = trend.age >= 10 + 30 * task.n / size
    level, variation = trend.total / trend.age, trend.most - trend.least
    flat = variation <= 100 * eps * jnp.abs(level)
    outdone = (incumbent.violation == 0) & (trend.least - incumbent.f > OUTDONE * variation)
    shrank = (width < SHRUNK * old.width) & (not task.traits.noisy)
    idle = jnp.where((level < old.level) | shrank, 0, old.idle + 1)
    stagnant = idle >= (MOST_IDLE_WITH_NOISE if task.traits.noisy else MOST_IDLE_WINDOWS)
    fresh = first_trend(quartile.dtype)._replace(
        level=jnp.minimum(level, old.level), width=jnp.where(shrank, width, old.width), idle=idle
    )
    return select(closes, fresh, trend), collapsed | broken | (closes & (flat | outdone | stagnant))
