"""How runs are executed, for code whose best form depends on that."""

import enum
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jax import lax

WARP = 32  # the threads of a GPU that step together
P = ParamSpec("P")
T = TypeVar("T")


class Execution(enum.Enum):
    IN_TURN = enum.auto()  # one after another, on a core
    LOCK_STEP = enum.auto()  # under `vmap`, where both sides of a branch run, and each loop waits for the slowest
    TEAMS = enum.auto()  # each by a team of a GPU's threads, with real loops and branches


_execution = jax.make_user_context(None)  # JAX's caches of traces tell its values apart


def traced_for(execution: Execution, function: Callable[P, T]) -> Callable[P, T]:
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        with _execution(execution):
            return function(*arguments, **keywords)

    return call


def in_turn() -> bool:
    return _execution.value is Execution.IN_TURN


def in_teams() -> bool:
    return _execution.value is Execution.TEAMS


def by_execution(*, in_turn: Callable[[], T], lock_step: Callable[[], T], teams: Callable[[], T]) -> T:
    """One of three ways to the same result. In a user's own `jit`, the device decides between the first two."""
    ways = {Execution.IN_TURN: in_turn, Execution.LOCK_STEP: lock_step, Execution.TEAMS: teams}
    if _execution.value:
        return ways[_execution.value]()
    return in_turn() if lock_step is in_turn else lax.platform_dependent(cpu=in_turn, default=lock_step)
