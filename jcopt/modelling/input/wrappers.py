"""What SciPy's interface can say of a black box's function, beyond its values."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jcopt.xla.arrays import PyTree


@dataclasses.dataclass(frozen=True)
class Wrapper:
    function: Callable[..., PyTree]

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(*arguments)


@dataclasses.dataclass(frozen=True)
class Kept(Wrapper):
    """An inequality outside which no other function may be called."""


@dataclasses.dataclass(frozen=True)
class WithJacobian(Wrapper):
    """An objective, with the Jacobian of (f, g, h) at x, which has one row a function."""

    jacobian: Callable[[np.ndarray], np.ndarray]
