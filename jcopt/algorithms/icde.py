"""ICDE: Jia, Wang, Cai and Jin, "An improved (mu + lambda)-constrained differential evolution", 2012."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.feasibility import best_of
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.operators import mutation
from jcopt.operators.bounds import reflect
from jcopt.operators.crossover import binomial
from jcopt.primitives import random
from jcopt.primitives.configuration import check_choice, check_count, check_range, configuration
from jcopt.primitives.ordering import chosen_first, order
from jcopt.ranking.pareto import hierarchical_order
from jcopt.ranking.tradeoff import degree_of_violation, scales_differ, tradeoff_fitness
from jcopt.xla.control import concatenate, take, when_any

ARCHIVE_SLOTS_PER_PARENT = 12  # twice the mean size that an unbounded archive settles at


class State(NamedTuple):
    population: Points
    archive: Points
    archive_size: Array
    normalised: Array  # criterion 2 of section 5.2
    generation: Array


@configuration
class ICDE:
    """Three offspring a parent, selected by an adaptive tradeoff between f and violation. Defaults: section 6.2.

    Args:
        mu: the number of parents.
        scale, crossover: F and CR.
        mutation_rate: p_m, the probability of the breeder mutation.
        eta: the difference between constraints' violations from which they are normalised.
        k: the share of the budget after which the third offspring moves towards the best.
        archive: False gives ICDE-1.
        feasible_share: of the "combined" population, or of the "parents" (ICDE-3).
    """

    mu: int = 70
    scale: float = 0.8
    crossover: float = 0.9
    mutation_rate: float = 0.05
    eta: float = 200.0
    k: float = 0.6
    archive: bool = True
    feasible_share: str = "combined"

    def __post_init__(self) -> None:
        check_count(self, "mu", 6)
        check_range(self, "scale", 0, 2)
        for name in ("crossover", "mutation_rate", "k"):
            check_range(self, name, 0, 1)
        check_range(self, "eta", 0, np.inf)
        check_choice(self, "feasible_share", ["combined", "parents"])

    def min_budget(self, n: int) -> int:
        return self.mu

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[State, Ledger]:
        population, ledger = task.evaluate(ledger, task.sample(key, self.mu))
        normalised = scales_differ(task.violations(population), jnp.isfinite(population.f), self.eta)  # Eq. 15
        slots = ARCHIVE_SLOTS_PER_PARENT * self.mu if self.archive else 0
        archive = jax.tree.map(lambda a: jnp.zeros((slots, *a.shape[1:]), a.dtype), population)
        zero = jnp.int32(0)
        return State(
            population=population, archive=archive, archive_size=zero, normalised=normalised, generation=zero
        ), ledger

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        """Steps 5 to 9 of section 5.1."""
        offspring_key, archive_key = random.split(key)
        state = state._replace(generation=state.generation + 1)
        offspring, ledger = task.evaluate(ledger, self._offspring(task, offspring_key, state))
        combined = concatenate(state.population, offspring)
        any_feasible = (combined.violation == 0).any()
        survivors = when_any(any_feasible, lambda _: self._select_by_tradeoff(task, state, combined), state.population)
        state = state._replace(population=survivors)
        return when_any(~any_feasible, lambda s: self._select_by_fronts(task, archive_key, s, combined), state), ledger

    def _offspring(self, task: Task, key: Array, state: State) -> Array:
        """Section 5.3."""
        keys = random.split(key, 6)
        x, lower, upper = state.population.x, task.lower, task.upper
        progress = jnp.minimum(state.generation / (task.budget / (3 * self.mu)), 1).astype(x.dtype)

        def towards_best(_: Array) -> Array:
            mutants = mutation.current_to_best_1(keys[4], x, best_of(state.population).x, self.scale)  # Eq. 11
            reach = (upper - lower) * (1 - progress) ** 6
            return mutation.breeder_mutation(keys[5], reflect(mutants, lower, upper), reach, self.mutation_rate)

        first = binomial(keys[0], x, mutation.rand_1(keys[1], x, self.scale), self.crossover)  # Eqs. 8, 13
        second = binomial(keys[2], x, mutation.rand_2(keys[3], x, self.scale), self.crossover)  # Eqs. 9, 13
        third = when_any(progress > self.k, towards_best, mutation.current_to_rand_1(keys[4], x, self.scale))
        return reflect(jnp.concatenate([first, second, third]), lower, upper)  # Eq. 12

    def _select_by_tradeoff(self, task: Task, state: State, combined: Points) -> Points:
        """The semi-feasible and feasible situations (sections 5.4.2 and 5.4.3)."""
        degree = degree_of_violation(task.violations(combined), jnp.isfinite(combined.f), state.normalised)
        judged = combined if self.feasible_share == "combined" else state.population
        share = jnp.mean(judged.violation == 0, dtype=degree.dtype)
        fitness = tradeoff_fitness(combined.f, degree, share, state.normalised)
        return take(combined, order(fitness, count=self.mu))

    def _select_by_fronts(self, task: Task, key: Array, state: State, combined: Points) -> State:
        """The infeasible situation (section 5.4.1)."""
        slots = len(state.archive.f)
        # Keeping each member with one uniform probability makes every subset size equally likely, as step 1 asks.
        draws = random.uniform(key, (slots + 1,))
        recalled = (jnp.arange(slots) < state.archive_size) & (draws[1:] < draws[0])
        pool = concatenate(combined, state.archive)
        among = jnp.concatenate([jnp.ones(4 * self.mu, bool), recalled])
        degree = degree_of_violation(task.violations(pool), among & jnp.isfinite(pool.f), state.normalised)
        chosen = hierarchical_order(pool.f, degree, among, self.mu)
        left = among & ~(jnp.arange(len(among), dtype=np.int32)[:, None] == chosen[None]).any(axis=1)
        size = jnp.minimum(left.sum(dtype=np.int32), slots)
        return state._replace(
            population=take(pool, chosen), archive=take(pool, chosen_first(left, slots)), archive_size=size
        )
