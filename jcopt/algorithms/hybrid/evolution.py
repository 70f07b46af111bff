"""The evolution inside `Hybrid`: self-adapting DE in epochs, each longer and larger than the last.

Over an epoch the population shrinks, and so does the violation that it tolerates. It goes on past its planned end
while it sets records.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.algorithms.hybrid.regions import around
from jcopt.core.budget import Ledger
from jcopt.core.feasibility import best_of, better, clearly_better, feasibility_order, tolerating
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.operators.adaptation import SuccessHistory, draw_parameters, empty_history, learn
from jcopt.operators.bounds import halfway_to_bound
from jcopt.operators.crossover import binomial
from jcopt.operators.mutation import current_to_pbest_1, grid_reset
from jcopt.primitives import random
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import select, take

FIRST_GENERATIONS, GENERATION_GROWTH, SIZE_GROWTH = 500, 2.0, 1.5
MOST_SLOTS, LEAST_SIZE, SHRINKAGE = 150, 5, 0.7
AFFORDED = 0.8  # of its first size: what a generation of an epoch costs on average, with room for refinements
ELITE_SHARE, RESET_RATE = 0.2, 0.1
TOLERANT_SHARE, TOLERANCE_POWER = 0.6, 5  # the tolerated violation is zero after this share of an epoch
OVERTIME, LULL = 2, 0.1  # of the planned generations: the most while records fall, and the wait for the next record
WORTHWHILE = 1e-5  # relative
COLLAPSED = 1e-9  # of the epoch's region


class Evolution(NamedTuple):
    population: Points
    archive: Array  # each slot's last beaten parent
    history: SuccessHistory
    first_level: Array  # the violation tolerated at the start of the epoch
    leader: Array
    extent: Array  # of the region in which the epoch began
    generation: Array  # 0 between epochs
    generations: Array  # planned for this epoch
    epoch: Array
    record: Points  # the run's, as it stood after its last worthwhile gain
    gained: Array  # the generation of that gain


def unborn(task: Task, nothing: Points) -> Evolution:
    slots, zero = min(20 + 4 * task.n, MOST_SLOTS), jnp.int32(0)
    population = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (slots, *leaf.shape)), nothing)
    history = empty_history(nothing.f.dtype)
    return Evolution(
        population, population.x, history, nothing.f, nothing.x, nothing.x, zero, zero, zero, nothing, zero
    )


def evolve(task: Task, key: Array, state: Evolution, ledger: Ledger) -> tuple[Evolution, Ledger]:
    """One generation. The first of an epoch draws a new population: in every third, at the scale of the record."""
    parameter_key, mutation_key, crossover_key, sample_key = random.split(key, 4)
    slots, first = len(state.archive), state.generation == 0
    first_size = jnp.minimum((10 + 2.5 * task.n) * SIZE_GROWTH**state.epoch, slots)
    affordable = (task.budget - ledger.evaluations) / (first_size * AFFORDED)
    planned = jnp.minimum(FIRST_GENERATIONS * GENERATION_GROWTH**state.epoch, affordable)
    generations = jnp.where(first, planned.astype(np.int32) + 1, state.generations)
    progress = jnp.minimum(state.generation / generations, 1).astype(task.lower.dtype)
    size = jnp.maximum(first_size * (1 - SHRINKAGE * progress), LEAST_SIZE).astype(np.int32)
    if (workers := task._function.workers) > 1:  # members that fill the last round cost no time
        size = jnp.minimum(-(-size // workers) * workers, slots)
    level = jnp.where(first, 0, state.first_level * jnp.maximum(1 - progress / TOLERANT_SHARE, 0) ** TOLERANCE_POWER)
    generations, size, level = computed_once((generations, size, level))

    region = around(task, ledger.best.x, state.epoch % 3 == 1, 0.0)
    parents = computed_once(take(state.population, feasibility_order(tolerating(state.population, level))))
    scales, rates = draw_parameters(parameter_key, state.history, slots)
    mutants = current_to_pbest_1(mutation_key, parents.x, state.archive, size, ELITE_SHARE, scales)
    x = binomial(crossover_key, parents.x, halfway_to_bound(mutants, parents.x, task.lower, task.upper), rates)
    if task._has_steps:  # differences cannot bring back a value that the population has lost, nor suit a catalogue
        x = grid_reset(sample_key, x, *region, task.steps, RESET_RATE)
    in_use = jnp.arange(slots) < size
    trials, ledger = task.evaluate(ledger, jnp.where(first, region.sample(sample_key, slots), x), in_use)
    new, old = computed_once((tolerating(trials, level), tolerating(parents, level)))
    population = select(first | ~in_use | ~better(old, new), trials, parents)

    leader = best_of(tolerating(population, level)).x
    extent = jnp.where(first, region.extent, state.extent)
    near = jnp.abs(population.x - leader[None]) <= COLLAPSED * extent[None]
    record, gained = select(
        first | clearly_better(ledger.best, state.record, WORTHWHILE),
        (ledger.best, state.generation),
        (state.record, state.gained),
    )
    length = jnp.clip(gained + LULL * generations, generations, OVERTIME * generations)
    over = (state.generation + 1 >= length) | (near | ~in_use[:, None]).all()
    history = learn(state.history, scales, rates, _gains(new, old))
    return Evolution(
        population=population,
        archive=select(first | better(new, old), jnp.where(first, trials.x, parents.x), state.archive),
        history=select(first, empty_history(level.dtype), history),
        first_level=jnp.where(first, _typical_violation(trials, size), state.first_level),
        leader=leader,
        extent=extent,
        generation=jnp.where(over, 0, state.generation + 1),
        generations=generations,
        epoch=state.epoch + over,
        record=record,
        gained=gained,
    ), ledger


def _gains(new: Points, old: Points) -> Array:
    """Each trial's share of the generation's gain in f, plus its share of the gain in violation."""

    def shares(gain: Array) -> Array:
        gain = jnp.where(jnp.isfinite(gain) & (gain > 0), gain, 0)
        return jnp.where(gain > 0, gain / gain.sum(), 0)

    in_f = jnp.where(new.violation == old.violation, old.f - new.f, 0)
    return computed_once(shares(in_f) + shares(old.violation - new.violation))


def _typical_violation(points: Points, size: Array) -> Array:
    """The geometric mean of the violations, or 0 where feasible points are not rare."""
    violating = jnp.isfinite(points.violation) & (points.violation > 0)
    mean = jnp.exp(jnp.where(violating, jnp.log(points.violation), 0).sum() / jnp.maximum(violating.sum(), 1))
    return jnp.where((points.violation == 0).sum() < ELITE_SHARE * size, mean, 0)
