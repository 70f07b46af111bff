"""Where a refinement starts, and what it may ignore at first."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jcopt.algorithms.hybrid.regions import around, inward, outward
from jcopt.algorithms.hybrid.shares import Arm
from jcopt.core.budget import Ledger
from jcopt.core.feasibility import better
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.operators.mutation import grid_hop, hop
from jcopt.primitives import random
from jcopt.xla.control import put, select, take


class Attempt(NamedTuple):
    """One refinement. A first stage may ignore the constraints, or move stepped variables; a strict one follows."""

    start: Array
    extent: Array  # of the region that it starts in
    unconstrained: Array
    released: Array

    def view(self, task: Task) -> Task:
        """The problem as this stage sees it."""
        floor = jnp.where(self.unconstrained, -jnp.inf, task.floor)
        ceiling = jnp.where(self.unconstrained, jnp.inf, task.ceiling)
        continuous = task.continuous | self.released
        return task.adjusted(floor=floor, ceiling=ceiling, continuous=continuous, _extent=self.extent)

    def strictly_from(self, x: Array) -> "Attempt":
        return Attempt(x, self.extent, jnp.array(False), jnp.zeros(len(x), bool))


def first_attempt(task: Task, key: Array, best: Points) -> Attempt:
    """From the `best` point that the run has inherited, if there is one."""
    region = outward(task, 0.0)
    start = jnp.where(jnp.isfinite(best.f), best.x, region.sample(key, 1)[0])
    return Attempt(start, region.extent, jnp.array(False), _stepped(task))


def draw_attempt(task: Task, key: Array, arm: Array, best: Array) -> Attempt:
    """The parts that choose their own starts get only the region from here."""
    sample_key, hop_key, kind_key, region_key = random.split(key, 4)
    (on_grid, magnifies, size), lots = jnp.split(random.uniform(kind_key, (3 + task.n,)), [3])
    magnifies = ((arm == Arm.HOP) | (arm == Arm.MAGNIFIED)) & (magnifies < 0.5)
    # Half of the magnified starts keep the record, but for a variable or two that are tried at another size.
    kept = (arm == Arm.MAGNIFIED) & magnifies & (lots * task.n > 1) & (lots > lots.min())
    region = select(arm == Arm.MAGNIFIED, inward(task, region_key, magnifies), outward(task, size))
    region = select((arm >= Arm.HOP) | kept, around(task, best, magnifies, size), region)
    nearby = hop(hop_key, best, *region)
    if task._has_steps:
        on_grid = _stepped(task).any() & (on_grid < 0.5)
        nearby = jnp.where(on_grid, grid_hop(hop_key, best, task.steps * _stepped(task)), nearby)
    start = jnp.where(arm == Arm.HOP, nearby, jnp.where(kept, best, region.sample(sample_key, 1)[0]))
    # A hop keeps the stepped variables that it moved, and lets the others adapt.
    released = _stepped(task) & ((arm < Arm.HOP) | ((arm == Arm.HOP) & (nearby == best)))
    return Attempt(start, region.extent, arm == Arm.UNCONSTRAINED, released)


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
