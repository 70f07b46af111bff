"""Keeps a feasible point close behind a centre that nears the optimum from outside, since only such a point counts.

Now and then, and with the run's last evaluations, an iteration takes the shortest step that should lead inside.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.linear import dot
from jcopt.local.refiner import Progress
from jcopt.local.trust_region.margins import Outlook, inside_margins, room_to_gain
from jcopt.local.trust_region.models import Models

LONGEST_OUTSIDE, LAST_TRIES = 10, 3  # iterations
WORTHWHILE = 1.5  # times what its margins cost f, which a step inside must stand to gain


class Shadow(NamedTuple):
    outside: Array  # iterations since the centre was feasible, or a step went inside
    misses: Array  # such steps in a row that were not feasible

    def is_due(self, task: Task, progress: Progress, models: Models, outlook: Outlook, trusted: Array) -> Array:
        """Whether to step inside now. Until the last tries, that waits for models that are `trusted`."""
        if task.traits.noisy or not len(task.floor):  # no single draw shows that a point is feasible
            return jnp.array(False)
        centre, multipliers = progress.point, progress.multipliers
        cost = dot(jnp.abs(multipliers), inside_margins(task, centre, models, self.misses))
        gains = room_to_gain(task, models, multipliers, outlook) > WORTHWHILE * cost
        overdue = (self.outside > LONGEST_OUTSIDE) & (multipliers != 0).any() & trusted
        last = (outlook.tries <= LAST_TRIES) & (self.outside + self.misses > 0)
        return (centre.violation > 0) & gains & (overdue | last)

    def behind(self, centre: Points) -> "Shadow":
        """After any other iteration."""
        outside = centre.violation > 0
        return Shadow(outside=jnp.where(outside, self.outside + 1, 0), misses=jnp.where(outside, self.misses, 0))

    def moved_to(self, point: Points) -> "Shadow":
        return Shadow(outside=jnp.zeros_like(self.outside), misses=jnp.where(point.violation > 0, self.misses + 1, 0))
