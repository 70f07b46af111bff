"""The pairs of infeasibility and barrier objective that a trial point has to improve on, in one or the other."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

SLOTS = 64  # when they are full the oldest pair is forgotten
INFEASIBILITY_MARGIN, OBJECTIVE_MARGIN = 1e-5, 1e-8
FIRST_CEILING, SINKING, HEADROOM = 10.0, 0.9, 2.0
LEAST_CEILING = 0.01  # for each constraint


class Filter(NamedTuple):
    infeasibilities: Array
    objectives: Array
    added: Array
    first: Array  # the infeasibility at the start, or 1
    ceiling: Array  # on the infeasibility

    def allows(self, infeasibility: Array, objective: Array) -> Array:
        barred = (infeasibility >= self.infeasibilities) & (objective >= self.objectives)
        return (infeasibility <= self.ceiling) & ~(barred & (jnp.arange(SLOTS) < self.added)).any()

    def add(self, wanted: Array, infeasibility: Array, objective: Array) -> "Filter":
        """Equation 22."""
        slot = wanted & (jnp.arange(SLOTS) == self.added % SLOTS)
        infeasibility, objective = to_beat(infeasibility, objective)
        return self._replace(
            infeasibilities=jnp.where(slot, infeasibility, self.infeasibilities),
            objectives=jnp.where(slot, objective, self.objectives),
            added=self.added + wanted,
        )

    def tightened(self, infeasibility: Array, m: int) -> "Filter":
        """The ceiling sinks with every iteration, so that f cannot lure the iterates along outside the constraints."""
        least = jnp.maximum(HEADROOM * infeasibility, max(LEAST_CEILING * m, 1))
        return self._replace(ceiling=jnp.maximum(SINKING * self.ceiling, jnp.minimum(least, self.ceiling)))

    def cleared(self, wanted: Array) -> "Filter":
        return self._replace(added=jnp.where(wanted, 0, self.added))


def empty_filter(first: Array, m: int) -> Filter:
    empty, first = jnp.zeros(SLOTS, first.dtype), jnp.maximum(first, 1)
    return Filter(
        infeasibilities=empty,
        objectives=empty,
        added=jnp.int32(0),
        first=first,
        ceiling=FIRST_CEILING * jnp.maximum(first, LEAST_CEILING * m),
    )


def to_beat(infeasibility: Array, objective: Array) -> tuple[Array, Array]:
    """Equation 18."""
    return (1 - INFEASIBILITY_MARGIN) * infeasibility, objective - OBJECTIVE_MARGIN * infeasibility
