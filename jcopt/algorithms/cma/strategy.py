"""One run of CMA-ES, from its start until it should start again.

A generation is asked for in blocks of one size, so that a small population costs no more for the room that a large
one needs. With constraints or noise, the mean is evaluated along with the first block.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.algorithms.cma.distribution import Distribution, adapt, round_distribution, select_by_rank, within_deviations
from jcopt.algorithms.cma.parameters import Parameters, parameter_table
from jcopt.algorithms.cma.stopping import Trend, first_trend, follow
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.refiner import inner_limits
from jcopt.operators.bounds import fold_smoothly, unfold
from jcopt.primitives import random
from jcopt.ranking import lagrangian
from jcopt.ranking.lagrangian import Lagrangian
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import put, select, take, when_masked

MOST_BLOCKS, MOST_SLOTS = 32, 1024
FOLD = 0.05  # of the extent: the margin in which a bound bends the space
WIDEST = 1 / 4  # of a variable's range; a wider distribution often ends up folded onto a bound
INSIDE = 0.5  # the mean aims inside each constraint by this share of its spread over the population
RECENT = 0.25  # the weight of the latest value in the running average at the mean


class Average(NamedTuple):
    """Of the values at the last few means, which no selection has touched."""

    x: Array  # the latest
    values: Array
    variance: Array  # of f
    generations: Array


class Strategy(NamedTuple):
    distribution: Distribution
    extent: Array  # of the region in which it began
    blocks: Array  # in a generation
    block: Array  # the next one
    z: Array  # (most blocks, block size, n)
    fitness: Array
    lagrangian: Lagrangian | None
    average: Average | None
    trend: Trend
    over: Array


class Sample(NamedTuple):
    x: Array
    wanted: Array
    z: Array


def block_size(task: Task, population: int) -> int:
    """Members that fill the workers' last round cost no time."""
    workers, extra = task.traits.workers, _watches_mean(task)
    return population if workers == 1 else -(-(population + extra) // workers) * workers - extra


def begin(task: Task, block: int, x: Array, extent: Array, sigma: Array | float, blocks: Array | int) -> Strategy:
    """At `x`, with deviations of `sigma` times the `extent`, and a population of so many `blocks`."""
    most, dtype = max(1, min(MOST_BLOCKS, MOST_SLOTS // block)), x.dtype
    extent = jnp.where(task.upper > task.lower, extent + task.steps, 0)
    unknown = jnp.full(1 + len(task.floor), jnp.nan, dtype)
    return Strategy(
        distribution=round_distribution(unfold(x, *_folds(task, extent)), sigma * extent),
        extent=extent,
        blocks=jnp.clip(blocks, 1, most).astype(np.int32),
        block=jnp.int32(0),
        z=jnp.zeros((most, block, task.n), dtype),
        fitness=jnp.zeros((most, block), dtype),
        lagrangian=lagrangian.unset_lagrangian(task.floor, task.ceiling) if len(task.floor) else None,
        average=Average(x, unknown, jnp.zeros((), dtype), jnp.int32(0)) if task.traits.noisy else None,
        trend=first_trend(dtype),
        over=jnp.array(False),
    )


def centre(task: Task, state: Strategy) -> Array:
    return fold_smoothly(state.distribution.mean, *_folds(task, state.extent))


def ask(task: Task, key: Array, state: Strategy) -> Sample:
    z = random.normal(key, state.z.shape[1:]).astype(state.z.dtype)
    x, wanted = state.distribution.points(z), jnp.ones(len(z), bool)
    if _watches_mean(task):
        x = jnp.concatenate([state.distribution.mean[None], x])
        wanted = jnp.append(state.block == 0, wanted)
    return Sample(x=fold_smoothly(x, *_folds(task, state.extent)), wanted=wanted, z=z)


def tell(task: Task, state: Strategy, sample: Sample, points: Points, incumbent: Points) -> Strategy:
    """A run that has settled far behind the `incumbent` is over."""
    if _watches_mean(task):
        at_mean, points = take(points, 0), jax.tree.map(lambda leaf: leaf[1:], points)
        state = _watch_mean(task, state, at_mean, points)
    z, fitness = put((state.z, state.fitness), state.block, (sample.z, _fitness(state.lagrangian, points)))
    state = state._replace(z=z, fitness=fitness, block=(state.block + 1) % state.blocks)

    def next_generation(carry: tuple[Distribution, Trend, Array]) -> tuple[Distribution, Trend, Array]:
        old, trend, _ = carry
        table = parameter_table(task.n, z.shape[1], len(z)).astype(z.dtype)
        p = Parameters._make(take(table, state.blocks - 1))
        selection = select_by_rank(old.factor, z, fitness, state.blocks, p)
        new = within_deviations(
            adapt(old, selection, p), task.steps, WIDEST * (task.upper - task.lower + task.steps), p
        )
        return new, *follow(task, trend, new, state.extent, selection.quartile, p.size, incumbent)

    distribution, trend, over = when_masked(
        state.block == 0, next_generation, (state.distribution, state.trend, state.over)
    )
    return state._replace(distribution=distribution, trend=trend, over=over)


def _watches_mean(task: Task) -> bool:
    return task.traits.noisy or len(task.floor) > 0


def _watch_mean(task: Task, state: Strategy, at_mean: Points, points: Points) -> Strategy:
    seen = jnp.isfinite(at_mean.f)
    if state.lagrangian is not None:
        spreads = _spreads(points)
        low, high = inner_limits(task, INSIDE * spreads[1:])
        old = lagrangian.with_first_weights(state.lagrangian, spreads)
        new = lagrangian.learn(old._replace(low=low, high=high), at_mean.values, task.n)
        state = state._replace(lagrangian=select(seen, new, old))
    if state.average is not None:
        state = state._replace(average=select(seen, _averaged(state.average, at_mean), state.average))
    return state


def _averaged(old: Average, point: Points) -> Average:
    weight = jnp.maximum(1 / (old.generations + 1), RECENT).astype(point.f.dtype)
    before = jnp.where(old.generations > 0, old.values, point.values)
    change = point.values - before
    variance = (1 - weight) * (old.variance + weight * change[0] ** 2)
    return Average(x=point.x, values=before + weight * change, variance=variance, generations=old.generations + 1)


def _spreads(points: Points) -> Array:
    """The mean absolute deviation of f and of each constraint."""
    valid = jnp.isfinite(points.f)[:, None]
    count = jnp.maximum(valid.sum(), 1).astype(points.f.dtype)
    mean = computed_once(jnp.where(valid, points.values, 0).sum(axis=0) / count)
    return computed_once(jnp.where(valid, jnp.abs(points.values - mean[None]), 0).sum(axis=0) / count)


def _fitness(ranking: Lagrangian | None, points: Points) -> Array:
    """Where f is withheld, the violation still shows the way."""
    if ranking is None:
        return points.f
    fitness = jax.vmap(ranking.fitness)(points.values)
    withheld = jnp.finfo(fitness.dtype).max ** 0.9 * (1 + jnp.log1p(points.violation))
    return jnp.where(jnp.isfinite(points.f) & jnp.isfinite(fitness), fitness, withheld)


def _folds(task: Task, extent: Array) -> tuple[Array, Array, Array]:
    """The box, with half a step more at each end so that the end values have their share, and its margins."""
    return task.lower - task.steps / 2, task.upper + task.steps / 2, FOLD * extent
