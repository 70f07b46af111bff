"""What the draws so far say of each design. A draw's values are f, the constraints and then the objectives."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jcopt.algorithms.hybrid.haven import CONFIDENCE
from jcopt.algorithms.hybrid.reliability.levels import MOST_MARGIN
from jcopt.algorithms.hybrid.reliability.verification import Tally
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.linear import matmul, positive_or
from jcopt.multiobjective.designs import Designs, squared_distances
from jcopt.multiobjective.noisy.plan import Plan
from jcopt.xla.barrier import computed_once

NEIGHBOURHOOD = 0.1  # of the objectives' scales
WIDEST_MARGIN = 0.25  # of the band of an equality
QUANTILE_CONFIDENCE = 1.0  # standard errors; the tails have learnt the rest
DECAY = 0.55  # deviations, over which the odds of passing a level fall by e
LEAST_JUDGED = 4  # draws of a point, before the next ones correct the tails
FIRST_MEMORY, LONGEST_MEMORY = 3, 60  # of the tails, in the breaches that are expected


def no_draws(task: Task, count: int) -> Tally:
    like = jnp.zeros((count, 1 + len(task.floor) + task.function.n_components), task.lower.dtype)
    return jax.vmap(lambda row: Tally.none(task, row))(like)


def with_draws(task: Task, draws: Tally, points: Points, owned: Array) -> Tally:
    """Entry (i, j) of `owned` says whether point j is a draw of design i."""

    def add(tally: Tally, mine: Array) -> Tally:
        return tally.add(task, points.only(mine)._replace(values=jnp.where(mine[:, None], points.values, jnp.nan)))

    return computed_once(jax.vmap(add)(draws, owned))


def means_of(draws: Tally) -> Array:
    """Zeros where there is no draw."""
    means = jax.vmap(lambda sample: sample.mean)(draws.sample)
    return computed_once(jnp.where(draws.sample.count[:, None] > 0, means, 0))


def objectives_in(task: Task, values: Array) -> Array:
    return values[:, 1 + len(task.floor) :]


def deviations_of(task: Task, draws: Tally, valid: Array, scales: Array) -> Array:
    """Of each value's noise. It may vary along the front, so a design's draws are pooled with its neighbours'."""
    scaled, sample = computed_once(objectives_in(task, means_of(draws)) / scales[None]), draws.sample
    weights = computed_once(1 / (1 + squared_distances(scaled[None], scaled[:, None]) / NEIGHBOURHOOD**2) ** 2)
    freedom = jnp.where(valid, jnp.maximum(sample.count - 1, 0), 0)[:, None]
    scatter = jnp.where(freedom > 0, jax.vmap(lambda row: row.scatter)(sample), 0)
    pooled = computed_once(matmul(weights, jnp.hstack([freedom, scatter])))
    return computed_once(jnp.sqrt(pooled[:, 1:] / positive_or(pooled[:, :1], 1)))


class Tails(NamedTuple):
    """Under a reliability: by how many deviations each inequality's quantile lies above its mean, all along the front.

    They follow how often the members' new draws pass it (Robbins and Monro, 1951). That assumes no law, and allows
    for the luck of the points that were kept.
    """

    heights: Array
    memory: Array

    @staticmethod
    def first(task: Task) -> "Tails | None":
        if task.reliability is None:
            return None
        heights = DECAY * jnp.log(task.reliability / (1 - task.reliability))
        return Tails(heights=heights, memory=jnp.full_like(heights, FIRST_MEMORY))

    def corrected(self, task: Task, before: "Estimates", points: Points, owned: Array) -> "Tails":
        assert task.reliability is not None
        own, share = slice(1, 1 + len(self.heights)), task.reliability
        risk = (1 - share) / (1 - share + share * math.exp(MOST_MARGIN))
        tests = owned & (before.draws.sample.count >= LEAST_JUDGED)[:, None] & jnp.isfinite(points.f)[None]
        tests = tests[:, :, None] & (before.deviations[:, None, own] > 0)
        passes = tests & (points.values[None, :, own] > before.values[:, None, own])
        count, beyond = (flags.astype(risk.dtype).sum(axis=(0, 1)) for flags in (tests, passes))
        memory = jnp.minimum(self.memory + risk * (1 - risk) * count, LONGEST_MEMORY)
        return Tails(heights=self.heights + DECAY * (beyond - risk * count) / memory, memory=memory)


class Estimates(NamedTuple):
    """Of a stack of designs."""

    x: Array
    draws: Tally
    deviations: Array
    values: Array  # the means; under a reliability, the inequalities' quantiles

    @staticmethod
    def of(task: Task, x: Array, draws: Tally, deviations: Array, tails: Tails | None) -> "Estimates":
        values = means_of(draws)
        if tails is not None:
            heights = jnp.pad(tails.heights, (1, values.shape[1] - 1 - len(tails.heights)))
            values = refuted(task, draws, values + heights[None] * deviations)
        return Estimates(x=x, draws=draws, deviations=deviations, values=computed_once(values))

    @property
    def errors(self) -> Array:
        return self.deviations / jnp.sqrt(jnp.maximum(self.draws.sample.count, 1))[:, None]

    def judged(self, task: Task, plan: Plan, hope: float = 0) -> Designs:
        """With the constraints' margins for a mature point, less `hope` standard errors."""
        own, count = slice(1, 1 + len(task.floor)), jnp.maximum(self.draws.sample.count, plan.mature)[:, None]
        depths = CONFIDENCE * jnp.sqrt(1 / count + 1 / plan.final)  # at which the final mean will be feasible too
        if task.reliability is not None:
            is_quantile = jnp.arange(len(task.floor)) < len(task.reliability)
            depths = jnp.where(is_quantile[None], QUANTILE_CONFIDENCE / jnp.sqrt(count), depths)
        margins = jnp.minimum(depths * self.deviations[:, own], WIDEST_MARGIN * (task.ceiling - task.floor)[None])
        constraints = self.values[:, own]
        excess = jnp.maximum(constraints - task.ceiling[None], task.floor[None] - constraints)
        violation = jnp.maximum(excess + margins - hope * self.errors[:, own], 0).sum(axis=1)
        designs = Designs(self.x, objectives_in(task, self.values), constraints, violation, self.draws)
        return computed_once(designs.only(self.draws.sample.count > 0))


def refuted(task: Task, draws: Tally, estimates: Array) -> Array:
    """The `draws`' means. Under a reliability the inequalities keep their `estimates`, unless too many have broken."""
    if task.reliability is None:
        return means_of(draws)
    return jax.vmap(lambda tally, values: tally.values(task, values))(draws, estimates)
