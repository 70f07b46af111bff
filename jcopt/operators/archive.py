"""The archive of a DE's beaten parents."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.primitives import random
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import put, take


class Archive(NamedTuple):
    """Beaten parents, for `current_to_pbest_1` (Zhang and Sanderson, 2009). They fill the first rows of `x`."""

    x: Array
    filled: Array

    @staticmethod
    def empty(slots: int, n: int) -> "Archive":
        """With room for so many points of `n` variables."""
        return Archive(x=jnp.zeros((slots, n)), filled=jnp.int32(0))

    def shrunk(self, capacity: Array) -> "Archive":
        """Without the points past `capacity`."""
        return self._replace(filled=jnp.minimum(self.filled, capacity))

    def add(self, key: Array, x: Array, beaten: Array, capacity: Array | None = None) -> "Archive":
        """With the rows of `x` that were `beaten`. In a full archive each takes the place of a random point.

        It is full at `capacity`, which is at most its slots, and by default all of them.
        """
        room = len(self.x) if capacity is None else capacity
        lots = random.integers(key, beaten.shape, room)

        def add_one(member: Array, archive: Archive) -> Archive:
            enters, full = take(beaten, member), archive.filled >= room
            row = jnp.where(full, take(lots, member), archive.filled)
            kept = jnp.where(enters, take(x, member), take(archive.x, row))
            return Archive(x=put(archive.x, row, computed_once(kept)), filled=archive.filled + (enters & ~full))

        return loops.fori_loop(np.int32(0), np.int32(len(x)), add_one, self)
