"""Neighbourhoods. The first `size` slots of a population are in use; each function returns a row for every slot."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.primitives.ordering import order


def ring_neighbours(slots: int, size: Array | int, radius: int) -> Array:
    """The `radius` members on each side, by index (Hu et al., section 4). `size` must exceed `radius`."""
    offsets = np.array([offset for offset in range(-radius, radius + 1) if offset], np.int32)
    index = jnp.minimum(jnp.arange(slots, dtype=np.int32), size - 1)[:, None] + offsets[None]
    return jnp.where(index < 0, index + size, jnp.where(index >= size, index - size, index))


def nearest_neighbours(x: Array, size: Array | int, count: int) -> Array:
    """The `count` other members nearest in Euclidean distance (Hu et al., section 7.3)."""
    index = jnp.arange(len(x))
    others = (index[None] < size) & (index[None] != index[:, None])
    distances = jnp.where(others, jnp.sum((x[None] - x[:, None]) ** 2, axis=-1), jnp.inf)
    return jax.vmap(lambda row: order(row, count=count))(distances)
