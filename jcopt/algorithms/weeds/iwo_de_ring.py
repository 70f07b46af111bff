"""IWO_DE/Ring: Hu, Cai and Fan, "An improved memetic algorithm using ring neighborhood topology", 2013."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.algorithms.immediate_updating import Trials, up_to_each_change, update_immediately
from jcopt.algorithms.weeds.padded_population import PaddedPopulation, first_population, sow
from jcopt.core.budget import Ledger
from jcopt.core.feasibility import best_index
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.operators.bounds import reflect
from jcopt.operators.crossover import binomial_mask
from jcopt.operators.dispersal import disperse, neighbourhood_spread, seed_counts
from jcopt.operators.mutation import diversity_mutation
from jcopt.operators.topology import nearest_neighbours, ring_neighbours
from jcopt.primitives import random
from jcopt.primitives.configuration import check_choice, check_count, check_range, configuration
from jcopt.ranking.pareto import pareto_order
from jcopt.ranking.weeds import displaced_by, is_admitted, weighted_fitness
from jcopt.xla.control import put, select, take, when_any, when_masked


class Draw(NamedTuple):
    """What is fixed for one member's trial before the pass begins."""

    circle: Array  # the member, then its neighbours
    partners: Array
    from_mutant: Array
    in_use: Array


@configuration
class IWODERing:
    """Weeds refine locally, then a pass of DE/current-to-best/1 explores. The defaults are the paper's Table 1.

    Args:
        initial_population, population: the colony's first and largest size.
        min_seeds, max_seeds: the seeds of the worst and of the best weed.
        scale: F.
        min_crossover: each trial draws its Cr between this and 1.
        radius: a member has twice this many neighbours.
        neighbourhood: "ring", or "knn" for the nearest members (IWO_DE/kNN).
        global_best: DE moves towards the best of all, not of the neighbourhood (IWO_DE/Ring_1).
        weeds: False leaves out IWO, with the colony at its largest from the start (IWO_DE/Ring_2).
    """

    initial_population: int = 20
    population: int = 60
    min_seeds: int = 0
    max_seeds: int = 2
    scale: float = 0.7
    min_crossover: float = 0.9
    radius: int = 3
    neighbourhood: str = "ring"
    global_best: bool = False
    weeds: bool = True

    def __post_init__(self) -> None:
        check_count(self, "radius", 1)
        check_count(self, "initial_population", 2 * self.radius + 1)
        check_count(self, "population", self.initial_population)
        check_count(self, "max_seeds", 1, 100)
        check_count(self, "min_seeds", 0, self.max_seeds)
        check_range(self, "scale", 0, 2)
        check_range(self, "min_crossover", 0, 1)
        check_choice(self, "neighbourhood", ["ring", "knn"])

    def min_budget(self, n: int) -> int:
        return self.initial_population if self.weeds else self.population

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[PaddedPopulation, Ledger]:
        return first_population(task, key, ledger, self.min_budget(task.n), self.population)

    def step(self, task: Task, key: Array, state: PaddedPopulation, ledger: Ledger) -> tuple[PaddedPopulation, Ledger]:
        """Algorithm 3."""
        weed_key, evolution_key = random.split(key)
        if self.weeds:
            state, ledger = self._grow_weeds(task, weed_key, state, ledger)
        return self._evolve(task, evolution_key, state, ledger)

    def _neighbours(self, padded: PaddedPopulation) -> Array:
        if self.neighbourhood == "knn":
            return nearest_neighbours(padded.population.x, padded.size, 2 * self.radius)
        return ring_neighbours(self.population, padded.size, self.radius)

    def _grow_weeds(
        self, task: Task, key: Array, padded: PaddedPopulation, ledger: Ledger
    ) -> tuple[PaddedPopulation, Ledger]:
        """Algorithm 1."""
        dispersal_key, mutation_key = random.split(key)
        fitness = weighted_fitness(padded.population, padded.size)  # Eqs. 9 to 11, 13
        counts = jnp.where(padded.in_use, seed_counts(fitness, self.min_seeds, self.max_seeds), 0)  # Eq. 12
        spread = neighbourhood_spread(padded.population.x, fitness, self._neighbours(padded))  # Eq. 14

        def seeds(slots: int) -> Array:
            x = reflect(disperse(dispersal_key, padded.population.x, spread, counts, slots), task.lower, task.upper)
            return diversity_mutation(mutation_key, x, task.lower, task.upper)  # Eq. 15

        grown, ledger = sow(task, ledger, padded, seeds, counts.sum(dtype=np.int32), self.population * self.max_seeds)
        f, violation = grown.population.f, grown.population.violation
        ranked = pareto_order(f, violation, self.population, grown.size)  # section 5.1.3
        survivors = jnp.where(grown.size >= self.population, ranked, jnp.arange(self.population, dtype=np.int32))
        return PaddedPopulation(take(grown.population, survivors), jnp.minimum(grown.size, self.population)), ledger

    def _evolve(
        self, task: Task, key: Array, padded: PaddedPopulation, ledger: Ledger
    ) -> tuple[PaddedPopulation, Ledger]:
        """Algorithm 2. Each trial sees the replacements made by those before it."""
        partner_key, rate_key, crossover_key = random.split(key, 3)
        partners = random.distinct_others(partner_key, self.population, 2, padded.size)
        rates = self.min_crossover + (1 - self.min_crossover) * random.uniform(rate_key, (self.population,))
        from_mutant = binomial_mask(crossover_key, (self.population, task.n), rates)
        circles = jnp.column_stack([jnp.arange(self.population, dtype=np.int32), self._neighbours(padded)])
        in_use = padded.in_use

        def propose(members: Points, draw: Draw) -> tuple[Array, Array]:
            circle = draw.circle
            leader = best_index(members) if self.global_best else take(circle, best_index(take(members, circle)))
            x, best, a, b = (take(members.x, index) for index in (circle[0], leader, *draw.partners))
            mutant = reflect(x + self.scale * (best - x) + self.scale * (a - b), task.lower, task.upper)  # Eq. 16
            return jnp.where(draw.from_mutant, mutant, x), draw.in_use  # Eq. 7

        def admits(members: Points, trial: Points) -> Array:
            return is_admitted(members, in_use, trial)

        def replace(members: Points, trial: Points, admitted: Array) -> Points:
            slot = when_masked(admitted, lambda _: displaced_by(members, in_use, trial), jnp.int32(0))
            return put(members, slot, select(admitted, trial, take(members, slot)))

        def settle(members: Points, draw: Draw, trial: Points) -> Points:
            """Most trials are turned away, and behind a branch the next need not wait for this one."""
            admitted = draw.in_use & admits(members, trial)
            return when_any(admitted, lambda old: put(old, displaced_by(old, in_use, trial), trial), members)

        sequence = Trials(
            Draw(circle=circles, partners=jnp.column_stack(partners), from_mutant=from_mutant, in_use=in_use),
            propose,
            settle,
        )
        population, ledger = update_immediately(
            task, sequence, padded.population, ledger, up_to_each_change(admits, replace)
        )
        return PaddedPopulation(population, padded.size), ledger
