"""Classic differential evolution (Hu et al., section 3.2), with the feasibility rule."""

from typing import NamedTuple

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
from jcopt.ranking.selection import better_of

FROM_RANDOM = {"rand/1": mutation.rand_1, "rand/2": mutation.rand_2}
FROM_BEST = {"best/1": mutation.best_1, "best/2": mutation.best_2, "current-to-best/1": mutation.current_to_best_1}


class State(NamedTuple):
    population: Points


@configuration
class DE:
    """Differential evolution with binomial crossover.

    Args:
        strategy: "rand/1", "rand/2", "best/1", "best/2" or "current-to-best/1".
        population: its size.
        scale: F, the weight of a difference.
        crossover: Cr, the probability that a coordinate comes from the mutant.
    """

    strategy: str = "rand/1"
    population: int = 50
    scale: float = 0.7
    crossover: float = 0.9

    def __post_init__(self) -> None:
        check_choice(self, "strategy", [*FROM_RANDOM, *FROM_BEST])
        check_count(self, "population", {"rand/2": 6, "best/2": 5}.get(self.strategy, 4))
        check_range(self, "scale", 0, 2)
        check_range(self, "crossover", 0, 1)

    def min_budget(self, n: int) -> int:
        return self.population

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[State, Ledger]:
        population, ledger = task.evaluate(ledger, task.sample(key, self.population))
        return State(population), ledger

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        mutation_key, crossover_key = random.split(key)
        parents = state.population
        if self.strategy in FROM_BEST:
            mutants = FROM_BEST[self.strategy](mutation_key, parents.x, best_of(parents).x, self.scale)
        else:
            mutants = FROM_RANDOM[self.strategy](mutation_key, parents.x, self.scale)
        x = binomial(crossover_key, parents.x, reflect(mutants, task.lower, task.upper), self.crossover)  # Eq. 7
        trials, ledger = task.evaluate(ledger, x)
        return State(better_of(parents, trials)), ledger  # Eq. 8
