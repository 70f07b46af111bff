"""The exact front of a problem with so few points that the budget pays for them all."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.budget import Ledger, stop
from jcopt.core.task import Task
from jcopt.modelling.input.box import Box
from jcopt.multiobjective.archive import Archive, admit, empty_archive, raw, report
from jcopt.multiobjective.designs import evaluate, known_designs
from jcopt.primitives.configuration import configuration
from jcopt.xla import loops
from jcopt.xla.control import concatenate

BATCH = 64
LEAST_CAPACITY = 1000  # a point that was dropped for lack of room could not rule out those that it dominates


def count_points(box: Box) -> float:
    """Infinite if a variable is continuous."""
    if box.continuous.any():
        return math.inf
    steps = np.ones_like(box.lower) if box.steps is None else np.where(box.steps > 0, box.steps, 1)
    return math.prod((np.round((box.upper - box.lower) / steps) + 1).tolist())


class State(NamedTuple):
    archive: Archive
    origin: Array  # the run's first point, from which the grid is counted, round and round
    visited: Array


@configuration
class Enumeration:
    """Visits each of the grid's `points` once, and keeps at most `size`."""

    size: int
    points: int

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[State, Ledger]:
        designs, ledger = evaluate(task, ledger, task.lower[None])
        origin = designs.x[0]
        if task.known is not None:
            designs = concatenate(known_designs(task), designs)
        archive = empty_archive(designs, min(self.points, max(LEAST_CAPACITY, self.size)))
        return State(archive=admit(archive, raw(designs)), origin=origin, visited=jnp.int32(1)), ledger

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        numbers = state.visited + jnp.arange(BATCH, dtype=np.int32)
        designs, ledger = evaluate(task, ledger, _grid_points(task, state.origin, numbers), numbers < self.points)
        ends = state.visited + BATCH >= self.points
        room = jnp.where(ends, self.size, len(state.archive.grades))
        archive = admit(state.archive, raw(designs), room=room)
        return state._replace(archive=archive, visited=state.visited + BATCH), stop(ledger, ends)

    def info(self, state: State) -> dict[str, Array]:
        return report(state.archive) | {"complete": state.visited >= self.points}


def _grid_points(task: Task, origin: Array, numbers: Array) -> Array:
    """Each number is written in the mixed radix of the variables' counts of values."""
    steps = jnp.where(task.steps > 0, task.steps, 1)
    counts, firsts = (jnp.round((x - task.lower) / steps).astype(np.int32) for x in (task.upper + steps, origin))
    _, digits = loops.scan(jnp.divmod, numbers, counts)
    return task.lower[None] + (digits.T + firsts[None]) % counts[None] * steps[None]
