"""Small pure functions that compare and order points, for building your own algorithm."""

from jcopt.core.feasibility import best_of, better, feasibility_order, tolerating
from jcopt.ranking.pareto import hierarchical_order, pareto_order
from jcopt.ranking.penalty import over_penalised_order, stochastic_order
from jcopt.ranking.tradeoff import tradeoff_fitness
from jcopt.ranking.weeds import weighted_fitness

__all__ = [
    "best_of",
    "better",
    "feasibility_order",
    "hierarchical_order",
    "over_penalised_order",
    "pareto_order",
    "stochastic_order",
    "tolerating",
    "tradeoff_fitness",
    "weighted_fitness",
]
