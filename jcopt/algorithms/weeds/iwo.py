"""Classic invasive weed optimisation (Mehrabian and Lucas, 2006), as Hu et al. give it in section 3.1."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.algorithms.weeds.padded_population import PaddedPopulation, first_population, sow
from jcopt.core.budget import Ledger
from jcopt.core.feasibility import feasibility_order
from jcopt.core.task import Task
from jcopt.operators.bounds import reflect
from jcopt.operators.dispersal import disperse, seed_counts, shrinking_spread
from jcopt.primitives.configuration import check_count, check_range, configuration
from jcopt.ranking.weeds import weighted_fitness
from jcopt.xla.control import take


@configuration
class IWO:
    """Weeds scatter seeds with a spread that shrinks over the budget, and the best survive.

    Args:
        initial_population, population: the colony's first and largest size.
        min_seeds, max_seeds: the seeds of the worst and of the best weed.
        first_spread, last_spread: the standard deviations, as shares of each variable's range.
        modulation: m, the power with which the spread shrinks.
    """

    initial_population: int = 10
    population: int = 30
    min_seeds: int = 0
    max_seeds: int = 5
    first_spread: float = 0.1
    last_spread: float = 1e-6
    modulation: float = 3.0

    def __post_init__(self) -> None:
        check_count(self, "initial_population", 1)
        check_count(self, "population", self.initial_population)
        check_count(self, "max_seeds", 1, 100)
        check_count(self, "min_seeds", 0, self.max_seeds)
        check_range(self, "first_spread", 0, 1)
        check_range(self, "last_spread", 0, 1)
        check_range(self, "modulation", 0, 100)

    def min_budget(self, n: int) -> int:
        return self.initial_population

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[PaddedPopulation, Ledger]:
        return first_population(task, key, ledger, self.initial_population, self.population)

    def step(self, task: Task, key: Array, state: PaddedPopulation, ledger: Ledger) -> tuple[PaddedPopulation, Ledger]:
        fitness = weighted_fitness(state.population, state.size)
        counts = jnp.where(state.in_use, seed_counts(fitness, self.min_seeds, self.max_seeds), 0)
        spread = shrinking_spread(
            ledger.evaluations / task.budget, self.first_spread, self.last_spread, self.modulation
        )

        def seeds(slots: int) -> Array:
            x = disperse(key, state.population.x, spread * (task.upper - task.lower), counts, slots)
            return reflect(x, task.lower, task.upper)

        grown, ledger = sow(task, ledger, state, seeds, counts.sum(dtype=np.int32), self.population * self.max_seeds)
        survivors = take(grown.population, feasibility_order(grown.population, self.population))
        return PaddedPopulation(survivors, jnp.minimum(grown.size, self.population)), ledger
