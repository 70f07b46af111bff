"""How weeds reproduce (Hu et al., sections 3.1 and 5.1)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.primitives import random
from jcopt.primitives.ordering import owners
from jcopt.xla.control import take


def seed_counts(fitness: Array, fewest: int, most: int) -> Array:
    """floor(S_max - (S_max - S_min) f_i), for a fitness from 0 (best) to 1 (Eq. 12)."""
    return jnp.floor(most - (most - fewest) * fitness).astype(np.int32)


def neighbourhood_spread(x: Array, fitness: Array, neighbours: Array) -> Array:
    """|Σ f_j (x_j - x_i) / Σ f_j| / n_i over the neighbours j of each weed i, or 0 where Σ f_j is 0 (Eq. 14)."""
    weights = take(fitness, neighbours)
    total = weights.sum(axis=1, keepdims=True)
    pull = sum(weights[:, j, None] * (take(x, neighbours[:, j]) - x) for j in range(neighbours.shape[1]))
    return jnp.abs(pull) / (jnp.where(total > 0, total, 1) * neighbours.shape[1])


def shrinking_spread(progress: Array, first: Array | float, last: Array | float, power: Array | float) -> Array:
    """(sd_max - sd_min) (1 - progress)^m + sd_min (Eq. 6)."""
    return (first - last) * (1 - progress) ** power + last


def disperse(key: Array, x: Array, spread: Array, counts: Array, slots: int) -> Array:
    """`counts[i]` normally distributed seeds around each weed i, packed into the first of `slots` rows."""
    centre, deviation = take((x, jnp.broadcast_to(spread, x.shape)), owners(counts, slots))
    return centre + deviation * random.normal(key, centre.shape)
