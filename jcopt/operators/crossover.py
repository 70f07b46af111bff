"""Crossover."""

import jax.numpy as jnp
from jax import Array

from jcopt.primitives import random
from jcopt.xla.barrier import computed_once


def binomial_mask(key: Array, shape: tuple[int, int], rate: Array | float) -> Array:
    """Which coordinates come from the mutant: each with probability `rate` (one, or one a row), and one for certain."""
    coin_key, forced_key = random.split(key)
    forced = random.integers(forced_key, (shape[0], 1), shape[1])
    return (random.uniform(coin_key, shape) < jnp.reshape(rate, (-1, 1))) | (jnp.arange(shape[1])[None] == forced)


def binomial(key: Array, target: Array, mutant: Array, rate: Array | float) -> Array:
    """Binomial crossover of two stacks of points (Hu et al., Eq. 7; Jia et al., Eq. 13)."""
    return jnp.where(binomial_mask(key, (len(target), target.shape[1]), rate), mutant, target)


def exponential(key: Array, target: Array, mutant: Array, rate: Array | float) -> Array:
    """Exponential crossover of two stacks of points (Storn and Price, 1997), with one `rate` or one a row.

    L coordinates in a row come from the mutant, starting anywhere and wrapping round, where P(L > k) = rate^k.
    """
    (size, n), (start_key, length_key) = target.shape, random.split(key)
    past_start = (jnp.arange(n)[None] - random.integers(start_key, (size, 1), n)) % n
    # One draw u decides a row: the coordinate k places on is taken if rate^k >= 1 - u.
    log_rate = jnp.log(jnp.reshape(jnp.asarray(rate, float), (-1, 1)))
    log_rate, log_draw = computed_once((log_rate, jnp.log1p(-random.uniform(length_key, (size, 1)))))
    return jnp.where((past_start == 0) | (past_start * log_rate >= log_draw), mutant, target)
