"""What a call works out apart from its seeds and starts, kept for the next call if that is the same in all else.

In a call of a few short runs, that work takes longer than the runs.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from jcopt.core.algorithm import Algorithm
from jcopt.problem import Problem, definition_of

T = TypeVar("T")
FIXED = {type(None), bool, int, float, str, np.float64, np.int64}


class PreparedCall:
    def __init__(self, key: object = None) -> None:
        self.key, self.repeated = key, False
        self._known: dict[Hashable, Any] = {}

    def __call__(self, name: Hashable, make: Callable[[], T]) -> T:
        """What `make` gave the first time."""
        if (known := self._known.get(name, self)) is self:  # hashed once, since a short call asks often
            known = self._known[name] = make()
        return known


def prepared_for(problem: Problem, algorithm: Algorithm, *options: object) -> PreparedCall:
    """That of the problem's last call, or a new one. Nothing is kept if any input could be changed in place."""
    settings = (*vars(algorithm).values(), *options) if type(algorithm).__module__.startswith("jcopt.") else [algorithm]
    types = [*map(type, settings), *map(type, problem.args)]
    if not FIXED.issuperset(types):
        return PreparedCall()
    box = problem.lower.tobytes(), problem.upper.tobytes(), problem.steps.tobytes()
    key = type(algorithm), types, settings, box
    preparer = definition_of(problem).preparer
    preparer.forget_if_stale()
    prepared = preparer.prepared_call
    if prepared is None or prepared.key != key:
        prepared = preparer.prepared_call = PreparedCall(key)
    else:
        prepared.repeated = True
    return prepared
