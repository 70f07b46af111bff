"""What an algorithm must provide, and what it may."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.task import Task
from jcopt.modelling.model import Function
from jcopt.xla.arrays import PyTree, SharedArray
from jcopt.xla.compiling.optimisation import Optimisation

SHORT_PIECE = 1000  # the `piece_length` that compiles soonest


class Algorithm(Protocol):
    """A search: an initial state, and a step that the runner repeats until the ledger says that the run is over.

    It may also have any member of `Extras`.
    """

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[PyTree, Ledger]: ...

    def step(self, task: Task, key: Array, state: PyTree, ledger: Ledger) -> tuple[PyTree, Ledger]: ...


class Phase(NamedTuple):
    """A piece of an algorithm's step that `minimize` compiles apart, and only once a run needs it."""

    loop: Callable[[PyTree, Ledger], tuple[PyTree, Ledger]]  # goes on while the run is running and in this phase
    optimisation: Optimisation = Optimisation.FULL
    needed_from: int = 0  # a run that takes so many evaluations will need it
    piece_length: int = 0  # if set, it is cut into kernels of so many equations: compiled sooner, but each trip slower


class Verdict(NamedTuple):
    """The fields of a result that only an algorithm can fill."""

    status: SharedArray = None  # why it ended, or -1 if the budget cut it short
    multipliers: SharedArray = None
    kkt_residual: SharedArray = None
    reliability: SharedArray = None  # the share of fresh draws on which each inequality held,
    reliability_error: SharedArray = None  # and its standard error


class Extras:
    """The optional members of an algorithm, each with its default."""

    accepts_infinite_bounds = False
    heeds_reliability = False  # whether it reads `Task.reliability`

    def min_budget(self, n: int) -> int:
        """The evaluations without which it cannot start, for `n` variables."""
        return 1

    def info(self, state: PyTree) -> dict[str, Array]:
        """Arrays for `Result.info`."""
        return {}

    def verdict(self, state: PyTree) -> Verdict:
        return Verdict()

    def refiner_for(self, function: Function, n: int, stepped: bool) -> PyTree:
        """The `Refiner` that it would use, if any."""
        return None

    def split_step(self, task: Task) -> list[Phase] | None:
        """Phases that together do what `step` does, if there are any."""
        return None

    def phase_of(self, task: Task, state: PyTree) -> Array:
        """The number of the phase that a run in this state needs."""
        return jnp.int32(0)


PHASING = "split_step", "phase_of"
MEMBERS = [name for name in vars(Extras) if not name.startswith("_")]


def extras_of(algorithm: Algorithm) -> Extras:
    """Its own members where it has them. An algorithm is any object, so it need not inherit the defaults."""
    extras = Extras()
    own = [name for name in MEMBERS if name not in PHASING or _is_phased(type(algorithm))]
    vars(extras).update({name: getattr(algorithm, name) for name in own if hasattr(algorithm, name)})
    return extras


def _is_phased(kind: type) -> bool:
    """Not if a subclass has changed `step`, of which inherited phases know nothing."""
    owner = next((base for base in kind.__mro__ if {"step", "split_step"} & vars(base).keys()), None)
    return owner is not None and "split_step" in vars(owner)
