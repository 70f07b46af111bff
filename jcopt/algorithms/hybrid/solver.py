"""The default solver's configuration."""

import numpy as np
from jax import Array

from jcopt.algorithms.hybrid.part import Part
from jcopt.algorithms.hybrid.parts import default_parts
from jcopt.algorithms.hybrid.portfolio import Carry, Portfolio, State
from jcopt.core.algorithm import Phase
from jcopt.core.budget import Ledger
from jcopt.core.task import Task
from jcopt.local.choice import choose_refiner
from jcopt.local.derivatives import METHODS
from jcopt.local.refiner import Refiner
from jcopt.modelling.model import Function
from jcopt.primitives.configuration import check_choice, check_range, configuration
from jcopt.xla.arrays import is_traced


@configuration
class Hybrid:
    """Restarted refinement, basin hopping and self-adapting DE, sharing the budget. It needs no tuning, and no bounds.

    Args:
        derivatives: "auto" for autodiff where the problem allows it, or "finite" for finite differences.
        restarts: the starting weight, in the budget, of refinements from random points, at the box's scale or others;
        unconstrained: of those that follow f alone before they heed the constraints;
        hops: of refinements from near the best point (MISQP steps and vacancy moves get multiples of it);
        evolution: and of evolution. The weights then follow success, but 0 keeps a part off.
    """

    derivatives: str = "auto"
    restarts: float = 0.5
    unconstrained: float = 0.3
    hops: float = 2.0
    evolution: float = 6.0

    accepts_infinite_bounds = True

    def __post_init__(self) -> None:
        check_choice(self, "derivatives", METHODS)
        for name in ("restarts", "unconstrained", "hops", "evolution"):
            check_range(self, name, 0, 1e6)
        if not is_traced(self) and not np.all(self.restarts + self.unconstrained + self.hops + self.evolution):
            raise ValueError("Hybrid: every weight is 0; give at least one part a positive weight")

    def parts(self) -> tuple[Part, ...]:
        return default_parts(self.restarts, self.unconstrained, self.hops, self.evolution)

    def refiner_for(self, function: Function, n: int, stepped: bool) -> Refiner:
        return choose_refiner(function, n, self.derivatives, stepped)

    def init(self, task: Task, key: Array, ledger: Ledger) -> Carry:
        return self._portfolio(task).init(key, ledger.best), ledger

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> Carry:
        return self._portfolio(task).step(state, ledger)

    def split_step(self, task: Task) -> list[Phase]:
        return self._portfolio(task).phases()

    def phase_of(self, task: Task, state: State) -> Array:
        return self._portfolio(task).phase_of(state)

    def _portfolio(self, task: Task) -> Portfolio:
        return Portfolio(task, self.parts(), self.refiner_for(task.function, task.n, task.traits.discrete))
