"""CMA-ES with restarts of growing population (Auger and Hansen, 2005)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.algorithms.cma import strategy
from jcopt.algorithms.cma.parameters import default_size
from jcopt.algorithms.cma.strategy import Strategy
from jcopt.core.budget import Ledger
from jcopt.core.task import Task
from jcopt.primitives import random
from jcopt.primitives.configuration import check_count, check_range, configuration
from jcopt.primitives.limits import MAX_DENSE_VARIABLES
from jcopt.xla.control import when_any


class State(NamedTuple):
    strategy: Strategy
    restarts: Array


@configuration
class CMAES:
    """An evolution strategy that learns the shape of the valley it is in. It ranks, so it bears noise, kinks and jumps.

    Constraints enter by an adaptive augmented Lagrangian, and stepped variables keep a least spread.

    Args:
        population: its first size; the default is 4 + 3 ln(n).
        sigma: the first standard deviation, as a share of each variable's range.
        growth: what each restart multiplies the population by, up to 32 times the first.
    """

    population: int | None = None
    sigma: float = 0.2
    growth: int = 2

    def __post_init__(self) -> None:
        if self.population is not None:
            check_count(self, "population", 4, 10_000)
        check_range(self, "sigma", 1e-30, 1)
        check_count(self, "growth", 1, strategy.MOST_BLOCKS)

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[State, Ledger]:
        """It starts from the best point so far: `x0`, a known point, or a random one."""
        if task.n > MAX_DENSE_VARIABLES:
            raise ValueError(f"{task.n:,} variables are past CMA-ES's limit of {MAX_DENSE_VARIABLES:,}")
        _, ledger = task.evaluate(ledger, task.sample(key, 1)[0])
        return State(strategy=self._begin(task, ledger.best.x, 1), restarts=jnp.int32(0)), ledger

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        sample_key, restart_key = random.split(key)
        sample = strategy.ask(task, sample_key, state.strategy)
        points, ledger = task.evaluate(ledger, sample.x, sample.wanted)
        told = strategy.tell(task, state.strategy, sample, points, ledger.best)

        def restart(old: Strategy) -> Strategy:
            return self._begin(task, task.sample(restart_key, 1)[0], self.growth * old.blocks)

        return State(strategy=when_any(told.over, restart, told), restarts=state.restarts + told.over), ledger

    def info(self, state: State) -> dict[str, Array]:
        return {"restarts": state.restarts}

    def _begin(self, task: Task, x: Array, blocks: Array | int) -> Strategy:
        block = strategy.block_size(task, self.population or default_size(task.n))
        return strategy.begin(task, block, x, task.upper - task.lower, self.sigma, blocks)
