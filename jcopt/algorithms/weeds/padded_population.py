"""A population that grows into a fixed number of slots, as weeds do."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.xla.control import concatenate, put, take
from jcopt.xla.execution import in_turn


class PaddedPopulation(NamedTuple):
    population: Points  # the slots past `size` are scored as the worst
    size: Array

    @property
    def in_use(self) -> Array:
        return jnp.arange(len(self.population.f)) < self.size


def first_population(task: Task, key: Array, ledger: Ledger, size: int, slots: int) -> tuple[PaddedPopulation, Ledger]:
    population, ledger = task.evaluate(ledger, task.sample(key, slots), jnp.arange(slots) < size)
    return PaddedPopulation(population, jnp.asarray(size, np.int32)), ledger


def sow(
    task: Task, ledger: Ledger, weeds: PaddedPopulation, seeds: Callable[[int], Array], count: Array, most: int
) -> tuple[PaddedPopulation, Ledger]:
    """Evaluates the first `count` seeds, and appends them to a copy of the colony with room for the `most`.

    `seeds(slots)` gives the first so many.
    """
    colony = weeds.population
    spare = take(colony.only(False), np.zeros(most, np.int32))

    def in_slots(slots: int) -> tuple[Points, Ledger]:
        points, after = task.evaluate(ledger, seeds(slots), jnp.arange(slots) < count)
        return put(concatenate(colony, spare), weeds.size, points), after

    if in_turn() and most > 1 and not task.traits.on_host:  # seeds seldom fill half, and a core pays for every slot
        grown, after = lax.cond(count <= most // 2, lambda: in_slots(most // 2), lambda: in_slots(most))
    else:
        grown, after = in_slots(most)
    return PaddedPopulation(grown, weeds.size + count), after
