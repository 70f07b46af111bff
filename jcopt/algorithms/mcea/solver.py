"""MCEA: Sun, Garibaldi, Zhang and Al-Shawabkeh, "A multi-cycled sequential memetic computing approach", 2016."""

import dataclasses

from jax import Array

from jcopt.algorithms.cycles import Carry, Cycles, State
from jcopt.algorithms.mcea.eda import EDA
from jcopt.core.budget import Ledger
from jcopt.core.task import Task
from jcopt.local.derivatives import METHODS
from jcopt.local.sqp.solver import SQP
from jcopt.modelling.model import Function
from jcopt.primitives.configuration import check_choice, check_count, configuration
from jcopt.primitives.limits import MAX_BUDGET


@configuration
class MCEA(EDA):
    """Cycles of an estimation of distribution algorithm and the SQP. The defaults are those behind the 2016 Table 5.

    Args:
        population_factor: the population M is this many times the number of variables; its better half is selected.
        sampling: k. Each generation samples k M points.
        alpha: the share of a sample's coordinates that guided mutation copies from the best point of earlier cycles.
        model: "adaptive", "histogram" (MCEH) or "gaussian" (MCEG).
        ranking: "over-penalty", or "stochastic" (MCES).
        penalise_objective: infeasible points rank by f plus their squared violations (2016), or without f (2010).
        tail: the adaptive model's probability for each side beyond the selected points.
        guided_share: the probability that a cycle after the first uses guided mutation, on all its samples.
        min_generations: a cycle's search runs for more generations than this.
        derivatives: "finite", as in the papers, or "auto".
    """

    min_generations: int = 30
    derivatives: str = "finite"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self, "min_generations", 0, MAX_BUDGET)
        check_choice(self, "derivatives", METHODS)

    @classmethod
    def of_2010(cls, **changes: float | str) -> "MCEA":
        """The settings of the algorithm's first version (Sun and Garibaldi, 2010, section IV)."""
        return dataclasses.replace(cls(alpha=0.2, penalise_objective=False, min_generations=0), **changes)  # type: ignore[arg-type]

    def init(self, task: Task, key: Array, ledger: Ledger) -> Carry:  # type: ignore[override]
        return self._cycles().init(task, key, ledger)

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> Carry:  # type: ignore[override]
        return self._cycles().step(task, key, state, ledger)

    def info(self, state: State) -> dict[str, Array]:
        return self._cycles().info(state)

    def refiner_for(self, function: Function, n: int, stepped: bool) -> SQP:
        return SQP(self.derivatives)

    def _cycles(self) -> Cycles:
        search = EDA(**{field.name: getattr(self, field.name) for field in dataclasses.fields(EDA)})  # type: ignore[arg-type]
        return Cycles(search, SQP(self.derivatives), self.min_generations)
