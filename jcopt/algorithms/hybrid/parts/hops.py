"""Monotonic basin hopping: refinement from the incumbent, with a variable or two moved."""

import dataclasses

import jax.numpy as jnp

from jcopt.algorithms.hybrid.draws import Draws
from jcopt.algorithms.hybrid.local_start import LocalStart, local_start, movable_steps
from jcopt.algorithms.hybrid.part import Entry, Findings, Part
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.operators.mutation import grid_hop, hop


@dataclasses.dataclass(frozen=True)
class Hops(Part):
    share: float

    def weight(self, task: Task, findings: Findings) -> float:
        return self.share

    def entry(self, task: Task) -> Entry:
        return Entry(usual=120 * task.n, behind_an_opener=30 * task.n)

    def draw(self, task: Task, draws: Draws, incumbent: Points) -> LocalStart:
        """A hop keeps the stepped variables that it moved, and lets the others adapt."""
        stepped = movable_steps(task)
        x = hop(draws.key, incumbent.x, *draws.neighbourhood)
        if task.traits.discrete:
            on_grid = stepped.any() & (draws.coin < 0.5)
            x = jnp.where(on_grid, grid_hop(draws.key, incumbent.x, task.steps * stepped), x)
        return local_start(x, draws.neighbourhood, incumbent, near=True, relax_integers=stepped & (x == incumbent.x))
