"""The schedule of the epsilon-level comparison (Takahama and Sakai, 2006), and DE's gains under it."""

import jax.numpy as jnp
from jax import Array

from jcopt.core.points import Points
from jcopt.xla.barrier import computed_once

RARE = 0.2


def typical_violation(points: Points, size: Array | int) -> Array:
    """A first epsilon level: the geometric mean of the violations, or 0 if a fifth of `size` points are feasible."""
    violating = jnp.isfinite(points.violation) & (points.violation > 0)
    mean = jnp.exp(jnp.where(violating, jnp.log(points.violation), 0).sum() / jnp.maximum(violating.sum(), 1))
    return jnp.where((points.violation == 0).sum() < RARE * size, mean, 0)


def tolerated_violation(
    first_level: Array | float, progress: Array, until: Array | float = 0.6, power: Array | float = 5
) -> Array:
    """The epsilon level, for `tolerating`: first_level max(1 - progress / until, 0)^power (Takahama and Sakai, 2006).

    `progress` runs from 0 to 1.
    """
    return first_level * jnp.maximum(1 - progress / until, 0) ** power


def gain_shares(new: Points, old: Points) -> Array:
    """Each trial's share of the generation's gain in f, plus its share of the gain in violation.

    f counts where the violation is unchanged. Without constraints these are L-SHADE's weights, Δf / Σ Δf.
    """

    def shares(gain: Array) -> Array:
        gain = jnp.where(jnp.isfinite(gain) & (gain > 0), gain, 0)
        return jnp.where(gain > 0, gain / gain.sum(), 0)

    in_f = jnp.where(new.violation == old.violation, old.f - new.f, 0)
    return computed_once(shares(in_f) + shares(old.violation - new.violation))
