"""A population that grows into a fixed number of slots, as weeds do."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.xla.control import concatenate, put


class PaddedPopulation(NamedTuple):
    population: Points  # the slots past `size` are scored as the worst
    size: Array

    @property
    def in_use(self) -> Array:
        return jnp.arange(len(self.population.f)) < self.size


def first_population(task: Task, key: Array, ledger: Ledger, size: int, slots: int) -> tuple[PaddedPopulation, Ledger]:
    population, ledger = task.evaluate(ledger, task.sample(key, slots), jnp.arange(slots) < size)
    return PaddedPopulation(population, jnp.asarray(size, np.int32)), ledger


def sow(task: Task, ledger: Ledger, weeds: PaddedPopulation, x: Array, count: Array) -> tuple[PaddedPopulation, Ledger]:
    """Evaluates the first `count` rows of `x`, and appends them to a copy of the colony with room for all."""
    seeds, ledger = task.evaluate(ledger, x, jnp.arange(len(x)) < count)
    room = concatenate(seeds, weeds.population.only(False))
    return PaddedPopulation(put(put(room, 0, weeds.population), weeds.size, seeds), weeds.size + count), ledger
