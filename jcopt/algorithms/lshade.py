"""L-SHADE (Tanabe and Fukunaga, "Improving the search performance of SHADE using linear population size reduction",
2014), with the epsilon-level comparison for constraints (Takahama and Sakai, 2006).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.feasibility import better, feasibility_order, tolerating
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.operators.adaptation import SuccessHistory, shrinking_size
from jcopt.operators.archive import Archive
from jcopt.operators.bounds import halfway_to_bound
from jcopt.operators.crossover import binomial
from jcopt.operators.mutation import current_to_pbest_1
from jcopt.primitives import random
from jcopt.primitives.configuration import check_count, check_range, configuration
from jcopt.ranking.epsilon import gain_shares, tolerated_violation, typical_violation
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import select, take

MEMBERS_A_VARIABLE, LEAST_SIZE = 18, 4
ARCHIVE_RATE = 2.6
LENIENT_GENERATIONS = 10  # for each variable; with more, the population would settle on a point that is not feasible


class State(NamedTuple):
    population: Points
    archive: Archive
    memory: SuccessHistory
    first_level: Array  # the violation tolerated at the start
    generation: Array


@configuration
class LSHADE:
    """Differential evolution that learns F and Cr from success, while its population shrinks to 4 over the budget.

    Give it a `budget`, since that sets its pace.

    Args:
        population: its first size; the default is 18 n.
        memory: how many generations' mean F and Cr it remembers.
        elite: p, the best share of the population, towards which members move.
    """

    population: int | None = None
    memory: int = 6
    elite: float = 0.11

    def __post_init__(self) -> None:
        if self.population is not None:
            check_count(self, "population", LEAST_SIZE)
        check_count(self, "memory", 1)
        check_range(self, "elite", 0, 1)

    def min_budget(self, n: int) -> int:
        return self.population or MEMBERS_A_VARIABLE * n

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[State, Ledger]:
        slots = self.min_budget(task.n)
        population, ledger = task.evaluate(ledger, task.sample(key, slots))
        return State(
            population=population,
            archive=Archive.empty(round(ARCHIVE_RATE * slots), task.n),
            memory=SuccessHistory.start(self.memory),
            first_level=typical_violation(population, slots),
            generation=jnp.int32(0),
        ), ledger

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        parameter_key, mutation_key, crossover_key, archive_key = random.split(key, 4)
        slots = len(state.population.f)
        progress = (ledger.evaluations / task.budget).astype(task.lower.dtype)
        size = shrinking_size(slots, LEAST_SIZE, progress)  # Eq. 10
        in_use = jnp.arange(slots) < size
        level = tolerated_violation(
            state.first_level,
            jnp.maximum(progress, state.generation / (LENIENT_GENERATIONS * task.n)).astype(progress.dtype),
        )
        parents = computed_once(take(state.population, feasibility_order(tolerating(state.population, level))))
        capacity = jnp.round(ARCHIVE_RATE * size).astype(np.int32)
        archive = state.archive.shrunk(capacity)

        scales, rates = state.memory.draw(parameter_key, slots)  # Eqs. 1 and 2
        mutants = current_to_pbest_1(mutation_key, parents.x, None, scales, self.elite, archive, size)  # Eq. 3
        mutants = halfway_to_bound(mutants, parents.x, task.lower, task.upper)  # Eq. 4
        trials, ledger = task.evaluate(ledger, binomial(crossover_key, parents.x, mutants, rates), in_use)  # Eq. 5
        new, old = computed_once((tolerating(trials, level), tolerating(parents, level)))
        return state._replace(
            population=select(better(old, new), parents, trials).only(in_use),  # Eq. 6
            archive=archive.add(archive_key, parents.x, better(new, old), capacity),
            memory=state.memory.learn(scales, rates, gain_shares(new, old)),  # Algorithm 1
            generation=state.generation + 1,
        ), ledger
