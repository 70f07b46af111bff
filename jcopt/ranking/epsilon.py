"""The schedule of the epsilon-level comparison (Takahama and Sakai, 2006), and DE's gains under it."""

import jax.numpy as jnp
from jax import Array

from jcopt.core.points import Points
from jcopt.xla.barrier import computed_once

TOLERANT_SHARE, TOLERANCE_POWER = 0.6, 5  # the tolerated violation is zero after this share of the search
RARE = 0.2


def typical_violation(points: Points, size: Array | int) -> Array:
    """The geometric mean of the violations, or 0 where feasible points are not rare among the `size` in use."""
    violating = jnp.isfinite(points.violation) & (points.violation > 0)
    mean = jnp.exp(jnp.where(violating, jnp.log(points.violation), 0).sum() / jnp.maximum(violating.sum(), 1))
    return jnp.where((points.violation == 0).sum() < RARE * size, mean, 0)


def tolerated_violation(first_level: Array, progress: Array) -> Array:
    """`progress` runs from 0 to 1."""
    return first_level * jnp.maximum(1 - progress / TOLERANT_SHARE, 0) ** TOLERANCE_POWER


def gain_shares(new: Points, old: Points) -> Array:
    """Each trial's share of the generation's gain in f, plus its share of the gain in violation."""

    def shares(gain: Array) -> Array:
        gain = jnp.where(jnp.isfinite(gain) & (gain > 0), gain, 0)
        return jnp.where(gain > 0, gain / gain.sum(), 0)

    in_f = jnp.where(new.violation == old.violation, old.f - new.f, 0)
    return computed_once(shares(in_f) + shares(old.violation - new.violation))
