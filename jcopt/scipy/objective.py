"""The objective of `minimize`, with its gradient if one is given."""

import collections
import copy
from typing import Any

import numpy as np
from scipy.sparse import issparse

from jcopt.modelling.input.functions import SeveralObjectivesError
from jcopt.modelling.input.values import as_numbers, read_array
from jcopt.scipy.conventions import Function

REMEMBERED = 32  # points: more than a line search tries


class Objective:
    """Counts the calls, and makes none again for a recent point. `jac` is a function, True or None, as in SciPy."""

    def __init__(self, function: Function, args: tuple[object, ...], jac: Function | bool | None) -> None:
        self.function, self.args, self.jac = function, args, jac
        self.calls = 0
        self._recent: collections.OrderedDict[bytes, tuple[float, object]] = collections.OrderedDict()

    def __call__(self, x: np.ndarray) -> float:
        return self._at(x)[0]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        given = self.jac(x.copy(), *self.args) if callable(self.jac) else self._at(x)[1]
        return read_jacobian("jac", given, (1, len(x)))[0]

    def _at(self, x: np.ndarray) -> tuple[float, object]:
        if (key := x.tobytes()) not in self._recent:
            self.calls += 1
            returned = self.function(x.copy(), *self.args)
            value, gradient = _pair(returned) if self.jac is True else (returned, None)
            # The function may fill the same array at every call.
            self._recent[key] = _scalar(value), copy.copy(gradient)
            if len(self._recent) > REMEMBERED:
                self._recent.popitem(last=False)
        return self._recent[key]


def _pair(returned: Any) -> tuple[object, object]:
    """The first two items, as SciPy reads them."""
    try:
        return (None, None) if returned is None else (returned[0], returned[1])
    except (TypeError, LookupError):
        raise TypeError(f"with jac=True the objective must return (value, gradient), not {returned!r:.60}") from None


def _scalar(value: object) -> float:
    values = as_numbers("what the objective returned", np.nan if value is None else value)
    if values.size != 1:
        raise SeveralObjectivesError
    return float(values.item())


def read_jacobian(name: str, given: Any, shape: tuple[int, int]) -> np.ndarray:
    """A dense one, from an array, a sparse matrix or a `LinearOperator`."""
    if issparse(given):
        given = given.toarray()
    elif hasattr(given, "matvec"):
        given = given @ np.eye(given.shape[1])
    matrix = np.array(read_array(f"what {name} returned", given), float)
    if matrix.shape != shape and (min(shape) > 1 or matrix.size != max(shape)):
        raise ValueError(f"{name} returned the shape {matrix.shape}, not {shape[shape[0] == 1 :]}")
    return matrix.reshape(shape)
