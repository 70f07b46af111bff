"""The unit in which each objective is measured, so that their sizes do not matter."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.task import Task
from jcopt.local.derivatives import variable_scales
from jcopt.multiobjective.designs import Designs, extent
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once

# A front that is a single point has no range. These shares of the first sample's spread, and of the value, stand in.
LEAST_OF_SPREAD, LEAST_OF_VALUE = 1e-6, 1e-9
OUTLYING = 1e4  # spreads above the least value: what lies further is taken for a stand-in, and sets no scale


def quartile_ranges(sample: Designs) -> Array:
    """The spread of each objective's distinct values, which neither a few wild ones nor a common stand-in changes."""
    earlier = np.tri(len(sample.valid), k=-1, dtype=bool)

    def spread(column: Array) -> Array:
        repeats = (column[:, None] == column[None]) & sample.valid[None] & earlier
        distinct = computed_once(sample.valid & ~repeats.any(axis=1))
        count = distinct.sum(dtype=np.int32)
        ranks = computed_once(((column[:, None] < column[None]) & distinct[:, None]).sum(axis=0, dtype=np.int32))
        high, low = (
            jnp.where(distinct & (ranks == rank), column, 0).sum() for rank in (3 * (count - 1) // 4, count // 4)
        )
        return high - low

    return loops.map(spread, sample.objectives.T)


def objective_scales(task: Task, front: Designs, population: Designs, spreads: Array) -> Array:
    """The front's ranges, or while it has hardly any points, the population's."""
    members = _without_outliers(front.objectives, front.feasible, spreads)
    ideal, spans = extent(front.objectives, members)
    _, wider = extent(population.objectives, _without_outliers(population.objectives, population.valid, spreads))
    spans = jnp.where((members.sum() > len(spans)) & (spans > 0), spans, jnp.maximum(spans, wider))
    # The sample spans the box, which may dwarf the front's variables. Near a minimum, values go as distances squared.
    shares = jnp.where(task.continuous, variable_scales(task, front.x[0]) / (task.upper - task.lower), 1)
    spans = jnp.maximum(
        spans, jnp.maximum(LEAST_OF_SPREAD * spreads * shares.min() ** 2, LEAST_OF_VALUE * jnp.abs(ideal))
    )
    return jnp.where(spans > 0, spans, 1)


def _without_outliers(objectives: Array, among: Array, spreads: Array) -> Array:
    ideal, _ = extent(objectives, among)
    usual = among & ((objectives <= (ideal + OUTLYING * spreads)[None]) | (spreads == 0)[None]).all(axis=1)
    return jnp.where(usual.any(), usual, among)
