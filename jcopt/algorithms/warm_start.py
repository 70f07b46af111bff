"""Algorithms that take over from earlier work: from evaluated points, or from the solution of a similar problem."""

import jax.numpy as jnp
from jax import Array

from jcopt.core.algorithm import Algorithm, Phase, extras_of
from jcopt.core.budget import Ledger
from jcopt.core.task import Task
from jcopt.local.refinement import Refinement, State
from jcopt.local.refiner import TakesMultipliers
from jcopt.primitives.configuration import configuration
from jcopt.xla.arrays import PyTree


@configuration
class WarmStart:
    """Enters `points` into the ledger, where they count and the best is kept, and then runs `algorithm`."""

    algorithm: Algorithm
    points: Array

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[PyTree, Ledger]:
        _, ledger = task.adjusted(start=None).evaluate(ledger, self.points)
        return self.algorithm.init(task, task.key(ledger), ledger)

    def step(self, task: Task, key: Array, state: PyTree, ledger: Ledger) -> tuple[PyTree, Ledger]:
        return self.algorithm.step(task, key, state, ledger)

    def split_step(self, task: Task) -> list[Phase] | None:
        return extras_of(self.algorithm).split_step(task)

    def phase_of(self, task: Task, state: PyTree) -> Array:
        return extras_of(self.algorithm).phase_of(task, state)

    def info(self, state: PyTree) -> dict[str, Array]:
        return extras_of(self.algorithm).info(state)


@configuration
class WarmRefinement(Refinement):
    """A refinement whose refiner starts with `multipliers`, if it has a use for them."""

    multipliers: Array

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[State, Ledger]:
        if self.multipliers.shape != task.floor.shape:
            raise ValueError(
                f"x0 is a result with {self.multipliers.size} multipliers, but the problem has {len(task.floor)} "
                "constraints: pass its x alone"
            )
        state, ledger = super().init(task, key, ledger)
        if not isinstance(state.local, TakesMultipliers):
            return state, ledger
        usable = jnp.isfinite(self.multipliers) & ((self.multipliers > 0) | jnp.isfinite(task.floor))
        return state._replace(local=state.local.with_multipliers(jnp.where(usable, self.multipliers, 0))), ledger
