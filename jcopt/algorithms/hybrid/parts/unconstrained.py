"""Restarts that follow f alone, and heed the constraints only if that beats the incumbent."""

import dataclasses

import jax.numpy as jnp

from jcopt.algorithms.hybrid.draws import Draws
from jcopt.algorithms.hybrid.local_start import LocalStart
from jcopt.algorithms.hybrid.part import Entry
from jcopt.algorithms.hybrid.parts.restarts import Restarts
from jcopt.core.points import Points
from jcopt.core.task import Task


@dataclasses.dataclass(frozen=True)
class UnconstrainedRestarts(Restarts):
    def entry(self, task: Task) -> Entry:
        return Entry(usual=100 * task.n, behind_an_opener=100 * task.n)

    def draw(self, task: Task, draws: Draws, incumbent: Points) -> LocalStart:
        return super().draw(task, draws, incumbent)._replace(ignore_constraints=jnp.array(True))
