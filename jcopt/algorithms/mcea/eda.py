"""The estimation of distribution algorithm inside MCEA (Sun et al., 2016, section 4)."""

import dataclasses
import math
from typing import NamedTuple

from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.operators import models
from jcopt.primitives import random
from jcopt.primitives.configuration import check_choice, check_count, check_range, configuration
from jcopt.ranking.penalty import over_penalised_order, stochastic_order
from jcopt.xla.control import concatenate, take, when_any


class State(NamedTuple):
    population: Points
    template: Array  # the best point of the earlier cycles
    guided: Array


@configuration
class EDA:
    """Its arguments are described under `MCEA`."""

    population_factor: int = 2
    sampling: float = dataclasses.field(default=2.0, metadata={"static": True})
    alpha: float = 0.3
    model: str = "adaptive"
    ranking: str = "over-penalty"
    penalise_objective: bool = True
    tail: float = 0.03
    guided_share: float = 0.75

    def __post_init__(self) -> None:
        check_count(self, "population_factor", 1, 1000)
        check_range(self, "sampling", 0.5, 100)
        check_range(self, "alpha", 0, 1)
        check_choice(self, "model", ["adaptive", "histogram", "gaussian"])
        check_choice(self, "ranking", ["over-penalty", "stochastic"])
        check_range(self, "tail", 0, 0.49)
        check_range(self, "guided_share", 0, 1)

    def min_budget(self, n: int) -> int:
        return max(2, self.population_factor * n)

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[State, Ledger]:
        sample_key, choice_key, guide_key = random.split(key, 3)
        guided = (ledger.evaluations > 0) & (random.uniform(choice_key) < self.guided_share)
        template = ledger.best.x
        x = self._guide(guide_key, task.sample(sample_key, self.min_budget(task.n)), template, guided)
        population, ledger = task.evaluate(ledger, x)
        return State(population, template, guided), ledger

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        parent_key, model_key, guide_key, offspring_key = random.split(key, 4)
        size = len(state.population.f)
        selected = self._best(task, parent_key, state.population, (size + 1) // 2)  # section 4.3
        x = self._sample(task, model_key, selected.x, math.ceil(self.sampling * size), size)  # section 4.1
        offspring, ledger = task.evaluate(ledger, self._guide(guide_key, x, state.template, state.guided))
        population = concatenate(selected, self._best(task, offspring_key, offspring, size // 2))
        return state._replace(population=population), ledger

    def _sample(self, task: Task, key: Array, x: Array, count: int, size: int) -> Array:
        if self.model == "histogram":
            return models.histogram_samples(key, x, count, task.lower, task.upper)
        if self.model == "gaussian":
            return models.gaussian_samples(key, x, count)
        return models.adaptive_samples(key, x, count, (task.upper - task.lower) / size, self.tail)

    def _guide(self, key: Array, x: Array, template: Array, guided: Array) -> Array:
        return when_any(guided, lambda x: models.guided_mutation(key, x, template, self.alpha), x)  # section 4.2

    def _best(self, task: Task, key: Array, points: Points, count: int) -> Points:
        if self.ranking == "stochastic":
            return take(points, stochastic_order(key, points, task.violations(points), count))
        return take(points, over_penalised_order(points, task.violations(points), count, self.penalise_objective))
