"""Ways to bring a point back into the box."""

import jax.numpy as jnp
from jax import Array


def reflect(x: Array, lower: Array, upper: Array) -> Array:
    """Mirrors each coordinate in the bound that it crossed (Jia et al., Eq. 12), then clips."""
    lower = jnp.broadcast_to(lower, x.shape)
    upper = jnp.broadcast_to(upper, x.shape)
    return jnp.clip(jnp.where(x < lower, 2 * lower - x, jnp.where(x > upper, 2 * upper - x, x)), lower, upper)


def halfway_to_bound(x: Array, parent: Array, lower: Array, upper: Array) -> Array:
    """Puts a coordinate that crossed a bound midway between its parent and that bound."""
    lower = jnp.broadcast_to(lower, x.shape)
    upper = jnp.broadcast_to(upper, x.shape)
    return jnp.where(x < lower, (parent + lower) / 2, jnp.where(x > upper, (parent + upper) / 2, x))
