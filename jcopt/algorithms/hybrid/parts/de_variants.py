"""The evolution part's cheaper forms of L-SHADE's operators, which are in `jcopt.operators` as published.

The draws need no transcendental function, and the archive has a row for each member, so that filling it takes no loop.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.operators.adaptation import lehmer_mean
from jcopt.primitives import random
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import select, take

LENGTH = 6
FIRST_SCALE, FIRST_RATE = 0.7, 0.3
SCALE_SPREAD, RATE_SPREAD = 0.1, 0.15


class RecentMeans(NamedTuple):
    """The mean F and Cr of the successful trials in each of the last few generations that had any."""

    scales: Array
    rates: Array


def empty_history(dtype: np.dtype) -> RecentMeans:
    return RecentMeans(jnp.full(LENGTH, FIRST_SCALE, dtype), jnp.full(LENGTH, FIRST_RATE, dtype))


def draw_parameters(key: Array, history: RecentMeans, count: int) -> tuple[Array, Array]:
    """`count` values of F, with heavy tails, and of Cr, triangular, each pair around one entry of the history."""
    entry_key, spread_key = random.split(key)
    scale, rate = take(history, random.integers(entry_key, (count,), LENGTH))
    u, v, w = random.uniform(spread_key, (3, count))
    cauchy_like = (u - 0.5) / (np.pi * (u * (1 - u) + 1e-9))  # the tails of tan(pi (u - 1/2)), without its cost
    return computed_once(
        (jnp.minimum(jnp.abs(scale + SCALE_SPREAD * cauchy_like), 1), jnp.clip(rate + RATE_SPREAD * (v - w), 0, 1))
    )


def learn(history: RecentMeans, scales: Array, rates: Array, weights: Array) -> RecentMeans:
    """Replaces the oldest entry with the weighted Lehmer means, unless no trial has a weight."""

    def pushed(entries: Array, values: Array) -> Array:
        return jnp.append(entries[1:], lehmer_mean(values, weights))

    return select(weights.sum() > 0, RecentMeans(pushed(history.scales, scales), pushed(history.rates, rates)), history)


def towards_elite(key: Array, x: Array, archive: Array, size: Array, share: float, scale: Array) -> Array:
    """v = x + F (x_pbest - x) + F (x_r1 - x_r2), for the first `size` members, best first.

    x_pbest is among the best `share` of them, and x_r2 comes as often from the `archive` as from the population.
    """
    leader_key, index_key, source_key = random.split(key, 3)
    leaders = random.integers(leader_key, (len(x),), jnp.maximum(2, (share * size).astype(size.dtype)))
    a, b = random.distinct_others(index_key, len(x), 2, size)
    other = jnp.where(random.uniform(source_key, (len(x), 1)) < 0.5, take(archive, b), take(x, b))
    return x + scale[:, None] * (take(x, leaders) - x + take(x, a) - other)
