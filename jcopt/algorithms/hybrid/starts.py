"""Where a refinement starts, and what it may ignore at first."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jcopt.algorithms.hybrid.shares import Arm
from jcopt.core.budget import Ledger
from jcopt.core.feasibility import better
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.operators.mutation import grid_hop, hop
from jcopt.primitives import random
from jcopt.primitives.control import put, select, take


class Attempt(NamedTuple):
    """One refinement. A first stage may ignore the constraints, or move stepped variables; a strict one follows."""

    start: Array
    unconstrained: Array
    released: Array

    def view(self, task: Task) -> Task:
        """The problem as this stage sees it."""
        floor = jnp.where(self.unconstrained, -jnp.inf, task.floor)
        ceiling = jnp.where(self.unconstrained, jnp.inf, task.ceiling)
        return task.adjusted(floor=floor, ceiling=ceiling, continuous=task.continuous | self.released)


def first_attempt(task: Task, key: Array, best: Points) -> Attempt:
    """From the `best` point that the run has inherited, if there is one."""
    return Attempt(jnp.where(jnp.isfinite(best.f), best.x, task.sample(key, 1)[0]), jnp.array(False), _stepped(task))


def strict_attempt(x: Array) -> Attempt:
    return Attempt(x, jnp.array(False), jnp.zeros(len(x), bool))


def draw_attempt(task: Task, key: Array, arm: Array, best: Array) -> Attempt:
    sample_key, hop_key, kind_key = random.split(key, 3)
    nearby = hop(hop_key, best, task.lower, task.upper)
    if task._has_steps:
        on_grid = _stepped(task).any() & (random.uniform(kind_key) < 0.5)
        nearby = jnp.where(on_grid, grid_hop(hop_key, best, task.steps * _stepped(task)), nearby)
    start = jnp.where(arm == Arm.HOP, nearby, task.sample(sample_key, 1)[0])
    # A hop keeps the stepped variables that it moved, and lets the others adapt.
    released = _stepped(task) & ((arm < Arm.HOP) | ((arm == Arm.HOP) & (nearby == best)))
    return Attempt(start, arm == Arm.UNCONSTRAINED, released)


def evaluate_start(task: Task, ledger: Ledger, arm: Array, start: Array) -> tuple[Points, Ledger]:
    """Workers that would be idle try other starts of the same kind, and one that sets a record takes over."""
    if (workers := task._function.workers) == 1:
        return task.evaluate(ledger, start)
    keys, record = jnp.stack(random.split(task.key(ledger), workers)), ledger.best
    others = jax.vmap(lambda key: draw_attempt(task, key, arm, record.x).start)(keys)
    points, ledger = task.evaluate(ledger, put(others, 0, start), (jnp.arange(workers) == 0) | (ledger.evaluations > 0))
    return select(better(ledger.best, record), ledger.best, take(points, 0)), ledger


def _stepped(task: Task) -> Array:
    return (task.steps > 0) & (task.upper > task.lower)
