"""The random numbers of one cycle's start. Every part draws from the same ones, so they are compiled once."""

import functools

import jax.numpy as jnp
from jax import Array

from jcopt.algorithms.hybrid.regions import Region, around, outward
from jcopt.core.task import Task
from jcopt.primitives import random


class Draws:
    """A part that needs other numbers splits `key`.

    Attributes:
        coin, size: uniform on [0, 1).
        lots: the same, one for each variable.
        zooms: true half of the time.
    """

    def __init__(self, task: Task, key: Array, incumbent: Array) -> None:
        self._task, self._incumbent = task, incumbent
        sample_key, self.key, kind_key, self.region_key = random.split(key, 4)
        (self.coin, zooms, self.size), self.lots = jnp.split(random.uniform(kind_key, (3 + task.n,)), [3])
        self.zooms = zooms < 0.5
        self._uniform = random.uniform(sample_key, (task.n,))

    def point_in(self, region: Region) -> Array:
        return region.lower + self._uniform * region.extent

    @functools.cached_property
    def box(self) -> Region:
        """The box, which reaches out by a random number of decades where it is unbounded."""
        return outward(self._task, self.size)

    @functools.cached_property
    def neighbourhood(self) -> Region:
        """A region that holds the incumbent: at the incumbent's own scale if this cycle `zooms`."""
        return around(self._task, self._incumbent, self.zooms, self.size)
