"""Ways to bring a point back into the box."""

import jax.numpy as jnp
from jax import Array


def reflect(x: Array, lower: Array, upper: Array) -> Array:
    """Mirrors each coordinate in the bound that it crossed (Jia et al., Eq. 12), then clips."""
    lower = jnp.broadcast_to(lower, x.shape)
    upper = jnp.broadcast_to(upper, x.shape)
    return jnp.clip(jnp.where(x < lower, 2 * lower - x, jnp.where(x > upper, 2 * upper - x, x)), lower, upper)


def halfway_to_bound(x: Array, parent: Array, lower: Array, upper: Array) -> Array:
    """Puts a coordinate that crossed a bound midway between its parent and that bound (Zhang and Sanderson, 2009)."""
    lower = jnp.broadcast_to(lower, x.shape)
    upper = jnp.broadcast_to(upper, x.shape)
    return jnp.where(x < lower, (parent + lower) / 2, jnp.where(x > upper, (parent + upper) / 2, x))


def fold_smoothly(x: Array, lower: Array, upper: Array, margins: Array) -> Array:
    """Maps all of space onto the box, so that an optimum on a bound becomes a smooth one, as pycma does.

    It leaves a point that is at least `margins` inside. A parabola then reaches the bound, and the rest is mirrored.
    """
    lower, upper, margins = (jnp.broadcast_to(each, x.shape) for each in (lower, upper, margins))
    x = reflect(x, lower - margins, upper + margins)
    bend = jnp.where(margins > 0, 1 / (4 * margins), 0)
    near_lower = lower + bend * (x - lower + margins) ** 2
    near_upper = upper - bend * (x - upper - margins) ** 2
    return jnp.where(x < lower + margins, near_lower, jnp.where(x > upper - margins, near_upper, x))


def unfold(x: Array, lower: Array, upper: Array, margins: Array) -> Array:
    """The nearest point that `fold_smoothly` maps to the point `x` of the box."""
    near_lower = lower - margins + 2 * jnp.sqrt(margins * jnp.abs(x - lower))
    near_upper = upper + margins - 2 * jnp.sqrt(margins * jnp.abs(upper - x))
    return jnp.where(x < lower + margins, near_lower, jnp.where(x > upper - margins, near_upper, x))
