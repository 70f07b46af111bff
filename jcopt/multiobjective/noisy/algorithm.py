"""The noisy search's configuration. Its code is imported only for tracing, which other calls need not wait for."""

from __future__ import annotations

from typing import TYPE_CHECKING

from jax import Array

from jcopt.core.algorithm import Phase
from jcopt.core.budget import Ledger
from jcopt.core.task import Task
from jcopt.multiobjective.compiling import phase_of_steps
from jcopt.primitives.configuration import configuration

if TYPE_CHECKING:
    from jcopt.multiobjective.noisy.search import State


@configuration
class NoisyFrontSearch:
    """It keeps at most `size` points."""

    size: int

    heeds_reliability = True

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[State, Ledger]:
        from jcopt.multiobjective.noisy.search import begin

        return begin(task, self.size), ledger

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        from jcopt.multiobjective.noisy.search import advance

        return advance(task, key, state, ledger)

    def split_step(self, task: Task) -> list[Phase]:
        return [phase_of_steps(self, task, self.size)]

    def info(self, state: State) -> dict[str, Array]:
        return state.report
