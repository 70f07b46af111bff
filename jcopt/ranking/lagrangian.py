"""An adaptive augmented Lagrangian for ranking (Atamna, Auger and Hansen, 2016; Dufossé and Hansen, 2021).

Values are rows of (f, g, h), and constraint i should lie in [low_i, high_i].
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.xla.barrier import computed_once

DAMPING = 5
SMALL_PENALTY, SLOW_CHANGE = 10, 5  # the papers' k1 and k2
FIRST_WEIGHT = 10


class Lagrangian(NamedTuple):
    multipliers: Array
    weights: Array  # 0 until they have been set
    low: Array
    high: Array
    last: Array  # the values at the last centre

    def excess(self, values: Array) -> Array:
        """How far each constraint is outside its range, once shifted by its multiplier."""
        shifted = values[1:] + self.multipliers / self.weights
        return shifted - jnp.clip(shifted, self.low, self.high)

    def fitness(self, values: Array) -> Array:
        return values[0] + (self.weights * self.excess(values) ** 2 - self.multipliers**2 / self.weights).sum() / 2


def unset_lagrangian(low: Array, high: Array) -> Lagrangian:
    zeros = jnp.zeros_like(low)
    return Lagrangian(zeros, weights=zeros, low=low, high=high, last=jnp.full(1 + len(low), jnp.nan, low.dtype))


def with_first_weights(old: Lagrangian, spreads: Array) -> Lagrangian:
    """Sets those that are unset, so that a typical change of a constraint outweighs one of f."""
    spreads = jnp.where(spreads > 0, spreads, 1)
    return old._replace(weights=jnp.where(old.weights > 0, old.weights, FIRST_WEIGHT * spreads[0] / spreads[1:] ** 2))


def learn(old: Lagrangian, values: Array, n: int) -> Lagrangian:
    """After the centre of a search in `n` variables has moved to a point with these `values`."""
    excess = computed_once(old.excess(values))
    gap = excess - old.multipliers / old.weights
    too_soft = old.weights * gap**2 < SMALL_PENALTY * jnp.abs(old.fitness(values) - old.fitness(old.last)) / n
    too_soft |= SLOW_CHANGE * jnp.abs(values[1:] - old.last[1:]) < jnp.abs(gap)
    change = 2 ** (n**-0.5)
    factors = jnp.where((excess != 0) & jnp.isfinite(old.last[0]), jnp.where(too_soft, change**0.25, 1 / change), 1)
    largest = jnp.finfo(values.dtype).max ** 0.3
    return old._replace(
        multipliers=old.multipliers + (old.weights * excess - old.multipliers) / DAMPING,
        weights=jnp.clip(old.weights * factors, 1 / largest, largest),
        last=values,
    )
