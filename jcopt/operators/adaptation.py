"""Success-history adaptation of DE's F and Cr (Tanabe and Fukunaga, 2013 and 2014)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.primitives import random
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import select, take

LENGTH = 6
FIRST_SCALE, FIRST_RATE = 0.7, 0.3
SCALE_SPREAD, RATE_SPREAD = 0.1, 0.15


class SuccessHistory(NamedTuple):
    """The mean F and Cr of the successful trials in each of the last few generations that had any."""

    scales: Array
    rates: Array


def empty_history(dtype: np.dtype) -> SuccessHistory:
    return SuccessHistory(jnp.full(LENGTH, FIRST_SCALE, dtype), jnp.full(LENGTH, FIRST_RATE, dtype))


def draw_parameters(key: Array, history: SuccessHistory, count: int) -> tuple[Array, Array]:
    """`count` values of F, with heavy tails, and of Cr, triangular, each pair around one entry of the history."""
    entry_key, spread_key = random.split(key)
    scale, rate = take(history, random.integers(entry_key, (count,), LENGTH))
    u, v, w = random.uniform(spread_key, (3, count))
    cauchy_like = (u - 0.5) / (np.pi * (u * (1 - u) + 1e-9))  # the tails of tan(pi (u - 1/2)), without its cost
    return computed_once(
        (jnp.minimum(jnp.abs(scale + SCALE_SPREAD * cauchy_like), 1), jnp.clip(rate + RATE_SPREAD * (v - w), 0, 1))
    )


def learn(history: SuccessHistory, scales: Array, rates: Array, weights: Array) -> SuccessHistory:
    """Replaces the oldest entry with the weighted Lehmer means, unless no trial has a weight."""

    def pushed(entries: Array, values: Array) -> Array:
        return jnp.append(entries[1:], lehmer_mean(values, weights))

    return select(
        weights.sum() > 0, SuccessHistory(pushed(history.scales, scales), pushed(history.rates, rates)), history
    )


def lehmer_mean(values: Array, weights: Array) -> Array:
    """sum(w v^2) / sum(w v)"""
    total = (weights * values).sum()
    return (weights * values**2).sum() / jnp.where(total > 0, total, 1)
