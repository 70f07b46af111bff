"""A variant of L-SHADE (Tanabe and Fukunaga, 2014) in epochs, each longer and larger than the last.

Over an epoch the population shrinks, and so does the violation that it tolerates (Takahama and Sakai, 2006). An epoch
goes on past its planned end while the incumbent improves.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.algorithms.hybrid.local_start import LocalStart
from jcopt.algorithms.hybrid.part import Batch, Entry, Findings, Knowledge, Placement, SearchingPart
from jcopt.algorithms.hybrid.parts.de_variants import RecentMeans, draw_parameters, empty_history, learn, towards_elite
from jcopt.algorithms.hybrid.pruning import Evidence, Verdict
from jcopt.algorithms.hybrid.regions import Region, around
from jcopt.core.feasibility import best_of, better, clearly_better, feasibility_order, tolerating
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.operators.bounds import halfway_to_bound
from jcopt.operators.crossover import binomial
from jcopt.operators.mutation import grid_reset
from jcopt.primitives import random
from jcopt.ranking.epsilon import gain_shares, tolerated_violation, typical_violation
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import select, take

FIRST_GENERATIONS, GENERATION_GROWTH, SIZE_GROWTH = 500, 2.0, 1.5
MOST_SLOTS, LEAST_SIZE, SHRINKAGE = 150, 5, 0.7
AFFORDED = 0.8  # of its first size: what a generation of an epoch costs on average, with room for refinements
ELITE_SHARE, RESET_RATE = 0.2, 0.1
OVERTIME, LULL = 2, 0.1  # of the planned generations: the most while gains come, and the wait for the next
WORTHWHILE = 1e-5  # relative
COLLAPSED = 1e-9  # of the epoch's region
CHECKS = 5  # refinements of the leader in one epoch
WEIGHT_WITH_OBJECTS = 0.03  # differences between members mean little when each numbers its objects in its own way
WEIGHT_WITH_NOISE = 0.1  # a lucky member is never replaced


class State(NamedTuple):
    population: Points
    archive: Array  # each slot's last beaten parent
    history: RecentMeans
    first_level: Array  # the violation tolerated at the start of the epoch
    leader: Array
    extent: Array  # of the region in which the epoch began
    generation: Array  # 0 between epochs
    generations: Array  # planned for this epoch
    epoch: Array
    incumbent: Points  # as it stood after its last worthwhile gain
    gained: Array  # the generation of that gain


class Plan(NamedTuple):
    """Where a generation stands in its epoch."""

    generations: Array
    size: Array
    level: Array  # the violation that it tolerates


class Pending(NamedTuple):
    plan: Plan
    region: Region
    parents: Points
    scales: Array
    rates: Array


@dataclasses.dataclass(frozen=True)
class Evolution(SearchingPart):
    share: float

    placement = Placement.APART
    needs_slopes = False

    def weight(self, task: Task, findings: Findings) -> Array:
        share = self.share * WEIGHT_WITH_NOISE if task.traits.noisy else self.share
        return share * jnp.where(findings.interchangeable, WEIGHT_WITH_OBJECTS, 1)

    def entry(self, task: Task) -> Entry:
        """It is slow to pay, so it enters last."""
        return Entry(usual=max(150 * task.n, 3000), behind_an_opener=max(200 * task.n, 1000))

    def init(self, task: Task, incumbent: Points) -> State:
        slots, zero = min(20 + 4 * task.n, MOST_SLOTS), jnp.int32(0)
        population = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (slots, *leaf.shape)), incumbent)
        return State(
            population=population,
            archive=population.x,
            history=empty_history(incumbent.f.dtype),
            first_level=incumbent.f,
            leader=incumbent.x,
            extent=incumbent.x,
            generation=zero,
            generations=zero,
            epoch=zero,
            incumbent=incumbent,
            gained=zero,
        )

    def ask(self, task: Task, key: Array, state: State, known: Knowledge) -> Batch:
        """One generation. The first of an epoch is a new population: in every third, at the incumbent's scale."""
        parameter_key, mutation_key, crossover_key, sample_key = random.split(key, 4)
        slots, plan = len(state.archive), _plan(task, state, known.evaluations)
        region = around(task, known.incumbent.x, state.epoch % 3 == 1, 0.0)
        parents = computed_once(take(state.population, feasibility_order(tolerating(state.population, plan.level))))
        scales, rates = draw_parameters(parameter_key, state.history, slots)
        mutants = towards_elite(mutation_key, parents.x, state.archive, plan.size, ELITE_SHARE, scales)
        x = binomial(crossover_key, parents.x, halfway_to_bound(mutants, parents.x, task.lower, task.upper), rates)
        if task.traits.discrete:  # differences cannot bring back a value that is lost, nor suit a catalogue
            x = grid_reset(sample_key, x, *region, task.steps, RESET_RATE)
        return Batch(
            x=jnp.where(state.generation == 0, region.sample(sample_key, slots), x),
            wanted=jnp.arange(slots) < plan.size,
            context=Pending(plan=plan, region=region, parents=parents, scales=scales, rates=rates),
        )

    def tell(self, task: Task, state: State, batch: Batch, points: Points, known: Knowledge) -> tuple[State, Array]:
        (generations, size, level), region, parents, scales, rates = batch.context
        first, in_use = state.generation == 0, batch.wanted
        new, old = computed_once((tolerating(points, level), tolerating(parents, level)))
        population = select(first | ~in_use | ~better(old, new), points, parents)
        leader = best_of(tolerating(population, level)).x
        history = learn(state.history, scales, rates, gain_shares(new, old))

        extent = jnp.where(first, region.extent, state.extent)
        near_leader = jnp.abs(population.x - leader[None]) <= COLLAPSED * extent[None]
        gains = first | clearly_better(known.incumbent, state.incumbent, WORTHWHILE)
        incumbent, gained = select(gains, (known.incumbent, state.generation), (state.incumbent, state.gained))
        length = jnp.clip(gained + LULL * generations, generations, OVERTIME * generations)
        over = (state.generation + 1 >= length) | (near_leader | ~in_use[:, None]).all()
        state = State(
            population=population,
            archive=select(first | better(new, old), jnp.where(first, points.x, parents.x), state.archive),
            history=select(first, empty_history(level.dtype), history),
            first_level=jnp.where(first, typical_violation(points, size), state.first_level),
            leader=leader,
            extent=extent,
            generation=jnp.where(over, 0, state.generation + 1),
            generations=generations,
            epoch=state.epoch + over,
            incumbent=incumbent,
            gained=gained,
        )
        return state, state.generation % (generations // CHECKS + 1) == 0

    def refine_from(self, task: Task, state: State, drawn: LocalStart) -> LocalStart:
        return drawn._replace(x=state.leader, scale=state.extent)

    def judge(self, evidence: Evidence) -> Verdict:
        return evidence.verdict_in_any_basin

    def keeps_turn(self, state: State) -> Array:
        """An epoch pays only as a whole."""
        return state.generation > 0


def _plan(task: Task, state: State, evaluations: Array) -> Plan:
    slots, first = len(state.archive), state.generation == 0
    first_size = jnp.minimum((10 + 2.5 * task.n) * SIZE_GROWTH**state.epoch, slots)
    affordable = (task.budget - evaluations) / (first_size * AFFORDED)
    planned = jnp.minimum(FIRST_GENERATIONS * GENERATION_GROWTH**state.epoch, affordable)
    generations = jnp.where(first, planned.astype(np.int32) + 1, state.generations)
    progress = jnp.minimum(state.generation / generations, 1).astype(task.lower.dtype)
    size = jnp.maximum(first_size * (1 - SHRINKAGE * progress), LEAST_SIZE).astype(np.int32)
    if (workers := task.traits.workers) > 1:  # members that fill the last round cost no time
        size = jnp.minimum(-(-size // workers) * workers, slots)
    level = jnp.where(first, 0, tolerated_violation(state.first_level, progress))
    return computed_once(Plan(generations=generations, size=size, level=level))
