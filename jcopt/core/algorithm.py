"""What an algorithm must provide, and what it may."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeGuard

from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.task import Task
from jcopt.xla.arrays import PyTree
from jcopt.xla.compiling.optimisation import Optimisation


class Algorithm(Protocol):
    """A search: an initial state, and a step that the runner repeats until the ledger says that the run is over.

    It may also have `min_budget(n) -> int`, and `info(state) -> dict` of arrays for `Result.info`.
    """

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[PyTree, Ledger]: ...

    def step(self, task: Task, key: Array, state: PyTree, ledger: Ledger) -> tuple[PyTree, Ledger]: ...


class Phase(NamedTuple):
    """A piece of an algorithm's step that `minimize` compiles apart, and only once a run needs it."""

    loop: Callable[[PyTree, Ledger], tuple[PyTree, Ledger]]  # goes on while the run is running and in this phase
    optimisation: Optimisation = Optimisation.FULL
    needed_from: int = 0  # a run that takes so many evaluations will need it
    in_pieces: bool = False  # compiled as several kernels: sooner, but each trip of its loops takes microseconds more


class Phased(Algorithm, Protocol):
    def split_step(self, task: Task) -> list[Phase] | None:
        """Phases that together do what `step` does, or None if there are none."""

    def phase_of(self, task: Task, state: PyTree) -> Array:
        """The number of the phase that a run in this state needs."""


def is_phased(algorithm: Algorithm) -> TypeGuard[Phased]:
    """Not if a subclass has changed `step`, of which inherited phases know nothing."""
    owner = next((kind for kind in type(algorithm).__mro__ if {"step", "split_step"} & vars(kind).keys()), None)
    return owner is not None and "split_step" in vars(owner)
