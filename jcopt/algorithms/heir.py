"""An algorithm that takes over from points evaluated earlier."""

from typing import Any

from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.task import Phase, Task, own_phases
from jcopt.primitives.configuration import configuration


@configuration
class Heir:
    """Enters `points` into the ledger, where they count and the best is kept, and then runs `algorithm`."""

    algorithm: Any
    points: Any

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[Any, Ledger]:
        _, ledger = task.adjusted(_start=None).evaluate(ledger, self.points)  # type: ignore[arg-type]
        return self.algorithm.init(task, task.key(ledger), ledger)

    def step(self, task: Task, key: Array, state: Any, ledger: Ledger) -> tuple[Any, Ledger]:
        return self.algorithm.step(task, key, state, ledger)

    def _phases(self) -> tuple[Phase, ...]:
        return own_phases(self.algorithm)

    def info(self, state: Any) -> dict[str, Array]:
        return self.algorithm.info(state) if hasattr(self.algorithm, "info") else {}
