"""MeABC: Bansal, Sharma, Arya and Nagar, "Memetic search in artificial bee colony algorithm", 2013."""

import jax.numpy as jnp
from jax import Array

from jcopt.algorithms.abc import ABC, Hive, settle
from jcopt.core.budget import Ledger
from jcopt.core.feasibility import better
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.primitives import random
from jcopt.primitives.configuration import check_range, configuration
from jcopt.primitives.control import briefly_when, in_blocks, select, take

GOLDEN_SHARE = 0.618
REACH = 1.2
USUAL_PASSES = 12  # of the golden-section search, at the paper's precision
Section = tuple[Array, Array, Points, Ledger]


@configuration
class MeABC(ABC):
    """GABC, with a golden-section search around the best source in every cycle. The defaults are from section 5.2.

    Args:
        sources, limit, guidance, penalty: as for `ABC`.
        perturbation: p_r. The search moves a coordinate where a uniform draw exceeds it.
        precision: epsilon, the length of the interval at which the search ends.
    """

    guidance: float = 1.5
    perturbation: float = 0.4
    precision: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range(self, "perturbation", 0, 1)
        check_range(self, "precision", 1e-6, 2 * REACH)

    def step(self, task: Task, key: Array, state: Hive, ledger: Ledger) -> tuple[Hive, Ledger]:
        """Algorithm 5."""
        return self._search_around_best(task, *super().step(task, key, state, ledger))

    def _search_around_best(self, task: Task, hive: Hive, ledger: Ledger) -> tuple[Hive, Ledger]:
        """Algorithm 3."""

        def new_solutions(key: Array, best: Array, factors: Array) -> Array:
            """Algorithm 4. Each draws its own partner and coordinates."""
            partner_key, mask_key = random.split(key)
            partners = take(hive.population.x, random.other_than(partner_key, jnp.full(2, hive.leader), self.sources))
            moving = random.uniform(mask_key, partners.shape) > self.perturbation
            return best[None] + jnp.where(moving, factors[:, None] * (best[None] - partners), 0)

        def narrow(section: Section) -> Section:
            a, b, best, ledger = section
            f1, f2 = b - (b - a) * GOLDEN_SHARE, a + (b - a) * GOLDEN_SHARE  # Eqs. 6 and 7
            trials, ledger = self._taste(task, ledger, new_solutions(task.key(ledger), best.x, jnp.stack([f1, f2])))
            left, right = take(trials, 0), take(trials, 1)
            a, b, winner = select(better(left, right), (a, f2, left), (f1, b, right))
            return a, b, select(better(winner, best), winner, best), ledger

        before, reach = take(hive.population, hive.leader), jnp.full((), REACH, task.lower.dtype)
        *_, best, ledger = in_blocks(
            lambda s: s[1] - s[0] > self.precision, narrow, (-reach, reach, before, ledger), USUAL_PASSES
        )
        return briefly_when(better(best, before), lambda h: settle(h, h.leader, best), hive), ledger
