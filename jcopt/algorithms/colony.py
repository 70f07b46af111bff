"""A population that grows into a fixed number of slots, as weeds do."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.xla.control import concatenate, put


class Colony(NamedTuple):
    population: Points  # the slots past `size` are scored as the worst
    size: Array

    @property
    def in_use(self) -> Array:
        return jnp.arange(len(self.population.f)) < self.size


def found_colony(task: Task, key: Array, ledger: Ledger, size: int, slots: int) -> tuple[Colony, Ledger]:
    population, ledger = task.evaluate(ledger, task.sample(key, slots), jnp.arange(slots) < size)
    return Colony(population, jnp.asarray(size, np.int32)), ledger


def sow(task: Task, ledger: Ledger, colony: Colony, x: Array, count: Array) -> tuple[Colony, Ledger]:
    """Evaluates the first `count` rows of `x`, and appends them to a copy of the colony with room for all."""
    seeds, ledger = task.evaluate(ledger, x, jnp.arange(len(x)) < count)
    room = concatenate(seeds, colony.population.only(False))
    return Colony(put(put(room, 0, colony.population), colony.size, seeds), colony.size + count), ledger
