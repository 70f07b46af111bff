"""How far inside each constraint a step of the trust region aims."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.linear import dot, matvec, norm, positive_or
from jcopt.local.refiner import ROUNDING_MARGIN, distance_outside, inner_limits
from jcopt.local.trust_region.models import Models
from jcopt.primitives import random
from jcopt.xla.barrier import computed_once

# These are in standard deviations of a constraint's noise.
LEAST_MARGIN, USUAL_MARGIN, INSIDE_MARGIN, MOST_MARGIN = -0.5, 1.0, 1.5, 2.0
MARGIN_FOR_CHEAPNESS = 0.6  # for each factor e by which a constraint's price is below that of the dear ones
LEAST_GAIN = 0.3  # less than the margin that would only equal the best point
JITTER = 0.5
LOGISTIC_SLOPE = 1.7  # with which the logistic function is nearest to the normal distribution

HOPED_HITS, MOST_CHANCE = 4, 0.9  # feasible points among the tries that are left; and the chance of each
INSIDE_SHARE = 0.2  # of the distance that a step inside has to go
WIDEST_MARGIN = 0.3  # of the radius


class Outlook(NamedTuple):
    """How the whole run stands."""

    to_beat: Array  # f of its best feasible point, or inf
    tries: Array  # the iterations that its budget still pays for


def outlook_of(task: Task, best: Points, evaluations_left: Array) -> Outlook:
    to_beat = jnp.where(best.violation == 0, best.f, jnp.inf)
    return Outlook(to_beat=to_beat, tries=evaluations_left // task.traits.workers)


def room_to_gain(task: Task, models: Models, multipliers: Array, outlook: Outlook) -> Array:
    """By how much the centre would beat the best point, to first order, if its binding constraints were just met."""
    excesses = models.constant[1:] - jnp.where(multipliers < 0, task.floor, task.ceiling)
    return outlook.to_beat - models.constant[0] - dot(multipliers, jnp.where(multipliers != 0, excesses, 0))


def noise_margins(task: Task, key: Array, models: Models, multipliers: Array, outlook: Outlook) -> Array:
    """Those of a step towards the optimum.

    A point counts only if the noise leaves every constraint met. So steps are as bold as the tries that are left allow,
    and always bold enough to beat the best point. The constraints that cost f least buy most of the chance.
    """
    noise = models.noise[1:]
    if task.traits.noisy:  # means are judged then, and not single values
        return USUAL_MARGIN * noise
    prices = jnp.abs(multipliers) * noise
    dear_ones = positive_or(prices.sum() ** 2 / dot(prices, prices), 1)
    chance = jnp.minimum(HOPED_HITS / jnp.maximum(outlook.tries, 1).astype(noise.dtype), MOST_CHANCE) ** (1 / dear_ones)
    affordable = jnp.log(chance / (1 - chance)) / LOGISTIC_SLOPE
    gainful = room_to_gain(task, models, multipliers, outlook) / positive_or(prices.sum(), jnp.inf) - LEAST_GAIN
    level = jnp.maximum(jnp.fmin(affordable, gainful) + JITTER * (random.uniform(key) - 0.5), LEAST_MARGIN)
    cheapness = jnp.log(jnp.where(prices > 0, prices.sum() / dear_ones / prices, 1))
    return jnp.clip(level + MARGIN_FOR_CHEAPNESS * cheapness, LEAST_MARGIN, MOST_MARGIN) * noise


def inside_margins(task: Task, centre: Points, models: Models, misses: Array) -> Array:
    """Those of a step that only has to be feasible. The models' slopes err, so they follow the distance to go."""
    slopes = norm(models.linear[:, 1:].T)
    distance = distance_outside(task, centre, slopes)
    return (1 + misses) * (INSIDE_SHARE * distance * slopes) + INSIDE_MARGIN * models.noise[1:]


def aims(task: Task, centre: Points, models: Models, units: Array, margins: Array) -> tuple[Array, Array]:
    """The constraints' ranges, drawn in by their rounding and by the `margins`."""
    sizes = matvec(jnp.abs(models.linear[:, 1:].T), jnp.abs(centre.x) / units) + jnp.abs(centre.values[1:])
    rounding = ROUNDING_MARGIN * jnp.finfo(units.dtype).eps * sizes
    widest = WIDEST_MARGIN * norm(models.linear[:, 1:].T)
    return computed_once(inner_limits(task, rounding + jnp.minimum(margins, widest)))
