"""The objective of `minimize`, with its gradient if one is given."""

import collections
import copy
from typing import Any

import jax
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
        if (known := self._recent.get(key := x.tobytes())) is None:
            self.calls += 1
            value, gradient = self.function(x.copy(), *self.args), None
            if self.jac is True:
                value, gradient = _pair(value)
                gradient = copy.copy(gradient)  # the function may fill the same array at every call
            known = self._recent[key] = float(value) if isinstance(value, float) else _scalar(value), gradient
            if len(self._recent) > REMEMBERED:
                self._recent.popitem(last=False)
        return known


def _pair(returned: Any) -> tuple[object, object]:
    """The first two items, as SciPy reads them."""
    try:
        return (None, None) if returned is None else (returned[0], returned[1])
    except (TypeError, LookupError):
        raise TypeError(f"with jac=True the objective must return (value, gradient), not {returned!r:.60}") from None


def _scalar(value: object) -> float:
    values = read_values("what the objective returned", value)
    if values.size != 1:
        raise SeveralObjectivesError
    return float(values.item())


def read_values(name: str, given: object) -> np.ndarray:
    """What a function returned, as a new vector. The usual types take a short way, since it is read at every call."""
    if isinstance(given, float):
        return np.array([given])
    if isinstance(given, jax.Array):
        given = np.asarray(given)
    if type(given) is np.ndarray and given.dtype.kind == "f":
        return given.astype(float).ravel()
    return np.ravel(as_numbers(name, np.nan if given is None else given))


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
