"""How far inside each constraint a step of the trust region aims."""

import jax.numpy as jnp
from jax import Array

from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.linear import matvec, norm, positive_or
from jcopt.local.refiner import ROUNDING_MARGIN, inner_limits
from jcopt.local.trust_region.models import Models
from jcopt.primitives import random
from jcopt.xla.barrier import computed_once

LEAST_MARGIN, USUAL_MARGIN, MOST_MARGIN = -0.5, 1.0, 2.0  # standard deviations of a constraint's noise
MARGIN_FOR_CHEAPNESS = 0.6  # for each factor e by which a constraint's price is below the usual
WIDEST_MARGIN = 0.3  # of the radius


def noise_margins(task: Task, key: Array, prices: Array) -> Array | float:
    """How many standard deviations of its noise a step aims inside each constraint, where one costs f its price.

    A point counts only if the noise leaves every constraint met. The cheap ones buy that chance for least.
    """
    if task.traits.noisy:  # means are judged then, and not single values
        return USUAL_MARGIN
    usual_price = prices.sum() / jnp.maximum((prices > 0).sum(), 1).astype(prices.dtype)
    cheapness = jnp.log(positive_or(usual_price / prices, 1))
    return jnp.clip(USUAL_MARGIN * random.uniform(key) + MARGIN_FOR_CHEAPNESS * cheapness, LEAST_MARGIN, MOST_MARGIN)


def aims(task: Task, centre: Points, models: Models, units: Array, margins: Array | float) -> tuple[Array, Array]:
    """The constraints' ranges, drawn in by their rounding and by the `margins`."""
    sizes = matvec(jnp.abs(models.linear[:, 1:].T), jnp.abs(centre.x) / units) + jnp.abs(centre.values[1:])
    rounding = ROUNDING_MARGIN * jnp.finfo(units.dtype).eps * sizes
    widest = WIDEST_MARGIN * norm(models.linear[:, 1:].T)
    return computed_once(inner_limits(task, rounding + jnp.minimum(margins * models.noise[1:], widest)))
