"""Crossover."""

import jax.numpy as jnp
from jax import Array

from jcopt.primitives import random


def binomial_mask(key: Array, shape: tuple[int, int], rate: Array | float) -> Array:
    """Which coordinates come from the mutant: each with probability `rate` (one, or one a row), and one for certain."""
    coin_key, forced_key = random.split(key)
    forced = random.integers(forced_key, (shape[0], 1), shape[1])
    return (random.uniform(coin_key, shape) < jnp.reshape(rate, (-1, 1))) | (jnp.arange(shape[1])[None] == forced)


def binomial(key: Array, target: Array, mutant: Array, rate: Array | float) -> Array:
    """Binomial crossover of two stacks of points (Hu et al., Eq. 7; Jia et al., Eq. 13)."""
    return jnp.where(binomial_mask(key, (len(target), target.shape[1]), rate), mutant, target)
