"""How a DE adapts its F, its Cr and its size."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.primitives import random
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import put, select, take

SPREAD = 0.1
TERMINAL = -1.0  # in the memory of Cr: from then on it is 0


def cauchy_scales(key: Array, centre: Array | float, count: int) -> Array:
    """`count` values of F ~ Cauchy(`centre`, 0.1), drawn again until positive and cut at 1 (Zhang and Sanderson, 2009).

    There is one `centre`, or one for each.
    """
    lowest = -jnp.arctan(centre / SPREAD)  # inverting only the positive tail is the same as drawing again
    scales = centre + SPREAD * jnp.tan(lowest + (np.pi / 2 - lowest) * random.uniform(key, (count,)))
    return jnp.clip(scales, 0, 1)


def normal_rates(key: Array, centre: Array | float, count: int) -> Array:
    """`count` values of Cr ~ N(`centre`, 0.1), cut to [0, 1] (Zhang and Sanderson, 2009)."""
    return jnp.clip(centre + SPREAD * random.normal(key, (count,)), 0, 1)


def lehmer_mean(values: Array, weights: Array) -> Array:
    """Σ w v² / Σ w v, or 0 if no value has a weight (Tanabe and Fukunaga, 2014). A mask may serve as the weights."""
    total = (weights * values).sum()
    return (weights * values**2).sum() / jnp.where(total > 0, total, 1)


class SuccessHistory(NamedTuple):
    """L-SHADE's memory: the mean F and Cr of the successful trials in each of the last few generations that had any.

    The source is Tanabe and Fukunaga, 2014.
    """

    scales: Array
    rates: Array
    position: Array  # of the entry that is replaced next

    @staticmethod
    def start(length: int) -> "SuccessHistory":
        """With 0.5 in every entry."""
        halves = jnp.full(length, 0.5, float)
        return SuccessHistory(scales=halves, rates=halves, position=jnp.int32(0))

    def draw(self, key: Array, count: int) -> tuple[Array, Array]:
        """`count` pairs of F ~ Cauchy(M_F[r], 0.1) and Cr ~ N(M_Cr[r], 0.1), each from a random entry r (Eqs. 1, 2)."""
        entry_key, scale_key, rate_key = random.split(key, 3)
        scale, rate = take((self.scales, self.rates), random.integers(entry_key, (count,), len(self.scales)))
        scales, rates = cauchy_scales(scale_key, scale, count), normal_rates(rate_key, rate, count)
        return computed_once((scales, jnp.where(rate == TERMINAL, 0, rates)))

    def learn(self, scales: Array, rates: Array, weights: Array) -> "SuccessHistory":
        """With the weighted Lehmer means in the next entry, unless no trial has a weight (Algorithm 1).

        The `weights` are the trials' gains, as from `ranking.gain_shares`. An entry whose successes all had Cr = 0
        gives Cr = 0 from then on.
        """
        ended = (take(self.rates, self.position) == TERMINAL) | ((weights * rates).sum() == 0)
        updated = SuccessHistory(
            scales=put(self.scales, self.position, lehmer_mean(scales, weights)),
            rates=put(self.rates, self.position, jnp.where(ended, TERMINAL, lehmer_mean(rates, weights))),
            position=(self.position + 1) % len(self.scales),
        )
        return select(weights.sum() > 0, updated, self)


def shrinking_size(first: int, last: int, progress: Array) -> Array:
    """N = round(first + (last - first) progress), for a `progress` from 0 to 1 (Tanabe and Fukunaga, 2014, Eq. 10).

    Shapes cannot change, so keep `first` slots, sorted best first. With `in_use = arange(first) < N`, give
    `task.evaluate` that as `wanted`, and keep `population.only(in_use)`.
    """
    return jnp.round(first + (last - first) * progress).astype(np.int32)
