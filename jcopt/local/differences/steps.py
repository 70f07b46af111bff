"""How long the steps of finite differences are, and where they lead."""

from types import ModuleType

import jax.numpy as jnp
from jax import Array

from jcopt.xla import arrays

FEATURE_SHARE = 0.01  # of a variable's scale: the distance over which slopes are assumed to change


def step_sizes(x: arrays.Array, scales: arrays.Array, central: Array | bool, xp: ModuleType = jnp) -> Array:
    """Those that balance the rounding of x against the bend of the functions."""
    feature = FEATURE_SHARE * scales
    noise = xp.finfo(x.dtype).eps * xp.maximum(xp.abs(x), feature)
    return xp.where(central, xp.cbrt(noise * feature**2), xp.sqrt(noise * feature))


def both_sides(x: Array, sizes: Array, lower: Array, upper: Array) -> Array:
    """Two rows: each variable a step ahead and a step behind, inside the box. The first is a side that has room."""
    sizes = jnp.where(upper - x >= jnp.minimum(sizes, x - lower), sizes, -sizes)
    return jnp.clip(jnp.stack([x + sizes, x - sizes]), lower[None], upper[None])


def one_at_a_time(x: Array, moved: Array) -> Array:
    """A row for each variable: `x` with only that variable `moved`."""
    return jnp.where(jnp.eye(len(x), dtype=bool), moved[None], x[None])
