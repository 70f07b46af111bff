"""A grid of settings: the arrays in an algorithm's float options, as one row for each setting."""

import collections
import dataclasses
import math

import jax
import numpy as np

from jcopt.core.algorithm import Algorithm
from jcopt.local.refinement import Refinement
from jcopt.modelling.input.values import as_numbers, check_aligned
from jcopt.primitives.limits import MAX_RUNS, whole_number
from jcopt.primitives.options import common_shape, varied_options, with_options
from jcopt.xla.arrays import is_traced

NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class _Varied(float):
    """Stands for all the values of an option. Every grid of the same options has it, and so they share their code."""

    def __repr__(self) -> str:
        return "..."


VARIED = _Varied(1)


@dataclasses.dataclass(frozen=True)
class Grid:
    columns: dict[str, np.ndarray]  # by the option's path
    wrapper: str  # the start of each path that the user did not write

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def settings(self) -> dict[str, np.ndarray]:
        """The columns by the user's names. JAX would sort a plain dict."""
        return collections.OrderedDict((path.removeprefix(self.wrapper), each) for path, each in self.columns.items())

    def first_row(self, algorithm: Algorithm) -> Algorithm:
        return with_options(algorithm, {path: float(column[0]) for path, column in self.columns.items()})

    def any_row(self, algorithm: Algorithm) -> Algorithm:
        return with_options(algorithm, dict.fromkeys(self.columns, VARIED))

    def cannot_be_traced(self) -> TypeError:
        return TypeError(
            f"a grid traces {' and '.join(self.settings)}, but the algorithm needs a plain value, as for a shape, "
            "an `if`, math or NumPy: use jax.numpy there, or call once for each value"
        )


def read_grid(algorithm: Algorithm) -> Grid | None:
    """Arrays of several axes, as from `meshgrid`, are broadcast together and then flattened."""
    if not (options := varied_options(algorithm)):
        return None
    if is_traced(options):
        raise TypeError("minimize runs on the host and cannot be traced: use jcopt.solve under jit, vmap or grad")
    check_aligned("the options of a grid", options.values())
    arrays = {path: as_numbers(path, values) for path, values in options.items()}
    shape = common_shape(arrays)
    whole_number("the number of rows of a grid", math.prod(shape), 1, MAX_RUNS)
    for path, values in arrays.items():
        if np.isnan(values).any():
            raise ValueError(f"{path} must hold numbers, but one of its values is NaN")
    columns = {path: np.broadcast_to(values, shape).ravel() for path, values in arrays.items()}
    return Grid(columns, wrapper="refiner." if isinstance(algorithm, Refinement) else "")


def refuse_grid(algorithm: Algorithm, advice: str = "") -> None:
    if options := varied_options(algorithm):
        raise ValueError(
            f"{' and '.join(options)} must have one value here: only jcopt.minimize takes a grid of settings{advice}"
        )
