"""The default solver's configuration. Its code is imported only for tracing, which a cached solver does not need."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from jcopt.core.algorithm import Phase, Verdict
from jcopt.core.budget import Ledger
from jcopt.core.task import Task
from jcopt.local.choice import choose_refiner
from jcopt.local.derivatives import METHODS
from jcopt.local.refiner import Refiner
from jcopt.modelling.model import Function
from jcopt.primitives.configuration import check_choice, check_range, configuration
from jcopt.xla.arrays import PyTree, is_traced

if TYPE_CHECKING:
    from jcopt.algorithms.hybrid.part import Part
    from jcopt.algorithms.hybrid.portfolio import Portfolio
    from jcopt.algorithms.hybrid.reliability.stages import Stages
    from jcopt.algorithms.hybrid.replication import Replication


@configuration
class Hybrid:
    """Restarted refinement, basin hopping and evolution, sharing the budget. It needs no tuning, and no bounds.

    Args:
        derivatives: "auto" for autodiff where the problem allows it, or "finite" for finite differences.
        restarts: the starting weight, in the budget, of refinements from random points, at the box's scale or others;
        unconstrained: of those that follow f alone before they heed the constraints;
        hops: of refinements from near the best point (MISQP steps and vacancy moves get multiples of it);
        evolution: of differential evolution;
        models, cma: and of the trust region and CMA-ES, which take part where there is noise or no exact derivative.
            `models` also weighs the sizing of designs. The weights then follow success, but 0 keeps a part off.
    """

    derivatives: str = "auto"
    restarts: float = 0.5
    unconstrained: float = 0.3
    hops: float = 2.0
    evolution: float = 6.0
    models: float = 1.0
    cma: float = 6.0

    accepts_infinite_bounds = heeds_reliability = True

    def __post_init__(self) -> None:
        check_choice(self, "derivatives", METHODS)
        for name in ("restarts", "unconstrained", "hops", "evolution", "models", "cma"):
            check_range(self, name, 0, 1e6)
        if not is_traced(self) and not np.all(self.restarts + self.unconstrained + self.hops + self.evolution):
            raise ValueError(
                "Hybrid: every weight is 0; give restarts, unconstrained, hops or evolution a positive one"
            )

    def parts(self) -> tuple[Part, ...]:
        from jcopt.algorithms.hybrid.parts import default_parts

        return default_parts(self.restarts, self.unconstrained, self.hops, self.evolution, self.models, self.cma)

    def refiner_for(self, function: Function, n: int, stepped: bool) -> Refiner:
        return choose_refiner(function, n, self.derivatives, stepped)

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[PyTree, Ledger]:
        return self._portfolio(task).init(key, ledger)

    def step(self, task: Task, key: Array, state: PyTree, ledger: Ledger) -> tuple[PyTree, Ledger]:
        return self._portfolio(task).step(state, ledger)

    def split_step(self, task: Task) -> list[Phase]:
        return self._portfolio(task).phases()

    def phase_of(self, task: Task, state: PyTree) -> Array:
        return self._portfolio(task).phase_of(state)

    def info(self, state: PyTree) -> dict[str, Array]:
        return getattr(state, "info", {})  # which only the states of noisy runs have

    def verdict(self, state: PyTree) -> Verdict:
        return getattr(state, "verdict", Verdict())

    def _portfolio(self, task: Task) -> Portfolio | Replication | Stages:
        from jcopt.algorithms.hybrid.portfolio import Portfolio
        from jcopt.algorithms.hybrid.replication import Replication

        refiner = self.refiner_for(task.function, task.n, task.traits.discrete)
        portfolio = functools.partial(Portfolio, parts=self.parts(), refiner=refiner)
        if task.reliability is not None:
            from jcopt.algorithms.hybrid.reliability.stages import Stages

            return Stages(task, portfolio)
        return Replication(task, portfolio) if task.traits.noisy else portfolio(task, None)
