"""Cycles of any search and any refiner."""

from jcopt.algorithms.cycles import Cycles
from jcopt.algorithms.registry import read_search
from jcopt.core.algorithm import Algorithm
from jcopt.local.refiner import Refiner
from jcopt.local.registry import read_refiner
from jcopt.primitives.configuration import check_count, configuration
from jcopt.primitives.limits import MAX_BUDGET


@configuration
class Memetic(Cycles):
    """Cycles of a search, run until it stagnates, and a refinement of the best point that it found.

    Each cycle starts its search afresh; a search can learn from earlier cycles through `ledger.best`.

    Args:
        search: an algorithm's name or configuration. Its state must have a `population` of `Points`.
        refiner: a refiner's name or configuration.
        min_generations: a search runs for more generations than this,
        patience: and until this many in a row have found nothing better.
    """

    search: Algorithm | str  # type: ignore[assignment]
    refiner: Refiner | str = "sqp"  # type: ignore[assignment]

    def __post_init__(self) -> None:
        object.__setattr__(self, "search", read_search(self.search))
        object.__setattr__(self, "refiner", read_refiner(self.refiner))
        check_count(self, "min_generations", 0, MAX_BUDGET)
        check_count(self, "patience", 1, MAX_BUDGET)
