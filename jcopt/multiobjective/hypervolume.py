"""Thins a front by dropping the point that adds least hypervolume, as SMS-EMOA does (Beume et al., 2007).

Objectives are scaled so that the front spans [0, 1] in each.
"""

import functools
import statistics

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.primitives.ordering import first, greatest, least
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import put, take

REFERENCE = 1.1
RAYS = 64
EVENNESS = 0.3  # area alone would leave wide gaps where a front of two objectives is flat or steep


def thinned(scaled: Array, members: Array, weights: Array, size: Array | int) -> Array:
    """Which `size` of the nondominated `members` stay. Each one's contribution counts `weights` times.

    A removal can only raise the others' contributions, so one is worked out only when its old value is the least.
    """
    columns = computed_once(scaled.T)
    index = jnp.arange(len(members), dtype=np.int32)
    ends = functools.reduce(jnp.logical_or, [index == first(column, among=members) for column in columns])

    def consider(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        members, bounds, previous, count = carry
        weakest = first(bounds, among=members)
        drops = weakest == previous  # its bound is up to date
        value = contribution(columns, members & (index != weakest), take(scaled, weakest)) * take(weights, weakest)
        return put(members, weakest, ~drops), put(bounds, weakest, value), weakest, count - drops

    start = members, jnp.where(ends, jnp.inf, 0).astype(scaled.dtype), jnp.int32(-1), members.sum(dtype=np.int32)
    return loops.while_loop(lambda carry: carry[3] > size, consider, start)[0]


def contribution(columns: Array, others: Array, point: Array) -> Array:
    """The volume that only `point` dominates: a rectangle for two objectives, and a quadrature for more."""
    if len(point) > 2:
        return _along_rays(columns, others, point)
    pairs = list(zip(columns, point, strict=True))
    above = [jnp.minimum(least(column, others & (column > own)), REFERENCE) - own for column, own in pairs]
    below = [own - jnp.maximum(greatest(column, others & (column < own)), 0) for column, own in pairs]
    # The second term is half of what the point's removal would add to the sum of the squared gaps.
    return above[0] * above[1] + EVENNESS * (above[0] * below[0] + above[1] * below[1])


def _along_rays(columns: Array, others: Array, point: Array) -> Array:
    """The mean m-th power of how far rays go before another point dominates them (Shang et al., 2020)."""
    slowness = 1 / _rays(len(point))
    leads = computed_once(jnp.where(others[None], jnp.maximum(columns - point[:, None], 0), REFERENCE))
    leads = computed_once(leads.astype(np.float32))
    # Floats that are not negative order as their bits do, and integer minima vectorise.
    reaches = [
        lax.bitcast_convert_type(lead[:, None] * ray[None], np.int32) for lead, ray in zip(leads, slowness, strict=True)
    ]
    lengths = lax.bitcast_convert_type(functools.reduce(jnp.maximum, reaches).min(axis=0), np.float32)
    lengths = jnp.minimum(lengths, ((REFERENCE - point)[:, None] * slowness).min(axis=0))
    return (lengths ** len(point)).mean()


@functools.cache
def _rays(objectives: int) -> np.ndarray:
    """Unit columns, spread over the positive orthant by a Kronecker sequence."""
    generators = np.sqrt([2, 3, 5, 7, 11][:objectives])
    shares = (0.5 + np.outer(generators, np.arange(1, RAYS + 1))) % 1
    normal = np.vectorize(statistics.NormalDist().inv_cdf)((1 + shares) / 2)
    return (normal / np.linalg.norm(normal, axis=0)).astype(np.float32)
