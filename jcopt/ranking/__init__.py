"""Small pure functions that compare and order points, for building your own algorithm."""

from jcopt.core.feasibility import best_of, better, feasibility_order, tolerating
from jcopt.ranking.epsilon import gain_shares, tolerated_violation, typical_violation
from jcopt.ranking.pareto import hierarchical_order, pareto_order
from jcopt.ranking.penalty import over_penalised_order, stochastic_order
from jcopt.ranking.selection import better_of
from jcopt.ranking.tradeoff import tradeoff_fitness
from jcopt.ranking.weeds import weighted_fitness

__all__ = [
    "best_of",
    "better",
    "better_of",
    "feasibility_order",
    "gain_shares",
    "hierarchical_order",
    "over_penalised_order",
    "pareto_order",
    "stochastic_order",
    "tolerated_violation",
    "tolerating",
    "tradeoff_fitness",
    "typical_violation",
    "weighted_fitness",
]
